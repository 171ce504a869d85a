//! Tests of HTTP/1.0, HTTP/1.1, HTTP/2 and TLS, with both clients and upstreams.

use crate::harness::*;

const TLS_TOO: &str =
    "listen: [$LISTEN, {address: $ADMIN, tls: {cert: cert.pem, key: key.pem}}]\nadmin: off\n";

/// Starts Keyward with a cleartext listener at `keyward.address` and a TLS listener at
/// `keyward.admin`. The admin listener is off.
fn secured(authority: &Authority, url: &str, more: &str) -> (Keyward, String) {
    let keyward =
        Keyward::prepare(&format!("{TLS_TOO}{}", route(url, &format!("ca: ca.pem, {more}"))));
    authority.equip(&keyward);
    let keyward = keyward.started();
    let auth = keyward.auth(&[]);
    (keyward, auth)
}

#[test]
fn every_pair_of_versions_works() {
    let authority = Authority::new();
    for (offered, setting, versions) in [
        // Over HTTP/2, an upload with this large a `Content-Length` would need its own connection,
        // so Keyward uses HTTP/1.1. The HTTP/2 client's upload stays on HTTP/2.
        (&["h2", "http/1.1"][..], "", ["HTTP/1.1", "HTTP/2.0"]),
        (&["h2"], "", ["HTTP/2.0"; 2]),
        (&["h2", "http/1.1"], "http: 2", ["HTTP/2.0"; 2]),
        (&["h2", "http/1.1"], "http: 1.1", ["HTTP/1.1"; 2]),
        (&[], "", ["HTTP/1.1"; 2]),
    ] {
        let upstream = SecureUpstream::start(&authority.issue("localhost"), offered, None);
        let (keyward, auth) = secured(&authority, &upstream.url(), setting);
        let (line, headers, upload) =
            ("POST /extapi/a%2fb?q=1", [&*auth, "proxy-authorization: x"], vec![7; 3 << 20]);
        let mut client = Http2::connect(keyward.admin, Some(&authority)).unwrap();
        for (reply, version) in [
            send(keyward.address, line, &headers, &upload),
            client.send(line, &headers, body(upload.clone())),
        ]
        .into_iter()
        .zip(versions)
        {
            let seen = reply.json();
            assert_eq!((text(&seen["version"]), text(&seen["target"])), (version, "/v1/a%2fb?q=1"));
            assert_eq!(
                (text(&seen["sni"]), text(&seen["host"])),
                ("localhost", &*format!("localhost:{}", upstream.port))
            );
            assert_eq!((&seen["signed"], &seen["length"]), (&json!(true), &json!(3 << 20)));
            assert!(
                !seen["names"].to_string().contains("auth-token")
                    && !seen["names"].to_string().contains("proxy-")
            );
        }
        let old = Wire::connect(keyward.address)
            .send(format!("GET /extapi HTTP/1.0\r\n{auth}\r\nx-pieces: a|b\r\n\r\n"))
            .message();
        assert_eq!((&*old.text(), old.header("transfer-encoding")), ("ab", None));
    }
}

#[test]
fn auto_uses_http2_for_what_can_share_a_connection_and_pass_unchanged() {
    let authority = Authority::new();
    let upstream = SecureUpstream::start(&authority.issue("localhost"), &["h2", "http/1.1"], None);
    let (keyward, auth) = secured(&authority, &upstream.url(), "");
    let long = format!("x-long: {}", "a".repeat(5000));
    for (header, size, version) in
        [("a: b", 1000, "HTTP/2.0"), ("a: b", 100_000, "HTTP/1.1"), (&long, 0, "HTTP/1.1")]
    {
        let seen = send(keyward.address, "POST /extapi", &[&auth, header], &vec![7; size]).json();
        assert_eq!((text(&seen["version"]), &seen["length"]), (version, &json!(size)));
    }
}

