//! Finding the upstream, reusing connections to it, and when a request is sent again.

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

/// Answers the first request, and closes on reading the second.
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
