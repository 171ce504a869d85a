//! Tests of the token path, and of the ways in which a client can send a token.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::harness::*;

fn basic(user: &str, password: &str) -> String {
    format!("Authorization: Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}")))
}

#[test]
fn a_url_gives_a_token_that_works_in_every_form() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    let grant = keyward.json(&["grant", "create", "acme"]);
    let path = text(&grant["url"]).strip_prefix(&format!("http://{}", keyward.address)).unwrap();
    let reply =
        send(keyward.address, &format!("POST {path}"), &["Content-Type: application/json"], b"{}");
    let token = keyward.guard(text(&reply.json()["access_token"]));
    let base = json!({"extapi": format!("http://{}/extapi", keyward.address)});
    assert_eq!(
        reply.json(),
        json!({"access_token": token, "token_type": "Bearer", "expires_in": 3600, "base_urls": base})
    );
    assert_eq!(reply.header("cache-control"), Some("no-store"));

    let (own, header) = ("Authorization: Bearer mine".to_owned(), format!("auth-token: {token}"));
    let referer = format!("Referer: https://proxy.test/page?access_token={token}");
    let forms = [
        format!("Authorization: Bearer {token}"),
        format!("Authorization: Basic {token}"),
        basic("any", &token),
    ];
    for headers in forms
        .iter()
        .map(|form| vec![&**form])
        .chain([vec![&*header], vec![&own, &header, &own, &referer]])
    {
        assert_eq!(keyward.send("GET /extapi/x", &headers).status(), 200);
        assert_eq!(upstream.last().all("authorization"), [format!("Basic {BASIC}")]);
        assert!(!format!("{:?}", upstream.last()).contains(&token));
    }
}

#[test]
fn nothing_else_gets_in() {
    let upstream = Upstream::ok();
    let other = format!("  other: {{path: /other, upstream: '{}'}}", upstream.url());
    let keyward = Keyward::start(&(route(&upstream.url(), "") + &other));
    let grant = keyward.grant(&["--route", "other"]);
    let auth = keyward.claim(&grant);
    keyward.send("GET /extapi", &[]).is_refusal(401, "missing_token");
    for bad in [UNKNOWN_TOKEN, "", "kw_", &grant.secret, &auth[12..auth.len() - 1], PASSWORD] {
        keyward
            .send("GET /other", &[&format!("auth-token: {bad}")])
            .is_refusal(401, "invalid_token");
    }
    keyward
        .send(&format!("GET /other?access_token={}", &auth[12..]), &[])
        .is_refusal(401, "missing_token");
    keyward.send("GET /extapi", &[&auth]).is_refusal(403, "route_not_granted");
    for bad in [&auth[12..], "x", &UNKNOWN_TOKEN.replace("kw", "kwg")] {
        keyward.send(&format!("POST /token/{bad}"), &[]).is_refusal(404, "unknown_grant");
    }
    upstream.saw(0);
}

#[test]
fn the_page_at_a_url_is_the_same_for_any_secret() {
    let keyward = Keyward::start(&format!(
        "token_path: /auth/t\npublic_url: https://example.com/kw/\n{}",
        route("http://127.0.0.1:1", "")
    ));
    let url = keyward.ok(&["grant", "create", "acme"]);
    let path = url.trim().strip_prefix("https://example.com/kw").unwrap();
    let page = keyward.send(&format!("GET {path}"), &[]);
    assert_eq!(
        (page.status(), page.text()),
        (200, keyward.send("GET /auth/t/anything", &[]).text())
    );
    assert_eq!(
        keyward
            .send(&format!("PUT {path}"), &[])
            .is_refusal(405, "method_not_allowed")
            .header("allow"),
        Some("GET, HEAD, POST")
    );

    let mut wire =
        keyward.open(&format!("POST {path}"), &["Expect: 100-continue", "Content-Length: 2"]);
    assert_eq!(wire.head().unwrap().status(), 100);
    assert_eq!(wire.send("{}").message().status(), 200);
}

#[test]
fn the_oauth_endpoint_takes_basic_or_form_credentials() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    let (Grant { id, secret }, other) = (keyward.grant(&["--uses", "2"]), keyward.grant(&[]));
    let post = |headers: &[&str], form: &str| {
        send(keyward.address, "POST /token", headers, form.as_bytes())
    };
    let (good, asking) = (basic(&id, &secret), "grant_type=client_credentials");
    for (headers, form, status, error) in [
        (&[&*good][..], "", 400, "invalid_request"),
        (&[&good], "grant_type=password", 400, "unsupported_grant_type"),
        (&[&good], &format!("{asking}&{asking}"), 400, "invalid_request"),
        (&[], asking, 401, "invalid_client"),
        (&[&basic(&id, "wrong")], asking, 401, "invalid_client"),
        (&[&basic(&other.id, &secret)], asking, 401, "invalid_client"),
    ] {
        let reply = post(headers, form);
        assert_eq!((reply.status(), text(&reply.json()["error"])), (status, error));
        assert_eq!(reply.header("www-authenticate").is_some(), status == 401);
    }
    let by_form = post(&[], &format!("{asking}&client_id={id}&client_secret={secret}&scope=all"));
    assert_eq!(by_form.json()["scope"], "extapi");
    for reply in [post(&[&good], asking), by_form] {
        assert_eq!(
            keyward
                .status(&format!("Authorization: Bearer {}", text(&reply.json()["access_token"]))),
            200
        );
    }
    assert_eq!(post(&[&good], asking).json()["code"], "grant_spent");
}

#[test]
fn a_cmi5_url_works_once_and_fails_in_the_specs_words() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    let grant = keyward.grant(&["--cmi5"]);
    let first = keyward.post_to(&grant).json();
    assert_eq!(first.as_object().unwrap().len(), 1);
    assert_eq!(
        keyward.status(&format!("Authorization: Basic {}", text(&first["auth-token"]))),
        200
    );
    let second = keyward.post_to(&grant);
    assert_eq!(
        (second.status(), second.header("content-type"), text(&second.json()["error-code"])),
        (200, Some("application/json"), "1")
    );
    keyward.ok(&["grant", "revoke", &grant.id]);
    assert_eq!(keyward.post_to(&grant).json()["error-code"], "2");
}

#[test]
fn a_token_in_the_query_is_taken_out_where_a_route_allows_it() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "token_query: access_token");
    let token = &auth[12..];
    for (query, left) in [
        (format!("access_token={token}"), ""),
        (format!("b=%2f&access_token={token}&a"), "?b=%2f&a"),
    ] {
        assert_eq!(keyward.send(&format!("GET /extapi/x?{query}"), &[]).status(), 200);
        assert_eq!(upstream.last().target(), format!("/v1/x{left}"));
    }
}