#[test]
fn http2_streams_end_as_the_upstreams_did() {
    let authority = Authority::new();
    let upstream = SecureUpstream::start(&authority.issue("localhost"), &["h2"], None);
    let (keyward, auth) = secured(&authority, &upstream.url(), "timeouts: {read: 1s}");
    let mut client = Http2::connect(keyward.admin, Some(&authority)).unwrap();
    // Each body ends with the first characters of the password, which the echo guard holds back.
    for pieces in ["x-pieces: a|tR7", "x-pieces: a|tR7|trailer t"] {
        for reply in [
            client.send("GET /extapi", &[&auth, pieces], body("")),
            keyward.send("GET /extapi", &[&auth, pieces]),
        ] {
            assert_eq!((&*reply.text(), reply.whole), ("atR7", true), "{pieces}");
        }
    }
    let trailed = client.send("GET /extapi", &[&auth, "x-pieces: a.|trailer $AUTH"], body(""));
    assert_eq!(trailed.header("warning"), Some(&*format!("Basic {}=", "*".repeat(31))));
    assert!(!keyward.send("GET /extapi", &[&auth, "x-pieces: a|!", "x-gap: 200"]).whole);

    let quiet = ["x-pieces: event", "x-gap: 2000", "x-type: text/event-stream"];
    assert_eq!(
        client.send("GET /extapi", &[&[&*auth][..], &quiet].concat(), body("")).text(),
        "event"
    );
    let slow_upload = paced(vec!["-".into(); 10], 200);
    assert_eq!(client.send("POST /extapi", &[&auth], slow_upload).json()["length"], 10);
}

#[test]
fn upstream_certificates_are_always_verified() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    for (issuer, name, host, status) in [
        (&authority, "127.0.0.1", "127.0.0.1", 200),
        (&authority, "localhost", "127.0.0.1", 502),
        (&authority, "other.test", "localhost", 502),
        (&stranger, "localhost", "localhost", 502),
    ] {
        let upstream = SecureUpstream::start(&issuer.issue(name), &[], None);
        let (keyward, auth) = secured(&authority, &format!("https://{host}:{}", upstream.port), "");
        assert_eq!(keyward.status(&auth), status, "{name} as {host}");
    }
}

#[test]
fn one_routes_trust_and_certificate_do_not_serve_another() {
    let authority = Authority::new();
    let upstream = SecureUpstream::start(&authority.issue("localhost"), &["h2"], Some(&authority));
    let route = |name: &str, more: &str| {
        format!(
            "  {name}: {{path: /{name}, access: public, upstream: '{}', {more}}}\n",
            upstream.url()
        )
    };
    let identity = "client_cert: {cert: cert.pem, key: key.pem}";
    let routes = [
        route("both", &format!("ca: ca.pem, {identity}")),
        route("anonymous", "ca: ca.pem"),
        route("untrusting", identity),
    ];
    let keyward = Keyward::prepare(&format!("threads: 1\nroutes:\n{}", routes.concat()));
    authority.equip(&keyward);
    let keyward = keyward.started();
    assert_eq!(keyward.send("GET /both", &[]).status(), 200);
    assert_eq!(keyward.send("GET /anonymous", &[]).status(), 502);
    keyward.send("GET /untrusting", &[]).is_refusal(502, "upstream_tls");
}

#[test]
fn http2_cookies_are_joined_for_http1() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    Http2::connect(keyward.address, None).unwrap().send(
        "GET /extapi/x",
        &[&auth, "cookie: a=1", "cookie: b=2"],
        body(""),
    );
    assert_eq!(upstream.last().header("cookie"), Some("a=1; b=2"));
    assert_eq!(upstream.last().header("x-forwarded-host"), Some("proxy.test"));
}

