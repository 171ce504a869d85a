//! Tests of the worker's performance optimisations.

use std::io::Write;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::harness::*;

#[test]
fn a_burst_is_let_in_without_waiting_for_any_reply() {
    // The burst is larger than the largest batch of requests that one thread admits at once.
    const BURST: usize = 300;
    let all_arrived = Barrier::new(BURST);
    let upstream = Upstream::start(move |request, wire| {
        all_arrived.wait();
        wire.reply(200, &[], request.target());
    });
    let (keyward, auth) =
        Keyward::with_token(&format!("threads: 1\n{}", route(&upstream.url(), "")));
    let clients: Vec<_> =
        (0..BURST).map(|n| keyward.open(&format!("GET /extapi/{n}"), &[&auth])).collect();
    for (n, mut client) in clients.into_iter().enumerate() {
        assert_eq!(client.message().text(), format!("/v1/{n}"));
    }
}

#[test]
fn a_worker_has_no_huge_pages() {
    let keyward = Keyward::start(&route("http://127.0.0.1:1", ""));
    let status = std::fs::read_to_string(format!("/proc/{}/status", keyward.workers()[0]));
    assert_has(&status.unwrap(), "THP_enabled:\t0");
}

#[test]
fn beside_an_endless_fast_download_others_are_served_and_its_revocation_ends_it() {
    let upstream = Upstream::start(|request, wire| {
        if request.target() != "/v1/endless" {
            return answer_ok(request, wire);
        }
        wire.send("HTTP/1.1 200 OK\r\nContent-Length: 40000000000\r\n\r\n");
        while wire.tcp().write_all(&[b'.'; 1 << 16]).is_ok() {}
    });
    let (keyward, auth) =
        Keyward::with_token(&format!("threads: 1\n{}", route(&upstream.url(), "")));
    let mut download = keyward.open("GET /extapi/endless", &[&auth]);
    let received = AtomicU64::new(0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while download.bytes(1 << 20).is_some() {
                received.fetch_add(1, Relaxed);
            }
        });
        eventually("the download", || received.load(Relaxed) > 10);
        assert_eq!(
            [keyward.status(&auth), keyward.send("DELETE /token", &[&auth]).status()],
            [200, 204]
        );
    });
    assert_eq!(keyward.logged("path", "/extapi/endless")["code"], "invalid_token");
}
