//! Tests of a token that is sent in place of the API's own key. They check where Keyward accepts
//! the token, and that the upstream never receives it.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::harness::*;

fn before(upstream: &Upstream, keys: &str) -> (Keyward, String) {
    let route = format!("{{path: /extapi, upstream: '{}', {keys}}}", upstream.url());
    let (keyward, auth) = Keyward::with_token(&format!("routes: {{extapi: {route}}}"));
    (keyward, auth[12..].into())
}

#[test]
fn it_is_accepted_wherever_an_sdk_puts_a_key() {
    let upstream = Upstream::ok();
    let (keyward, token) = before(
        &upstream,
        "credential: {header: {name: X-Vendor, value: {file: password}}}, \
         request_headers: {set: {X-Second: {file: password}}}",
    );
    let encoded = |pair: String| BASE64_STANDARD.encode(pair);
    for line in [
        format!("X-Vendor: {token}"),
        format!("X-Second: Key {token}"),
        format!("api-key: {token}"),
        format!("X-Api-Key: {token}"),
        format!("x-goog-api-key: {token}"),
        format!("PRIVATE-TOKEN: {token}"),
        format!("Authorization: token {token}"),
        format!("Authorization: Token token=\"{token}\""),
        format!("Authorization: ApiKey {}", encoded(format!("id:{token}"))),
        format!("Authorization: Basic {}", encoded(format!("{token}:"))),
        format!("Authorization: AWS4-HMAC-SHA256 Credential={token}/20260101/x/s3/aws4_request"),
    ] {
        assert_eq!(keyward.status(&line), 200, "{line}");
        let seen = upstream.last();
        assert_eq!((seen.header("x-vendor"), seen.header("authorization")), (Some(PASSWORD), None));
        assert!(!format!("{seen:?}").contains(&token));
    }
    for ambient in ["Cookie: a=", "Referer: /", "X-Other: ", "X-Api-Key: x"] {
        assert_eq!(keyward.status(&format!("{ambient}{token}")), 401, "{ambient}");
    }
    assert_eq!(keyward.status(&format!("X-Api-Key: {token}x")), 401);
}

#[test]
fn it_is_accepted_in_the_credentials_own_parameter() {
    let upstream = Upstream::ok();
    let (keyward, token) = before(&upstream, "credential: {query: {name: key, value: operators}}");
    assert_eq!(keyward.send(&format!("GET /extapi?a=1&key={token}&b"), &[]).status(), 200);
    assert_eq!(upstream.last().target(), "/v1?a=1&b&key=operators");
    keyward.send(&format!("GET /extapi?other={token}"), &[]).is_refusal(401, "missing_token");
    let presigned = keyward.send(&format!("GET /extapi?X-Amz-Credential={token}%2F2026"), &[]);
    assert_has(&presigned.is_refusal(401, "missing_token").text(), "presigned");
}

#[test]
fn no_upstream_receives_one_and_all_else_passes() {
    let upstream = Upstream::ok();
    let (keyward, token) = before(&upstream, "");
    let auth = format!("auth-token: {token}");
    let lines = [
        auth.clone(),
        format!("X-Copy: see {token}"),
        "X-Copy: kw_total".into(),
        format!("X-Login: Basic {}", BASE64_STANDARD.encode(format!("a:{token}"))),
        format!("Cookie: a=1; t={token}; b=2"),
        format!("Sec-WebSocket-Protocol: chat, key.{token}"),
        format!("{token}: 1"),
        format!("Host: {token}"),
        "Authorization: Bearer mine".into(),
    ];
    let line = format!("GET /extapi?a=%20&t={}&u=x%3D{token}&b", token.replace('_', "%5F"));
    assert_eq!(keyward.send(&line, &lines.each_ref().map(String::as_str)).status(), 200);
    let seen = upstream.last();
    assert!(!format!("{seen:?}").contains(&token[3..]), "{seen:?}");
    assert_eq!(seen.target(), "/v1?a=%20&b");
    assert_eq!(
        ["x-copy", "x-login", "cookie", "sec-websocket-protocol", "authorization"]
            .map(|name| seen.header(name).unwrap_or("gone")),
        ["kw_total", "gone", "a=1; b=2", "chat", "Bearer mine"]
    );
    keyward.send(&format!("GET /extapi/bot{token}/x"), &[&auth]).is_refusal(400, "unsafe_target");
    upstream.saw(1);
}

#[test]
fn a_grants_secret_is_told_from_a_token() {
    let keyward = Keyward::start(&route("http://127.0.0.1:1", ""));
    let secret = keyward.grant(&[]).secret;
    for sent in [secret.clone(), format!("https://proxy.test/token/{secret}")] {
        let reply = keyward.send("GET /extapi", &[&format!("Authorization: Bearer {sent}")]);
        assert_has(&reply.is_refusal(401, "invalid_token").text(), "not a token (kw_). POST to");
    }
}

#[test]
fn a_preflight_allows_the_key_header_that_the_page_asks_for() {
    let (keyward, _) = before(&Upstream::ok(), "cors: {origins: '*', headers: [X-Own]}");
    let asks = "Access-Control-Request-Headers: x-api-key, x-other";
    let reply = keyward
        .send("OPTIONS /extapi", &["Origin: http://a", "Access-Control-Request-Method: GET", asks]);
    let allowed = "x-own, x-api-key, auth-token, authorization";
    assert_eq!(reply.header("access-control-allow-headers"), Some(allowed));
}