#[test]
fn http1_0_pipelining_and_half_closing_clients_are_served() {
    let upstream = Upstream::start(|request, wire| {
        lag(50);
        _ = wire.begin_stream("text/event-stream").send_chunk(request.target()).send_chunk("")
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    let reply = Wire::connect(keyward.address)
        .send(format!("GET /extapi/old HTTP/1.0\r\n{auth}\r\n\r\n"))
        .message();
    assert_eq!((&*reply.text(), reply.header("transfer-encoding")), ("/v1/old", None));

    let mut wire = Wire::connect(keyward.address);
    wire.send(
        [
            request("POST /extapi/1", &[&auth], b"body"),
            request("GET /extapi/2", &[], b""),
            request("GET /extapi/3", &[&auth], b""),
        ]
        .concat(),
    );
    wire.tcp().shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(wire.message().text(), "/v1/1");
    wire.message().is_refusal(401, "missing_token");
    assert_eq!(wire.message().text(), "/v1/3");
}

#[test]
fn pipelined_requests_survive_any_split() {
    let upstream = Upstream::start(|request, wire| wire.reply(200, &[], &request.body));
    let (keyward, auth) = Keyward::before(&upstream, "");
    let chunked =
        request("PUT /extapi", &[&auth, "Transfer-Encoding: chunked"], b"1\r\nc\r\n0\r\n\r\n");
    let sized = |body| request("PUT /extapi", &[&auth], body);
    let all = [sized(b"a"), sized(b"b"), chunked, sized(b"d")].concat();
    for at in (1..all.len()).step_by(17) {
        let mut wire = Wire::connect(keyward.address);
        wire.send(&all[..at]).wait_until_read();
        wire.send(&all[at..]);
        assert_eq!([(); 4].map(|()| wire.message().text()), ["a", "b", "c", "d"], "{at}");
    }
}

#[test]
fn websockets_open_every_time_and_close_with_the_client() {
    let upstream = Upstream::start(answer_streams);
    let (keyward, auth) = Keyward::before(&upstream, "max_body: 2");
    for _ in 0..50 {
        assert_eq!(keyward.open_socket(&auth).send("ping").bytes(4).unwrap(), b"ping");
    }
    assert_eq!(upstream.last().header("authorization"), Some(&*format!("Basic {BASIC}")));
    eventually("no connection left", || keyward.metric("connections") == 0.0);
}

#[test]
fn a_switch_of_protocols_that_was_not_asked_for_opens_no_tunnel() {
    let upstream = Upstream::start(|request, wire| {
        let protocol = request.target().trim_start_matches("/v1/");
        wire.send(format!(
            "HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: {protocol}\r\n\r\n"
        ));
        wire.ends();
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    for (given, asked) in
        [("websocket", "a: b"), ("h2c", "Upgrade: h2c"), ("h2c", "Upgrade: websocket")]
    {
        keyward
            .send(&format!("GET /extapi/{given}"), &[&auth, "Connection: Upgrade", asked])
            .is_refusal(502, "upstream_failed");
    }
}

#[test]
fn trailers_lose_what_a_header_would() {
    let authority = Authority::new();
    let upstream = SecureUpstream::start(&authority.issue("localhost"), &["h2"], None);
    for (keys, cookie, warning) in [
        ("", None, Some("a=1")),
        ("cookies: pass, response_headers: {remove: Warning}", Some("a=1"), None),
    ] {
        let keyward = Keyward::prepare(&route(&upstream.url(), &format!("ca: ca.pem, {keys}")));
        authority.equip(&keyward);
        let keyward = keyward.started();
        let headers = [&*keyward.auth(&[]), "x-pieces: done|trailer a=1"];
        let reply =
            Http2::connect(keyward.address, None).unwrap().send("GET /extapi", &headers, body(""));
        assert_eq!((reply.header("set-cookie"), reply.header("warning")), (cookie, warning));
    }
}

#[test]
fn a_route_can_name_another_host_than_it_dials() {
    let authority = Authority::new();
    let upstream = SecureUpstream::start(&authority.issue("my_api.test"), &["h2"], None);
    let url = format!("https://127.0.0.1:{}", upstream.port);
    for (keys, host) in [
        ("host: 'my_api.test:8443'", "my_api.test:8443"),
        ("host: www.test, server_name: my_api.test", "www.test"),
    ] {
        let (keyward, auth) = secured(&authority, &url, keys);
        let seen = keyward.send("GET /extapi", &[&auth]).json();
        assert_eq!((text(&seen["host"]), text(&seen["sni"])), (host, "my_api.test"));
    }
    let (keyward, auth) = secured(&authority, &url, "host: www.test");
    keyward.send("GET /extapi", &[&auth]).is_refusal(502, "upstream_tls");

    let upstream =
        Upstream::start(|_, wire| wire.reply(302, &["Location: http://www.test/v1/a"], ""));
    let (keyward, auth) = Keyward::before(&upstream, "host: www.test");
    assert!(
        keyward.send("GET /extapi", &[&auth]).header("location").unwrap().ends_with("/extapi/a")
    );
}

#[test]
fn connections_are_pooled_whichever_version_the_server_chose() {
    let authority = Authority::new();
    let upstream = SecureUpstream::start(&authority.issue("localhost"), &[], None);
    let (keyward, auth) = secured(&authority, &upstream.url(), "http: 2");
    let open = || std::fs::read_dir(format!("/proc/{}/fd", keyward.workers()[0])).unwrap().count();
    let before = open();
    (0..30).for_each(|_| assert_eq!(keyward.status(&auth), 200));
    assert!(open() < before + 15);
}

#[test]
fn the_headers_that_keyward_adds_are_spelt_alike_for_every_client() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    let names = || upstream.last().headers.into_iter().map(|(name, _)| name).collect::<Vec<_>>();
    keyward.send("GET /extapi", &[&auth]);
    let over_http1 = names();
    Http2::connect(keyward.address, None).unwrap().send("GET /extapi", &[&auth], body(""));
    assert_eq!(names(), over_http1);
    assert!(over_http1.contains(&"Authorization".into()), "{over_http1:?}");
}
