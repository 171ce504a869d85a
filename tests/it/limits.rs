//! Tests of the limits on the resources that one client can use.

use crate::harness::*;

fn limited(upstream: &Upstream, limits: &str) -> (Keyward, String) {
    Keyward::with_token(&format!("limits: {{{limits}}}\n{}", route(&upstream.url(), "")))
}

#[test]
fn large_headers_and_targets_are_refused_without_waiting_for_their_end() {
    let upstream = Upstream::ok();
    let (keyward, auth) =
        limited(&upstream, "header_size: 1KiB, target_length: 100, header_timeout: 1h");
    let (long_header, long_line) =
        (format!("x-long: {}", "a".repeat(1100)), format!("GET /extapi/{}", "a".repeat(93)));
    let mut http2 = Http2::connect(keyward.address, None).unwrap();
    keyward.send("GET /extapi", &[&auth, &long_header]).is_refusal(431, "header_too_large");
    keyward.send(&long_line, &[&auth]).is_refusal(414, "target_too_long");
    http2.send("GET /extapi", &[&auth, &long_header], body("")).is_refusal(431, "header_too_large");
    http2.send(&long_line, &[&auth], body("")).is_refusal(414, "target_too_long");
    keyward.send("GET /extapi", &["a:"; 300]).is_refusal(431, "header_too_large");

    let endless = |start: &str| {
        Wire::connect(keyward.address).send(format!("{start}{}", "a".repeat(9000))).message()
    };
    endless("GET /").is_refusal(414, "target_too_long");
    endless("GET / HTTP/1.1\r\nx: ").is_refusal(431, "header_too_large");
    upstream.saw(0);
    assert_eq!(keyward.send(&long_line[..long_line.len() - 1], &[&auth]).status(), 200);
}

#[test]
fn slow_and_idle_clients_are_let_go() {
    let upstream = Upstream::start(|request, wire| {
        wire.reply(200, &[], vec![0; if request.target() == "/v1/big" { 40 << 20 } else { 1 }])
    });
    let (keyward, auth) = limited(&upstream, "header_timeout: 1s, keepalive: 1s, stall: 1s");
    let (mut mute, mut idle) =
        (Wire::connect(keyward.address), keyward.open("GET /extapi", &[&auth]));
    let mut uploader = keyward.open("POST /extapi", &[&auth, "Content-Length: 9"]);
    let mut claimer = keyward.open("POST /token/x", &["Content-Length: 9"]);
    let _never_reads = keyward.open("GET /extapi/big", &[&auth]);
    let http2 = Http2::connect(keyward.address, None).unwrap();

    let mut dripper = Wire::connect(keyward.address);
    dripper.send("GET /extapi HTTP/1.1\r\n");
    for _ in 0..10 {
        lag(200);
        dripper.send("a: b\r\n");
    }
    for wire in [&mut dripper, &mut uploader, &mut claimer] {
        wire.message().is_refusal(408, "request_timeout");
    }
    assert_eq!(idle.message().status(), 200);
    assert!(idle.head().is_none() && idle.ends() && mute.ends());
    assert_eq!(keyward.logged("path", "/extapi/big")["code"], "request_timeout");
    eventually("the end of HTTP/2", || http2.is_closed());
}

#[test]
fn bodies_past_their_limit_are_refused() {
    let upstream = Upstream::ok();
    let (keyward, auth) = limited(&upstream, "max_body: 10, token_body: 10");
    let grant = keyward.grant(&["--uses", "1"]);
    for line in ["POST /extapi/x".into(), format!("POST /token/{}", grant.secret)] {
        let before = upstream.seen().len();
        keyward
            .open(&line, &[&auth, "Content-Length: 11"])
            .message()
            .is_refusal(413, "body_too_large");
        upstream.saw(before);
        let mut wire = keyward.open(&line, &[&auth, "Transfer-Encoding: chunked"]);
        wire.send_chunk("123456")
            .send_chunk("789012")
            .send_chunk("")
            .message()
            .is_refusal(413, "body_too_large");
        assert_eq!(send(keyward.address, &line, &[&auth], b"1234567890").status(), 200);
    }
    assert_eq!(upstream.seen().iter().filter(|request| request.whole).count(), 1);
}

#[test]
fn past_the_connection_limit_clients_hear_503_and_the_admin_listener_still_answers() {
    let upstream = Upstream::start(answer_streams);
    let (keyward, auth) = limited(&upstream, "connections: 3");
    eventually("no connection", || keyward.metric("connections") == 0.0);
    let held: Vec<_> = (0..3).map(|_| keyward.open_events(&auth)).collect();
    assert_eq!(
        keyward
            .send("GET /extapi", &[&auth])
            .is_refusal(503, "too_many_connections")
            .header("retry-after"),
        Some("1")
    );
    assert!(keyward.metric("connections") >= 3.0);
    drop(held);
    eventually("room", || keyward.status(&auth) == 200);
}

#[test]
fn a_thousand_stalled_clients_do_not_stop_a_healthy_one() {
    use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
    let (_, most) = getrlimit(RLIMIT_NOFILE).unwrap();
    setrlimit(RLIMIT_NOFILE, most, most).unwrap();
    let upstream = Upstream::ok();
    let (keyward, auth) = limited(&upstream, "header_timeout: 1h");
    let mut stalled: Vec<_> = (0..1000).map(|_| Wire::connect(keyward.address)).collect();
    stalled.iter_mut().for_each(|wire| _ = wire.send("GET /extapi HTTP/1.1\r\nHos"));
    eventually("all accepted", || keyward.metric("connections") >= 1000.0);
    assert_eq!(keyward.status(&auth), 200);
}

#[test]
fn floods_of_failures_and_claims_never_lock_out_a_good_token() {
    let upstream = Upstream::ok();
    let (keyward, auth) = limited(&upstream, "failure_rate: 3/hour, issue_rate: 2/hour");
    let bad = format!("auth-token: {UNKNOWN_TOKEN}");
    assert_eq!([(); 4].map(|()| keyward.status(&bad)), [401, 401, 401, 429]);
    assert!(
        keyward
            .send("POST /token/guess", &[])
            .is_refusal(429, "too_many_failures")
            .header("retry-after")
            .is_some()
    );

    let grant = keyward.grant(&[]);
    let claimed = [keyward.claim(&grant), keyward.claim(&grant)];
    keyward.post_to(&grant).is_refusal(429, "issue_rate_limited");
    let issued = format!("auth-token: {}", keyward.ok(&["token", "issue", &grant.id]).trim());
    for good in [&auth, &claimed[0], &claimed[1], &issued] {
        assert_eq!(keyward.status(good), 200);
    }
}
