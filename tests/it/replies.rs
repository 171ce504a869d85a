//! Cookies, redirects, links and challenges in the upstream's replies.

use crate::harness::*;

#[test]
fn cookies_are_dropped_or_passed_in_order_and_scoped_to_the_route() {
    let upstream = Upstream::puppet();
    let cookies = [
        "x-reply: Set-Cookie: c=3; Path=/v1/a; Domain=UP",
        "x-reply: Set-Cookie: a=1; Expires=Wed, 21 Oct 2026 07:28:00 GMT",
        "x-reply: Set-Cookie: b=2; Path=/",
    ];
    let passed =
        ["c=3; Path=/extapi/a", "a=1; Expires=Wed, 21 Oct 2026 07:28:00 GMT", "b=2; Path=/extapi"];
    for (setting, wanted) in [("", &[][..]), ("cookies: pass", &passed)] {
        let (keyward, auth) = Keyward::before(&upstream, setting);
        assert_eq!(
            keyward.send("GET /extapi", &[&[&*auth][..], &cookies].concat()).all("set-cookie"),
            wanted
        );
    }
}

#[test]
fn redirects_are_relayed_and_kept_on_the_proxy() {
    let upstream = Upstream::puppet();
    let (keyward, auth) = Keyward::with_token(&format!(
        "public_url: https://pub.test\n{}",
        route(&upstream.url(), "cookies: pass")
    ));
    for (name, sent, wanted) in [
        ("Location", "http://UP/v1/x", "https://pub.test/extapi/x"),
        ("Location", "/v1/x", "/extapi/x"),
        ("Location", "/v10/x", "/v10/x"),
        ("Location", "https://elsewhere.test/v1/x", "https://elsewhere.test/v1/x"),
        ("Location", "http://proxy.test/v1/x", "https://pub.test/extapi/x"),
        ("Location", "https://proxy.test/extapi/v1/x", "https://pub.test/extapi/x"),
        ("Location", "http://proxy.test/extapi/x", "http://proxy.test/extapi/x"),
        ("Refresh", "0; url=/v1/x", "0; url=/extapi/x"),
        ("Azure-AsyncOperation", "https://UP/v1/jobs/1", "https://pub.test/extapi/jobs/1"),
        ("X-Path", "/v1/x", "/v1/x"),
        ("Content-Location", "/v1?a=1", "/extapi?a=1"),
        (
            "Link",
            "<http://UP/v1/i?p=2&f=a,b>; rel=\"next\", </v1>; rel=up",
            "<https://pub.test/extapi/i?p=2&f=a,b>; rel=\"next\", </extapi>; rel=up",
        ),
    ] {
        let reply = keyward.send(
            "GET /extapi",
            &[
                &auth,
                "x-status: 302",
                &format!("x-reply: {name}: {sent}"),
                "x-reply: Set-Cookie: s=1",
            ],
        );
        assert_eq!((reply.status(), reply.header(name)), (302, Some(wanted)));
    }
    upstream.saw(12);
    assert!(upstream.seen().iter().all(|request| request.header("cookie").is_none()));
}

#[test]
fn links_follow_the_host_and_the_captures_that_the_route_matched() {
    let upstream = Upstream::puppet();
    let route = format!(
        "{{path: '/t/{{id}}', match: {{hosts: '*.test'}}, access: public, upstream: '{}/tenants/{{id}}'}}",
        upstream.url()
    );
    let keyward = Keyward::start(&format!("routes: {{tenant: {route}}}"));
    let reply = keyward
        .send("GET /t/7/a", &["Host: a.test:81", "x-reply: Location: http://UP/v1/tenants/7/b"]);
    assert_eq!(reply.header("location"), Some("http://a.test:81/t/7/b"));
}

#[test]
fn the_upstreams_401_is_relayed_without_its_challenge() {
    let upstream = Upstream::puppet();
    let (keyward, auth) = Keyward::before(&upstream, "");
    let reply = send(
        keyward.address,
        "POST /extapi",
        &[&auth, "x-status: 401", "x-reply: WWW-Authenticate: Basic realm=api"],
        b"denied",
    );
    assert_eq!(
        (reply.status(), &*reply.text(), reply.header("www-authenticate")),
        (401, "denied", None)
    );
    assert_eq!(reply.header("proxy-status"), Some("keyward; received-status=401"));
}

#[test]
fn links_in_json_are_rewritten_only_on_request() {
    let upstream = Upstream::puppet();
    let page = r#"{"@odata.nextLink": "http://UP/v1/i?$skip=2", "more": "\/v1\/more", "/v1/key": ["see /v1/x", "/v10"]}"#;
    let rewritten = r#"{"@odata.nextLink": "https://pub.test/extapi/i?$skip=2", "more": "/extapi/more", "/v1/key": ["see /v1/x", "/v10"]}"#;
    let untouched = page.replace("UP", &upstream.address.to_string());
    for (setting, media, wanted) in [
        ("rewrite_json: true", "application/json; odata=1", rewritten),
        ("rewrite_json: true", "text/plain", &untouched),
        ("", "application/json", &untouched),
    ] {
        let (keyward, auth) = Keyward::with_token(&format!(
            "public_url: https://pub.test\n{}",
            route(&upstream.url(), setting)
        ));
        let headers = [&*auth, &format!("x-reply: Content-Type: {media}")];
        let http2 = Http2::connect(keyward.address, None).unwrap().send(
            "POST /extapi",
            &headers,
            body(page),
        );
        for reply in [send(keyward.address, "POST /extapi", &headers, page.as_bytes()), http2] {
            assert_eq!((&*reply.text(), reply.whole), (wanted, true));
        }
    }
}

