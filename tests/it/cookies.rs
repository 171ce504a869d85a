//! `cookies: seal`, with an upstream whose CSRF token is tied to a session.

use std::os::unix::fs::PermissionsExt;

use crate::harness::*;

const SESSION: &str = "4F2A9C0D7B1E.n0";

/// Starts an upstream that sets a session and a CSRF cookie at `/login`, and otherwise echoes the
/// request's cookies.
fn upstream() -> Upstream {
    Upstream::start(|request, wire| {
        let session = format!("Set-Cookie: JSESSIONID={SESSION}; Path=/v1; HttpOnly");
        match request.target() {
            "/v1/login" => {
                let headers =
                    [&*session, "Set-Cookie: XSRF-TOKEN=crumb-12345%3D", "Set-Cookie2: a=1"];
                wire.reply(200, &headers, format!("{} crumb-12345=", &SESSION[..12]));
            }
            _ => wire.reply(200, &[&session], request.header("cookie").unwrap_or_default()),
        }
    })
}

/// Logs in, and returns the `name=value` of the session cookie and of the CSRF cookie.
fn log_in(keyward: &Keyward, auth: &str) -> [String; 2] {
    let response = keyward.send("GET /extapi/login", &[auth]);
    assert_eq!(response.text(), "************ crumb-12345=");
    assert!(
        !format!("{:?}", response.headers).contains(SESSION)
            && response.header("set-cookie2").is_none()
    );
    let lines = response.all("set-cookie");
    assert!(lines[0].ends_with("; Path=/extapi; HttpOnly"), "{lines:?}");
    [0, 1].map(|index| lines[index].split(';').next().unwrap().into())
}

#[test]
fn a_sealed_session_works_after_a_restart_and_only_for_its_grant() {
    let upstream = upstream();
    let (mut keyward, other_grant) = Keyward::before(&upstream, "cookies: seal");
    keyward.guard(SESSION);
    let grant = keyward.grant(&[]);
    let [session, csrf] = log_in(&keyward, &keyward.claim(&grant));
    let cookies = format!("Cookie: theme=dark; {session}; {csrf}");
    let csrf_header = format!("X-XSRF-Token: {}", csrf.split_once('=').unwrap().1);
    let other_header = format!("X-Meta-Csrf: {}", session.split_once('=').unwrap().1);

    keyward.restart();
    let auth = keyward.claim(&grant);
    let response =
        keyward.send("POST /extapi/write", &[&auth, &cookies, &csrf_header, &other_header]);
    let sent = upstream.last();
    assert_eq!(
        sent.header("cookie").unwrap(),
        format!("JSESSIONID={SESSION}; XSRF-TOKEN=crumb-12345%3D; theme=dark")
    );
    assert_eq!(sent.header("x-xsrf-token"), Some("crumb-12345="));
    assert_has(sent.header("x-meta-csrf").unwrap(), "kwc_");
    assert_has(&response.text(), "JSESSIONID=***************;");

    // The upstream has set the same session again, and that cookie is whole.
    let renewed = response.header("set-cookie").unwrap().split(';').next().unwrap();
    keyward.send("GET /extapi/x", &[&auth, &format!("Cookie: {renewed}")]);
    assert_eq!(upstream.last().header("cookie").unwrap(), format!("JSESSIONID={SESSION}"));

    keyward.send("GET /extapi/x", &[&other_grant, &format!("{cookies}; JSESSIONID=chosen")]);
    assert_eq!(upstream.last().header("cookie"), Some("theme=dark"));
    assert!(
        !keyward
            .ok(&["explain", "GET", "/extapi", "--grant", &grant.id, "-H", &cookies])
            .contains(SESSION)
    );
    let mode = keyward.path("keyward.db-secret").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
}

#[test]
fn nodes_on_redis_need_a_secret_and_open_each_others_cookies() {
    let (upstream, store) = (upstream(), Store::redis());
    let config =
        |secret| format!("{}\n{secret}\n{}", store.line(), route(&upstream.url(), "cookies: seal"));
    assert_has(
        &Keyward::prepare(&config("")).fails(78, &["check"]),
        "needs the top-level key secret",
    );
    assert_has(&Keyward::prepare(&config("secret: short")).fails(78, &["check"]), "16 random");
    let [first, second] = [(); 2].map(|()| Keyward::start(&config("secret: {file: password}")));
    let auth = first.auth(&[]);
    let [session, _] = log_in(&first, &auth);
    let mut http2 = Http2::connect(second.address, None).unwrap();
    http2.send("GET /extapi/x", &[&auth, "cookie: a=1", &format!("cookie: {session}")], body(""));
    assert_eq!(upstream.last().all("cookie"), [format!("JSESSIONID={SESSION}; a=1")]);
}

#[test]
fn no_secret_is_generated_unless_a_route_seals() {
    let (keyward, _) = Keyward::before(&Upstream::ok(), "cookies: pass");
    assert!(!keyward.path("keyward.db-secret").exists());
}
