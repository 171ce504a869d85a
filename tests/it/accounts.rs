//! An upstream that refuses the credential, and would lock the account if it were sent too often.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::harness::*;

const REFUSED: &str = "upstream_errors_total{kind=\"credential_refused\",route=\"extapi\"}";

/// Starts an upstream that answers 401 until the returned flag is set.
fn strict() -> (Upstream, Arc<AtomicBool>) {
    let accepts = Arc::new(AtomicBool::new(false));
    let flag = accepts.clone();
    let upstream = Upstream::start(move |_, wire| {
        lag(50);
        wire.reply(if flag.load(SeqCst) { 200 } else { 401 }, &[], "");
    });
    (upstream, accepts)
}

/// Returns a config with three routes that send the same credential to `upstream`.
fn three_routes(upstream: &Upstream, more: &str) -> String {
    let config = route(&upstream.url(), more);
    let line = config.strip_prefix("routes:\n").unwrap();
    format!("{config}{}{}", line.replace("extapi", "second"), line.replace("extapi", "third"))
}

fn console(keyward: &Keyward) -> String {
    let login = send(keyward.admin, "POST /login", &[], format!("token={ADMIN_TOKEN}").as_bytes());
    let cookie = login.header("set-cookie").unwrap().split(';').next().unwrap();
    send(keyward.admin, "GET /", &[&format!("Cookie: {cookie}")], b"").text()
}

#[test]
fn probes_and_checks_send_a_refused_credential_once() {
    let (upstream, accepts) = strict();
    let keyward = Keyward::start(&three_routes(&upstream, "health: {path: /ping, interval: 50ms}"));
    eventually("the pause", || console(&keyward).contains("Health probes are paused"));
    pause(1500);
    upstream.saw(1);

    let report = keyward.run(&["check", "--upstreams"]).stdout;
    assert_has(&report, "refused at /ping; check the secret");
    assert_eq!(report.matches("not sent").count(), 2);
    assert_eq!(
        upstream.seen().iter().filter(|seen| seen.header("authorization").is_some()).count(),
        2
    );

    accepts.store(true, SeqCst);
    assert_eq!(keyward.status(&keyward.auth(&["--route=extapi"])), 200);
    eventually("the recovery", || console(&keyward).contains("Nothing needs attention"));
}

#[test]
fn refusals_stop_even_a_burst_of_calls_until_a_reload() {
    let (upstream, accepts) = strict();
    let keyward = Keyward::start(&three_routes(&upstream, "health: {refusals: 2}"));
    let auth = keyward.auth(&["--route=extapi", "--route=second", "--quota=3/day"]);
    let statuses = at_once(12, |_| keyward.status(&auth));
    assert_eq!((count(&statuses, 401), count(&statuses, 502)), (2, 10));
    accepts.store(true, SeqCst);
    keyward.send("GET /second", &[&auth]).is_refusal(502, "credential_unavailable");
    upstream.saw(2);
    assert_has(&console(&keyward), "no calls are sent until a reload");

    // The stopped calls have not used the quota.
    keyward.reload();
    eventually("a call", || keyward.status(&auth) == 200);
}

#[test]
fn a_refusal_is_recognised_however_the_api_says_so() {
    let google = r#"{"error":{"code":400,"details":[{"reason":"API_KEY_INVALID"}]}}"#;
    for (status, header, body, is_refusal) in [
        (400, "A: b", b"<Error><Code>ExpiredToken</Code></Error>".to_vec(), true),
        (400, "A: b", br#"{"__type":"com.amazon#UnrecognizedClientException"}"#.to_vec(), true),
        (400, "x-amzn-ErrorType: ExpiredTokenException:http://internal/", vec![], true),
        (400, "Content-Encoding: gzip", compress("gzip", google.as_bytes()), true),
        (200, "X-Seraph-LoginReason: AUTHENTICATED_FAILED", vec![], true),
        (200, "x-slack-failure: invalid_auth", vec![], true),
        (200, "grpc-status: 16", vec![], true),
        (403, "WWW-Authenticate: Bearer error=\"invalid_token\"", vec![], true),
        (400, "A: b", b"<Error><Code>InvalidArgument</Code></Error>".to_vec(), false),
        (200, "X-Seraph-LoginReason: OK", vec![], false),
    ] {
        let sent = body.clone();
        let upstream = Upstream::start(move |_, wire| wire.reply(status, &[header], &sent));
        let (keyward, auth) = Keyward::before(&upstream, "health: {refusals: 1}");
        let response = keyward.send("GET /extapi", &[&auth]);
        assert_eq!((response.status(), response.body), (status, body));
        assert_eq!(keyward.metric(REFUSED), f64::from(is_refusal), "{header}");
        assert_eq!(keyward.status(&auth), if is_refusal { 502 } else { status });
        assert_eq!(keyward.run(&["check", "--upstreams"]).code, i32::from(is_refusal));
    }
}

#[test]
fn check_follows_a_redirect_inside_the_base_and_names_the_scheme_that_is_asked_for() {
    for (location, requests, result) in [
        ("/v1/", 2, "asks for Digest, which needs credential.digest"),
        ("v1/a?b", 2, "asks for Digest"),
        ("http://UP/v1/", 2, "asks for Digest"),
        ("/v1", 6, "ok, but it redirects"),
        ("/v10", 1, "ok, but it redirects"),
        ("/v1/../login", 1, "ok, but it redirects"),
        ("/v1/..%2Flogin", 1, "ok, but it redirects"),
        ("http://other.invalid/v1/", 1, "ok, but it redirects"),
    ] {
        let upstream = Upstream::start(move |request, wire| {
            let location =
                format!("Location: {}", location.replace("UP", request.header("host").unwrap()));
            match request.target() {
                "/v1" => wire.reply(301, &[&location], ""),
                _ => wire.reply(
                    401,
                    &["WWW-Authenticate: NTLM, Digest realm=\"a\", nonce=\"b\""],
                    "",
                ),
            }
        });
        let keyward = Keyward::prepare(&route(&upstream.url(), ""));
        assert_has(&keyward.run(&["check", "--upstreams"]).stdout, result);
        upstream.saw(requests);
    }
}

#[test]
fn probes_also_pause_after_a_response_that_may_be_a_refusal() {
    for (status, header) in [(302, "Location: /Account/Login?next=/"), (403, "A: b"), (423, "A: b")]
    {
        let upstream = Upstream::start(move |_, wire| wire.reply(status, &[header], ""));
        let keyward =
            Keyward::start(&route(&upstream.url(), "health: {path: /ping, interval: 50ms}"));
        eventually("the pause", || console(&keyward).contains("may have refused its credential"));
        pause(1300);
        upstream.saw(1);
    }
}

#[test]
fn an_upstream_that_refuses_slowly_gets_no_more_logins_than_the_limit() {
    let upstream = Upstream::start(|_, wire| {
        lag(3000);
        wire.reply(401, &[], "");
    });
    let (keyward, auth) = Keyward::before(&upstream, "health: {refusals: 2}");
    assert_eq!(count(&at_once(6, |_| keyward.status(&auth)), 502), 4);
    upstream.saw(2);
}