#[test]
fn a_login_of_the_clients_own_is_left_alone() {
    let upstream = Upstream::puppet();
    let credential = "credential: {header: {name: X-Api-Key, value: {file: password}}}";
    let (keyward, auth) = Keyward::with_token(&format!(
        "routes: {{a: {{path: /, upstream: '{}', {credential}}}}}",
        upstream.url()
    ));
    for (path, login, challenge, code) in [
        ("/asks", "Accept: */*", "Digest realm=\"a\", nonce=\"1\"", None),
        ("/wrong", "Authorization: Own 1", "Own", None),
        ("/key", "Accept: */*", "ApiKey", Some("credential_refused")),
    ] {
        let asks = format!("x-reply: WWW-Authenticate: {challenge}");
        let reply = keyward.send(&format!("GET {path}"), &[&auth, login, "x-status: 401", &asks]);
        assert_eq!(reply.header("www-authenticate"), code.is_none().then_some(challenge));
        assert_eq!(keyward.logged("path", path)["code"].as_str(), code);
    }
}

#[test]
fn the_upstreams_own_request_id_reaches_the_client_and_the_log() {
    let upstream = Upstream::puppet();
    let (keyward, auth) = Keyward::before(&upstream, "");
    for (own, theirs, moved, logged) in [
        ("a", "X-Request-Id: req_1", Some("req_1"), Some("req_1")),
        ("b", "Request-Id: req_2", None, Some("req_2")),
        ("c", "X-Request-Id: c", None, None),
    ] {
        let lines = [&*auth, &format!("X-Request-Id: {own}"), &format!("x-reply: {theirs}")];
        let reply = keyward.send("GET /extapi", &lines);
        assert_eq!(reply.header("x-request-id"), Some(own));
        assert_eq!(reply.header("x-upstream-request-id"), moved);
        assert_eq!(keyward.logged("request_id", own)["upstream_request_id"].as_str(), logged);
    }
}

#[test]
fn rewrite_links_takes_the_kinds_of_body_that_it_names() {
    let upstream = Upstream::puppet();
    let json = ("application/json", r#"{"next": "@/a", "path": "/v1/a"}"#);
    let html = ("text/html; charset=utf-8", "<a href=@/a>/v1/a</a>");
    let xml = ("text/xml", "<D:href>@/a</D:href>");
    for (setting, line, changed) in [
        ("true", "GET /extapi", [true; 3]),
        ("[html, json]", "GET /extapi", [true, true, false]),
        ("webdav", "PROPFIND /extapi", [false, false, true]),
        ("webdav", "GET /extapi", [false; 3]),
    ] {
        let (keyward, auth) = Keyward::before(&upstream, &format!("rewrite_links: {setting}"));
        for ((media, page), changes) in [json, html, xml].into_iter().zip(changed) {
            let sent = page.replace('@', "/v1");
            let mut lines = vec![&*auth];
            let media = format!("x-reply: Content-Type: {media}");
            lines.push(&media);
            let wanted = page.replace('@', if changes { "/extapi" } else { "/v1" });
            assert_eq!(send(keyward.address, line, &lines, sent.as_bytes()).text(), wanted);
            lines.push("x-reply: Content-Disposition: attachment");
            assert_eq!(send(keyward.address, line, &lines, sent.as_bytes()).text(), sent);
        }
    }
}

#[test]
fn a_response_that_needed_a_token_is_private_unless_the_operator_says_otherwise() {
    let upstream = Upstream::puppet();
    let shared = "public, max-age=60, s-maxage=600";
    for (keys, unsaid, rewritten) in [
        ("", Some("private"), Some("private, max-age=60")),
        ("access: public", None, Some(shared)),
        ("response_headers: {set: {Cache-Control: public}}", Some("public"), Some("public")),
        ("response_headers: {remove: Cache-Control}", None, None),
    ] {
        let keyward = Keyward::start(&route(&upstream.url(), keys));
        let auth = if keys == "access: public" { "a: b".into() } else { keyward.auth(&[]) };
        let mut http2 = Http2::connect(keyward.address, None).unwrap();
        for (line, wanted) in [("A: b", unsaid), (&format!("Cache-Control: {shared}"), rewritten)] {
            let headers =
                [&*auth, &format!("x-reply: {line}"), "x-reply: CDN-Cache-Control: max-age=9"];
            for reply in [
                keyward.send("GET /extapi", &headers),
                http2.send("GET /extapi", &headers, body("")),
            ] {
                assert_eq!(reply.header("cache-control"), wanted, "{keys}");
                assert_eq!(reply.header("cdn-cache-control").is_some(), keys == "access: public");
            }
        }
    }
}
