//! Paths, queries, methods and headers reach the upstream as they were sent.

use crate::harness::*;

#[test]
fn the_target_passes_byte_for_byte() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    for rest in [
        "",
        "/",
        "?x=1",
        "/?x=1",
        "?",
        "/pkg/@s%2fname",
        "/a%2520b",
        "/extapi/x",
        "//a///b/",
        "/a;v=1/b",
        "/100%",
        "?where={\"k\":2}&f=n<5&g=%3C",
        "/a<b>`c`",
        "/accounts/NORTH%5Clee",
        "/x?b=1&a=2&b=0&flag&q=x+y%20z",
        "/x?a=../../b&c=%5C",
        "/x?f={a:[1]}|^",
    ] {
        assert_eq!(keyward.send(&format!("GET /extapi{rest}"), &[&auth]).status(), 200, "{rest}");
        assert_eq!(upstream.last().target(), format!("/v1{rest}"));
    }
    let mut slow = Wire::connect(keyward.address);
    slow.send("GET /extapi?a=").wait_until_read();
    slow.send(format!("<1 HTTP/1.1\r\nHost: k\r\n{auth}\r\n\r\n")).message();
    assert_eq!(upstream.last().target(), "/v1?a=<1");
    keyward.send("GET http://proxy.test/extapi/absolute?a=1", &[&auth]);
    assert_eq!(upstream.last().target(), "/v1/absolute?a=1");
    // The harness reads each byte as a character.
    keyward.send("GET /extapi/é?é", &[&auth]);
    assert_eq!(upstream.last().target(), "/v1/\u{c3}\u{a9}?\u{c3}\u{a9}");
}

#[test]
fn a_prefix_is_whole_segments() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    for path in ["/extapifoo", "/", "/EXTAPI", "//extapi", "/extapi%2fx", "/tokens"] {
        keyward.send(&format!("GET {path}"), &[&auth]).is_refusal(404, "no_route");
    }
    upstream.saw(0);
}

#[test]
fn a_target_that_could_leave_the_base_is_refused() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    for rest in [
        "/..",
        "/a/../../x",
        "/%2e%2E/x",
        "/.%2e",
        "/..%2fx",
        "/%252e%252e/x",
        "/..;/x",
        "/a%5c..",
        "/a\\b",
        "/%c0%ae%c0%ae/",
        "/./x",
    ] {
        keyward.send(&format!("GET /extapi{rest}"), &[&auth]).is_refusal(400, "unsafe_target");
    }
    upstream.saw(0);
}

#[test]
fn every_method_passes_but_trace_and_connect() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    for line in ["TRACE /extapi/x", "trace /extapi/x", "CONNECT proxy.test:443"] {
        keyward.send(line, &[&auth]).is_refusal(405, "method_not_allowed");
    }
    upstream.saw(0);
    for method in ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "QUERY"] {
        assert_eq!(keyward.send(&format!("{method} /extapi/x"), &[&auth]).text(), "ok");
        assert_eq!(upstream.last().method(), method);
    }
}

#[test]
fn only_the_hop_the_token_and_the_credential_change() {
    let upstream = Upstream::start(|_, wire| {
        wire.reply(
            299,
            &[
                "X-Kept: a",
                "x-kept: b",
                "Connection: x-hop",
                "X-Hop: 1",
                "Keep-Alive: timeout=5",
                "Proxy-Authenticate: Basic",
                "Upgrade: h2c",
            ],
            "",
        )
    });
    let (keyward, auth) = Keyward::with_token(&format!(
        "request_id: off\n{}",
        route(&upstream.url(), "forwarded: false")
    ));
    let kept =
        ["x-MiXed: a  b", "Accept: b", "Accept: a", "Cookie: a=1", "X-Empty: ", "Range: items=0-1"];
    let hop = [
        "Connection: X-Hop, Authorization",
        "X-Hop: 1",
        "Keep-Alive: 5",
        "TE: gzip",
        "Proxy-Authorization: x",
        "Upgrade: h2c",
    ];
    let reply = keyward.send("GET /extapi/x", &[&[&*auth][..], &kept, &hop].concat());

    let lines = |message: &Message| {
        let mut headers = message.headers.clone();
        headers.sort_by_key(|(name, _)| name.to_lowercase());
        headers
            .iter()
            .filter(|(name, _)| name != "Date")
            .map(|(name, value)| format!("{name}: {value}"))
            .collect::<Vec<_>>()
    };
    let (credential, host) =
        (format!("Authorization: Basic {BASIC}"), format!("Host: {}", upstream.address));
    let wanted = [
        "Accept: b",
        "Accept: a",
        &credential,
        "Cookie: a=1",
        &host,
        "Range: items=0-1",
        "X-Empty: ",
        "x-MiXed: a  b",
    ];
    assert_eq!(lines(&upstream.last()), wanted);
    assert_eq!(reply.line, "HTTP/1.1 299 Fine");
    assert_eq!(
        lines(&reply),
        [
            "Cache-Control: private",
            "Connection: keep-alive",
            "Content-Length: 0",
            "X-Kept: a",
            "x-kept: b"
        ]
    );
}

#[test]
fn a_malformed_request_gets_keywards_own_answer() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    for head in [
        "nonsense".into(),
        format!("GET /extapi/x HTTP/1.1\r\n{auth}"),
        format!("GET /extapi/x HTTP/1.1\r\nHost: a\r\nHost: b\r\n{auth}"),
        format!(
            "POST /extapi/x HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nContent-Length: 2\r\n{auth}"
        ),
        format!("GET /extapi/x HTTP/1.1\r\nHost: a\r\n{auth}\r\nBad Name: 1"),
        format!("DELETE /extapi/dir/#name HTTP/1.1\r\nHost: a\r\n{auth}"),
        format!("\r\nGET http://a/extapi?x#y HTTP/1.1\r\nHost: a\r\n{auth}"),
        format!("GET /extapi/x HTTP/1.1\r\nHost: bad host\r\n{auth}"),
        format!("GET /extapi/x HTTP/1.0\r\nHost: a/b\r\n{auth}"),
        format!("GET /extapi/x HTTP/1.1\r\nHost: a,b:80:80\r\n{auth}"),
        "GET * HTTP/1.1\r\nHost: a".into(),
    ] {
        Wire::connect(keyward.address)
            .send(head + "\r\n\r\n")
            .message()
            .is_refusal(400, "malformed_request");
    }
    upstream.saw(0);
}

#[test]
fn every_kind_of_host_is_served() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    for host in ["", "my_api.test.:80", "[::1]", "[fe80::1%25eth0]:8080", "10.0.0.1:"] {
        let reply = keyward.send("GET /extapi", &[&auth, &format!("Host: {host}"), "X-Tag: #1"]);
        assert_eq!(reply.status(), 200, "{host}");
    }
}

#[test]
fn options_about_the_server_is_answered_here() {
    let upstream = Upstream::ok();
    let (keyward, _) = Keyward::before(&upstream, "");
    let response = keyward.send("OPTIONS *", &[]);
    assert_eq!((response.status(), response.header("content-length")), (200, Some("0")));
    upstream.saw(0);
}
