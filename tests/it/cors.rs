//! Tests of CORS. `interop/test_browser.py` also tests it in a real browser.

use crate::harness::*;

const ORIGIN: &str = "Origin: https://app.test";
const POLICY: &str = "cors: {origins: [https://app.test], methods: [GET, PUT]}";

#[test]
fn preflights_are_answered_locally_and_spend_nothing() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(
        &upstream.url(),
        &format!("{POLICY}, match: {{methods: [PUT, DELETE], headers: {{x-v: 1}}}}"),
    ));
    let grant = keyward.grant(&["--uses", "1"]);
    let preflight = |path: &str, origin: &str, method: &str| {
        let asks = format!("Access-Control-Request-Method: {method}");
        keyward.send(
            &format!("OPTIONS {path}"),
            &[origin, &asks, "Access-Control-Request-Headers: auth-token,x-v"],
        )
    };
    for (path, method) in
        [("/extapi/x", "PUT"), (&format!("/token/{}", grant.secret), "POST"), ("/token", "DELETE")]
    {
        let reply = preflight(path, ORIGIN, method);
        let allowed = ["origin", "methods", "headers"]
            .map(|name| reply.header(&format!("access-control-allow-{name}")));
        assert_eq!(
            (reply.status(), allowed),
            (204, ["https://app.test", method, "auth-token,x-v"].map(Some))
        );
    }
    preflight("/extapi/x", ORIGIN, "DELETE").is_refusal(403, "cors_denied");
    assert_eq!(
        preflight("/extapi/x", "Origin: https://app.test.evil", "PUT")
            .header("access-control-allow-origin"),
        None
    );
    upstream.saw(0);
    let claim = keyward.send(&format!("POST /token/{}", grant.secret), &[ORIGIN]);
    assert_eq!(
        (claim.status(), claim.header("access-control-allow-origin")),
        (200, Some("https://app.test"))
    );
}

#[test]
fn only_the_routes_policy_is_sent_and_errors_carry_it_too() {
    let upstream = Upstream::start(|request, wire| match request.target() {
        "/v1/break" => wire.close(),
        _ => wire.reply(
            200,
            &[
                "Access-Control-Allow-Origin: *",
                "Access-Control-Allow-Credentials: true",
                "Vary: Accept",
                "X-Total: 3",
            ],
            "",
        ),
    });
    let keyward = Keyward::start(&route(&upstream.url(), POLICY));
    let auth = keyward.auth(&["--quota", "3/day"]);
    let foreign = keyward.send("GET /extapi", &[&auth, "Origin: https://evil.test"]);
    assert!(!foreign.headers.iter().any(|(name, _)| name.starts_with("Access-Control")));

    let reply = keyward.send("GET /extapi", &[&auth, ORIGIN]);
    assert_eq!(
        (reply.header("vary"), reply.header("access-control-allow-credentials")),
        (Some("Accept, Origin"), None)
    );
    assert_has(reply.header("access-control-expose-headers").unwrap(), "x-total");
    for (line, auth, status) in [
        ("PUT /extapi/break", &*auth, 502),
        ("GET /extapi", &auth, 429),
        ("GET /extapi", "a: b", 401),
        ("GET /extapi/..", &auth, 400),
    ] {
        let reply = keyward.send(line, &[auth, ORIGIN]);
        assert_eq!(
            (reply.status(), reply.header("access-control-allow-origin")),
            (status, Some("https://app.test"))
        );
        assert_has(reply.header("access-control-expose-headers").unwrap(), "proxy-status");
    }
}
