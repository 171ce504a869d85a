//! Tests of upstream address lookup, connection reuse and retries.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::harness::*;

fn named(last_byte: u8, port: u16, name: &'static str) -> Upstream {
    Upstream::at(([127, 0, 0, last_byte], port).into(), move |_, wire| wire.reply(200, &[], name))
}

#[test]
fn a_name_is_followed_when_it_moves_and_kept_when_dns_fails() {
    let port = free_address().port();
    let _upstreams = (named(3, port, "old"), named(4, port, "new"));
    let dns = Dns::start(&[]);
    let (keyward, auth) = Keyward::with_token(&format!(
        "resolvers: {}\n{}",
        dns.address,
        route(&format!("http://api.test:{port}"), "")
    ));
    let answer = || keyward.send("GET /extapi", &[&auth]);
    answer().is_refusal(502, "upstream_unresolved");

    // Nothing listens on the first address.
    dns.set(&[[127, 0, 0, 2], [127, 0, 0, 3]]);
    eventually("an address", || !answer().text().contains("upstream_unresolved"));
    assert_eq!(keyward.send("POST /extapi", &[&auth]).text(), "old");
    dns.set(&[[127, 0, 0, 4]]);
    eventually("the move", || answer().text() == "new");
    dns.set(&[]);
    for _ in 0..8 {
        pause(300);
        assert_eq!(answer().text(), "new");
    }
}

/// Starts an upstream that closes the connection instead of answering its second request.
fn closes_on_the_second() -> Upstream {
    let count = AtomicUsize::new(0);
    Upstream::start(move |request, wire| {
        if count.fetch_add(1, SeqCst) == 1 { wire.close() } else { answer_ok(request, wire) }
    })
}

#[test]
fn only_a_safe_request_is_sent_again_when_a_pooled_connection_closes() {
    for (line, status, sent) in [
        ("GET /extapi", 200, 3),
        ("POST /extapi", 502, 2),
        ("PUT /extapi", 502, 2),
        ("DELETE /extapi", 502, 2),
        ("GET /extapi?_method=DELETE", 502, 2),
    ] {
        let upstream = closes_on_the_second();
        let (keyward, auth) = Keyward::before(&upstream, "");
        let mut wire = keyward.open("GET /extapi/first", &[&auth]);
        wire.message();
        assert_eq!(wire.send(request(line, &[&auth], b"{}")).message().status(), status, "{line}");
        upstream.saw(sent);
        assert_eq!(upstream.last().text(), "{}");
    }
}

