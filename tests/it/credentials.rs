//! The kinds of credential other than Basic.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::harness::*;

fn signing(url: &str, credential: &str) -> (Keyward, String) {
    Keyward::with_token(&format!(
        "routes:\n  extapi: {{path: /extapi, upstream: '{url}', credential: {{{credential}}}}}"
    ))
}

/// Starts an upstream that echoes the request's target and headers. At `/strict`, it answers 401 to
/// the first OAuth token that `issuer` returns.
fn mirror() -> Upstream {
    Upstream::start(|request, wire| {
        let refused = request.target().ends_with("/strict")
            && request.header("authorization") == Some("Bearer upstream-token-0");
        wire.reply(
            if refused { 401 } else { 200 },
            &[],
            format!("{} {:?}", request.target(), request.headers),
        );
    })
}

#[test]
fn each_kind_replaces_the_clients_own_and_is_masked_in_an_echo() {
    let upstream = mirror();
    for (credential, target, header, value) in [
        (
            "bearer: {file: password}",
            "/v1/x?a=1&KEY=mine",
            "authorization",
            format!("Bearer {PASSWORD}"),
        ),
        (
            "header: {name: X-Key, value: {file: password}}",
            "/v1/x?a=1&KEY=mine",
            "x-key",
            PASSWORD.into(),
        ),
        (
            "query: {name: key, value: {file: password}}",
            "/v1/x?a=1&key=tR7q%2FXw2%2BmK9z%3FPd4v~",
            "x-key",
            "mine".into(),
        ),
    ] {
        let (keyward, auth) = signing(&upstream.url(), credential);
        let reply = keyward.send(
            "GET /extapi/x?a=1&KEY=mine",
            &[&auth.replace("auth-token:", "Authorization: Bearer"), "X-Key: mine"],
        );
        assert_eq!(
            (upstream.last().target(), upstream.last().header(header)),
            (target, Some(&*value))
        );
        assert!(
            reply.text().contains("****")
                && !reply.text().contains("mK9z")
                && !reply.text().contains("kw_"),
            "{}",
            reply.text()
        );
        assert!(!keyward.ok(&["explain", "GET", "/extapi"]).contains("mK9z"));
    }
}

fn issuer(life: u64) -> Upstream {
    let issued = AtomicUsize::new(0);
    Upstream::start(move |_, wire| {
        lag(200);
        let token = format!("upstream-token-{}", issued.fetch_add(1, SeqCst));
        wire.reply(
            200,
            &[],
            json!({"access_token": token, "expires_in": life, "user": {"id": "a/7"}}).to_string(),
        );
    })
}

fn oauth(issuer: &Upstream, more: &str) -> String {
    format!(
        "oauth2: {{token_url: '{}/token', client_id: app, client_secret: {{file: password}}, {more}}}",
        issuer.url()
    )
}

#[test]
fn an_oauth_token_is_fetched_once_and_its_fields_go_into_the_path() {
    let (issuer, upstream) = (issuer(3600), mirror());
    let (keyward, auth) = signing(
        &format!("{}/users/{{credential.user.id}}", upstream.url()),
        &oauth(&issuer, "scope: a b"),
    );
    keyward.guard("upstream-token");
    for reply in at_once(20, |_| keyward.send("GET /extapi/x", &[&auth])) {
        assert!(
            reply.text().starts_with("/v1/users/a%2F7/x ")
                && !reply.text().contains("upstream-token")
        );
    }
    issuer.saw(1);
    assert_eq!(upstream.last().header("authorization"), Some("Bearer upstream-token-0"));
    assert_eq!(issuer.last().text(), "grant_type=client_credentials&scope=a+b");
    assert_eq!(
        issuer.last().header("authorization"),
        Some("Basic YXBwOnRSN3ElMkZYdzIlMkJtSzl6JTNGUGQ0diU3RQ==")
    );

    let repeated = send(keyward.address, "POST /extapi/strict", &[&auth], b"the body");
    assert_eq!((repeated.status(), &*upstream.last().text()), (200, "the body"));
    issuer.saw(2);
}

#[test]
fn an_oauth_token_is_renewed_without_a_failed_call() {
    let (issuer, upstream) = (issuer(2), mirror());
    let (keyward, auth) = signing(&upstream.url(), &oauth(&issuer, "auth: form"));
    eventually("the third token", || {
        assert_eq!(keyward.status(&auth), 200);
        upstream.last().header("authorization") == Some("Bearer upstream-token-2")
    });
    issuer.saw(3);
    assert_has(&issuer.last().text(), "&client_id=app&client_secret=tR7q");
}

#[test]
fn a_refusing_token_endpoint_is_reported_as_that_and_not_flooded() {
    let (issuer, upstream) = (
        Upstream::start(|request, wire| {
            wire.reply(401, &[], format!("{:?} {PASSWORD}", request.headers))
        }),
        mirror(),
    );
    let (keyward, auth) = signing(&upstream.url(), &oauth(&issuer, ""));
    at_once(30, |_| {
        _ = keyward.send("GET /extapi", &[&auth]).is_refusal(502, "credential_unavailable")
    });
    pause(2500);
    keyward.send("GET /extapi", &[&auth]).is_refusal(502, "credential_unavailable");
    issuer.saw(1);
    assert_has(&keyward.read("error.log"), "refused the credential with 401");
    upstream.saw(0);
}