#[test]
fn a_client_is_told_the_base_url_of_each_of_its_routes() {
    let keyward = Keyward::start(
        "public_url: https://pub.test:8443/gw\nroutes:
          all: {path: /, upstream: 'http://127.0.0.1:1'}
          user: {path: '/u/{id}/{*rest}', upstream: 'http://127.0.0.1:1/{id}'}
          site: {path: /s/, match: {hosts: [a.test, b.test]}, upstream: 'http://127.0.0.1:1'}
          other: {path: /other, upstream: 'http://127.0.0.1:1'}",
    );
    let grant = keyward.grant(&["--route=all", "--route=user", "--route=site"]);
    let mut wanted = json!({
        "all": "https://pub.test:8443/gw",
        "user": "https://pub.test:8443/gw/u/{id}",
        "site": "https://a.test:8443/gw/s",
    });
    assert_eq!(keyward.post_to(&grant).json()["base_urls"], wanted);
    wanted["site"] = "https://b.test/gw/s".into();
    let own = keyward.send("GET /token", &[&keyward.claim(&grant), "Host: b.test"]);
    assert_eq!(own.json()["base_urls"], wanted);
}

#[test]
fn a_key_is_made_in_one_step_and_lasts_as_long_as_its_grant() {
    let upstream = Upstream::ok();
    let redis = Redis::start("");
    for store in ["keyward.db".into(), redis.url()] {
        let keyward = Keyward::start(&format!("store: '{store}'\n{}", route(&upstream.url(), "")));
        let printed = keyward.run(&["grant", "create", "acme", "--key"]);
        assert_has(&printed.stderr, &format!("http://{}/extapi", keyward.address));
        let auth = format!("api-key: {}", keyward.guard(printed.stdout.trim()));
        assert_eq!(keyward.status(&auth), 200);
        let lasts = keyward.send("GET /token", &[&auth]).json()["expires_in"].as_u64().unwrap();
        assert!(lasts > 99 * 365 * 86_400);

        let grant = keyward.json(&["grant", "create", "brief", "--key", "--expires=30d"]);
        assert_eq!((grant.get("url"), grant.get("secret")), (None, None));
        let auth = format!("api-key: {}", keyward.guard(text(&grant["access_token"])));
        assert_eq!(keyward.send("GET /token", &[&auth]).json()["expires_at"], grant["expires_at"]);
        assert_has(&keyward.fails(2, &["grant", "create", "a", "--key", "--uses=1"]), "--key");
    }
}

#[test]
fn a_refusal_has_its_reason_where_each_client_looks() {
    let keyward = Keyward::start(&route("http://127.0.0.1:1", ""));
    let refused = |headers: &[&str]| keyward.send("GET /nowhere", headers);
    let problem = refused(&[]).is_refusal(404, "no_route").json();
    let detail = text(&problem["detail"]);
    for place in ["/message", "/error/message", "/error/root_cause/0/reason"] {
        assert_eq!(problem.pointer(place).unwrap(), detail);
    }
    assert_eq!(
        refused(&["User-Agent: npm/11"]).is_refusal(404, "no_route").json()["error"],
        detail
    );
    assert_eq!(refused(&["User-Agent: git/2.47"]).text(), format!("no_route: {detail}\n"));
    let signed = "Authorization: AWS4-HMAC-SHA256 Credential=a/b/c/s3/aws4_request";
    assert_has(&refused(&[signed, "amz-sdk-invocation-id: 1"]).text(), "<Code>no_route</Code>");
}

#[test]
fn only_what_is_one_of_our_secrets_is_removed() {
    let upstream = Upstream::ok();
    let (keyward, token) = before(&upstream, "");
    let auth = format!("auth-token: {token}");
    let hex = format!("kw_{}", "0a".repeat(32));
    for alike in [format!("Zm9v-{UNKNOWN_TOKEN}Qg"), hex.clone(), UNKNOWN_TOKEN.into()] {
        let lines = [
            format!("Referer: /?id={alike}"),
            format!("Cookie: a={alike}"),
            format!("Authorization: Bearer a.{hex}"),
        ];
        let target = format!("/{alike}?id={alike}&b");
        keyward.send(&format!("DELETE /extapi{target}"), &[&auth, &lines[0], &lines[1], &lines[2]]);
        let seen = upstream.last();
        assert_eq!(seen.target(), format!("/v1{target}"));
        for (name, value) in lines.iter().filter_map(|line| line.split_once(": ")) {
            assert_eq!(seen.header(name), Some(value));
        }
    }
    // This secret must be removed even though it is newer than the worker's last read of the store,
    // and is embedded in a longer word.
    let fresh = keyward.grant(&[]).secret;
    keyward.send(&format!("GET /extapi?a=x{fresh}x&b"), &[&auth, &format!("Referer: /{fresh}1")]);
    assert_eq!((upstream.last().target(), upstream.last().header("referer")), ("/v1?b", None));
}