#[test]
fn failures_of_the_upstream_are_told_apart() {
    let upstream = Upstream::start(|request, wire| {
        wire.send(format!("nonsense {:?}\r\n\r\n", request.headers)).close()
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    keyward.send("GET /extapi/x", &[&auth]).is_refusal(502, "upstream_failed");
    upstream.saw(1);
    drop(upstream);
    keyward.send("GET /extapi/x", &[&auth]).is_refusal(502, "upstream_unreachable");

    let mute = Server::start(free_address(), drop);
    let (keyward, auth) = Keyward::with_token(&route(
        &format!("https://{}", mute.address),
        "timeouts: {connect: 300ms}",
    ));
    keyward.send("GET /extapi/x", &[&auth]).is_refusal(504, "upstream_connect_timeout");
}

#[test]
fn the_proxy_protocol_is_believed_only_whole_in_time_and_from_a_trusted_peer() {
    let upstream = Upstream::ok();
    let listen = "listen: {address: $LISTEN, proxy_protocol: true}\nlimits: {header_timeout: 1s}\n";
    let config = format!("{listen}{}", route(&upstream.url(), "access: public"));
    assert_has(&Keyward::prepare(&config).fails(78, &["check"]), "trusted_proxies");
    let keyward = Keyward::start(&format!("trusted_proxies: 127.0.0.1\n{config}"));
    let get = request("GET /extapi/x", &["X-Forwarded-For: 6.6.6.6"], b"");
    let binary = |rest: &[u8]| [b"\r\n\r\n\0\r\nQUIT\n", rest].concat();
    let line = b"PROXY TCP6 2001:db8::1 ::1 5 443\r\n";
    for (header, client) in [
        (line.to_vec(), "2001:db8::1"),
        (
            binary(&[0x21, 0x11, 0, 16, 192, 0, 2, 7, 10, 0, 0, 1, 0, 5, 1, 187, 4, 0, 1, 0]),
            "192.0.2.7",
        ),
        (binary(&[0x20, 0, 0, 0]), "127.0.0.1"),
        (binary(&[0x20, 0x11, 0, 0]), "127.0.0.1"),
        (binary(&[0x20, 0x21, 0, 2, 9, 9]), "127.0.0.1"),
        (binary(&[0x20, 0xff, 0, 0]), "127.0.0.1"),
        (b"PROXY UNKNOWN\r\n".to_vec(), "127.0.0.1"),
    ] {
        for cut in [1, 7, header.len()] {
            let mut wire = Wire::connect(keyward.address);
            wire.send(&header[..cut]).wait_until_read();
            assert_eq!(wire.send([&header[cut..], &get].concat()).message().status(), 200);
            assert_eq!(upstream.last().header("x-forwarded-for"), Some(client));
        }
    }
    let long = format!("PROXY UNKNOWN {}\r\n", "x".repeat(200));
    for bad in [
        &get[..],
        b"PROXY TCP4 1.2.3\r\n",
        long.as_bytes(),
        &binary(&[0x21, 0x11, 255, 255]),
        b"PROXY TCP4",
    ] {
        assert!(Wire::connect(keyward.address).send(bad).head().is_none());
    }
    assert!(
        Wire::connect_from(2, keyward.address).send([&line[..], &get].concat()).head().is_none()
    );
    upstream.saw(21);
}

#[test]
fn a_silent_call_has_keep_alive_probes_on_both_sides() {
    let upstream = Upstream::start(answer_streams);
    let (keyward, auth) = Keyward::before(&upstream, "");
    let _call = keyward.open_events(&auth);
    // `/proc/net/tcp` shows a socket's timer as `kind:remaining`. Kind 02 is keep-alive, and the
    // remaining time is in hundredths of a second.
    let is_probed = |column: usize, port: u16| {
        std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(|line| {
            let fields: Vec<_> = line.split_whitespace().collect();
            let left = fields[5].strip_prefix("02:").map(|left| u32::from_str_radix(left, 16));
            fields[column].ends_with(&format!(":{port:04X}")) && matches!(left, Some(Ok(..24_000)))
        })
    };
    eventually("a probe for the client", || is_probed(1, keyward.address.port()));
    eventually("a probe for the upstream", || is_probed(2, upstream.address.port()));
}

#[test]
fn an_address_that_cannot_be_read_is_never_taken_for_the_trusted_proxys() {
    let upstream = Upstream::ok();
    let config = format!("trusted_proxies: [127.0.0.0/8]\n{}", route(&upstream.url(), ""));
    let (keyward, anywhere) = Keyward::with_token(&config);
    let inside = keyward.auth(&["--from", "0.0.0.0/0", "--from", "2001:db8::1"]);
    let status = |auth, hops: &str| {
        keyward.send("GET /extapi", &[auth, &format!("X-Forwarded-For: {hops}")]).status()
    };
    for hops in ["unknown", "", "127.0.0.2, _hidden", "a.test, 127.0.0.2", "127.1", "[2001:db8::2]"]
    {
        assert_eq!([status(&inside, hops), status(&anywhere, hops)], [403, 200], "{hops}");
    }
    for hops in
        ["[2001:db8::1]", "\"[2001:db8::1]:80\"", "2001:db8::1%eth0", "unknown, 192.0.2.1:5"]
    {
        assert_eq!(status(&inside, hops), 200, "{hops}");
    }
    keyward.configure(&format!("listen: {{address: $LISTEN, proxy_protocol: true}}\n{config}"));
    keyward.reload();
    let mut wire = Wire::connect(keyward.address);
    wire.send("PROXY UNKNOWN\r\n").send(request("GET /extapi", &[&inside], b""));
    wire.message().is_refusal(403, "address_not_allowed");
}