#[test]
fn an_upstream_that_refuses_every_token_is_asked_twice_and_floods_nobody() {
    let issuer = issuer(3600);
    let upstream = Upstream::start(|_, wire| wire.reply(401, &[], ""));
    let (keyward, auth) = signing(&upstream.url(), &oauth(&issuer, ""));
    assert_eq!(keyward.status(&auth), 401);
    upstream.saw(2);
    assert_eq!(at_once(30, |_| keyward.status(&auth)), [401; 30]);
    assert!(issuer.seen().len() < 15);
}

#[test]
fn a_token_endpoints_error_is_named() {
    for (status, body, cause) in [
        (400, r#"{"error":"invalid_scope"}"#, "400 invalid_scope: check scope"),
        (200, "error=incorrect_client_credentials", "200 incorrect_client_credentials"),
        (200, r#"{"access_token":"bound","token_type":"DPoP"}"#, "of the type dpop"),
        (200, "<html>", "no usable access_token"),
    ] {
        let issuer = Upstream::start(move |_, wire| wire.reply(status, &[], body));
        let (keyward, auth) = signing("http://127.0.0.1:1", &oauth(&issuer, ""));
        keyward.send("GET /extapi", &[&auth]).is_refusal(502, "credential_unavailable");
        assert_has(&keyward.read("error.log"), cause);
    }
}

#[test]
fn routes_with_the_same_wrong_client_secret_send_it_once() {
    let issuer = Upstream::start(|_, wire| wire.reply(401, &[], r#"{"error":"access_denied"}"#));
    let route = |name| {
        let credential = oauth(&issuer, &format!("scope: {name}"));
        format!(
            "  {name}: {{path: /{name}, upstream: 'http://127.0.0.1:1', credential: {{{credential}}}}}\n"
        )
    };
    let keyward = Keyward::prepare(&format!("routes:\n{}", ["a", "b", "c"].map(route).concat()));
    let report = keyward.run(&["check", "--upstreams"]).stdout;
    assert_eq!(report.matches("access_denied").count(), 3);
    issuer.saw(1);
}

#[test]
fn a_busy_token_endpoint_is_asked_again_only_after_its_retry_after() {
    let first_asked = std::sync::OnceLock::new();
    let issuer = Upstream::start(move |_, wire| {
        match first_asked.get_or_init(std::time::Instant::now).elapsed().as_secs() {
            0..3 => wire.reply(429, &["Retry-After: 3"], ""),
            _ => wire.reply(200, &[], r#"{"access_token":"upstream-token"}"#),
        }
    });
    let upstream = mirror();
    let (keyward, auth) = signing(&upstream.url(), &oauth(&issuer, ""));
    eventually("a token", || keyward.status(&auth) == 200);
    issuer.saw(2);
}

#[test]
fn a_secret_in_the_path_is_sent_as_written_and_shown_nowhere() {
    const SECRET: &str = "123456789:AAH-x7Qp2LmX9vRt_k";
    let upstream = Upstream::start(|request, wire| {
        let location = format!("Location: {}/next", request.target());
        let status = if request.target().ends_with("/getMe") { 401 } else { 404 };
        wire.reply(status, &[&location], format!("Cannot GET {}", request.target()));
    });
    let config = |url: &str, more: &str| {
        format!("routes: {{extapi: {{path: /extapi, upstream: '{url}', {more}}}}}")
    };
    let url = format!("http://{}/bot{{credential}}", upstream.address);
    let keys =
        format!("credential: {{path: '{SECRET}'}}, health: {{path: '/bot{{credential}}/getMe'}}");
    let (keyward, auth) = Keyward::with_token(&config(&url, &keys));
    let secret_part = keyward.guard(&SECRET[10..]);
    eventually("the probe", || upstream.seen().len() == 1);
    assert_eq!(upstream.last().target(), format!("/bot{SECRET}/getMe"));

    let response = keyward.send("GET /extapi/send", &[&auth]);
    assert_eq!(upstream.last().target(), format!("/bot{SECRET}/send"));
    assert_eq!(response.text(), format!("Cannot GET /bot{}/send", "*".repeat(SECRET.len())));
    assert_eq!(response.header("location"), Some("/extapi/send/next"));
    keyward.send("GET /extapi/../file", &[&auth]).is_refusal(400, "unsafe_target");
    for command in [&["explain", "GET", "/extapi/getMe"][..], &["check", "--upstreams"]] {
        let output = keyward.run(command).stdout;
        assert!(output.contains("/bot***/getMe") && !output.contains(&secret_part), "{output}");
    }

    for (url, keys, error) in [
        (&url, "", "needs a credential of the kind path"),
        (&upstream.url(), &*keys, "where the secret belongs"),
    ] {
        assert_has(&Keyward::prepare(&config(url, keys)).fails(78, &["check"]), error);
    }
}
