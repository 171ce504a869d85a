//! What the worker does for speed.

use std::sync::Barrier;

use crate::harness::*;

#[test]
fn a_burst_is_let_in_without_waiting_for_any_reply() {
    // More than the largest batch of one thread.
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
fn the_allocator_keeps_huge_pages_whole_unless_the_operator_says_otherwise() {
    for (given, wanted) in [(None, "2"), (Some("0"), "0")] {
        let mut keyward = Keyward::prepare(&route("http://localhost", ""));
        let mut command = keyward.command(&["run"]);
        command.env("MIMALLOC_VERBOSE", "1").env_remove("MIMALLOC_ALLOW_THP");
        command.envs(given.map(|value| ("MIMALLOC_ALLOW_THP", value)));
        keyward.launch(command);
        // Each process lists its settings as it starts, the worker last.
        let log = keyward.read("error.log");
        let (_, setting) = log.rsplit_once("option 'allow_thp': ").unwrap();
        assert_eq!(setting.split_whitespace().next(), Some(wanted), "{log}");
    }
}
