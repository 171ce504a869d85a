//! Several upstreams on one route.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::harness::*;

fn balanced(upstreams: &str, more: &str) -> (Keyward, String) {
    Keyward::with_token(&route("LIST", more).replace("'LIST'", upstreams))
}

#[test]
fn turns_follow_the_weights_and_each_keeps_its_own_base() {
    let (heavy, light) = (Upstream::ok(), Upstream::ok());
    let (keyward, auth) =
        balanced(&format!("[{{url: '{}', weight: 3}}, '{}/other']", heavy.url(), light.url()), "");
    (0..40).for_each(|_| assert_eq!(keyward.status(&auth), 200));
    heavy.saw(30);
    light.saw(10);
    assert_eq!((heavy.last().target(), light.last().target()), ("/v1/x", "/v1/other/x"));
}

#[test]
fn stopping_one_of_two_under_load_fails_no_get() {
    let (first, second) = (Upstream::ok(), Upstream::ok());
    let (keyward, auth) =
        balanced(&format!("['{}', '{}']", first.url(), second.url()), "health: {cooldown: 500ms}");
    let (address, first) = (first.address, std::sync::Mutex::new(Some(first)));
    at_once(8, |client| {
        let mut wire = Wire::connect(keyward.address);
        for turn in 0..150 {
            if (client, turn) == (0, 50) {
                first.lock().unwrap().take();
            }
            assert_eq!(wire.send(request("GET /extapi/x", &[&auth], b"")).message().status(), 200);
        }
    });
    (0..4).for_each(|_| {
        assert_eq!(send(keyward.address, "POST /extapi/x", &[&auth], b"body").status(), 200)
    });
    assert_eq!(second.last().text(), "body");

    let back = Upstream::at(address, answer_ok);
    eventually("its return", || keyward.status(&auth) == 200 && !back.seen().is_empty());
}

#[test]
fn an_upstream_that_keeps_failing_is_taken_out() {
    let (broken, sound) = (Upstream::start(|_, wire| wire.close()), Upstream::ok());
    let (keyward, auth) = balanced(
        &format!("['{}', '{}']", broken.url(), sound.url()),
        "health: {failures: 2, cooldown: 1h}",
    );
    let statuses: Vec<_> =
        (0..10).map(|_| keyward.send("POST /extapi/x", &[&auth]).status()).collect();
    assert_eq!((count(&statuses, 502), count(&statuses, 200)), (2, 8));
}

#[test]
fn active_checks_take_an_upstream_out_and_bring_it_back() {
    let healthy = Arc::new(AtomicBool::new(false));
    let flag = healthy.clone();
    let moody = Upstream::start(move |_, wire| {
        wire.reply(if flag.load(SeqCst) { 200 } else { 503 }, &[], "moody")
    });
    let steady = Upstream::ok();
    let (keyward, auth) = balanced(
        &format!("['{}', '{}']", moody.url(), steady.url()),
        "health: {path: /ping, interval: 100ms}",
    );
    let up = format!("upstream_up{{route=\"extapi\",upstream=\"http://{}\"}}", moody.address);
    eventually("the failed check", || keyward.metric(&up) == 0.0);
    (0..6).for_each(|_| assert_eq!(keyward.send("GET /extapi", &[&auth]).text(), "ok"));
    assert_eq!(
        (moody.last().target(), moody.last().header("authorization")),
        ("/ping", Some(&*format!("Basic {BASIC}")))
    );
    healthy.store(true, SeqCst);
    eventually("its return", || keyward.send("GET /extapi", &[&auth]).text() == "moody");
}

#[test]
fn a_connection_is_not_reused_past_the_upstreams_keep_alive_hint() {
    // This server closes a connection that is reused too late, without answering. That simulates an
    // idle timeout which races with a request.
    let (address, opened) = (free_address(), std::sync::Arc::new(AtomicUsize::new(0)));
    let counted = opened.clone();
    let _server = Server::start(address, move |tcp| {
        counted.fetch_add(1, Relaxed);
        let (mut wire, mut last) = (Wire::new(tcp), std::time::Instant::now());
        while wire.head().is_some() && last.elapsed().as_secs() < 3 {
            wire.reply(200, &["Keep-Alive: timeout=3"], "");
            last = std::time::Instant::now();
        }
        wire.close();
    });
    let (keyward, auth) =
        Keyward::with_token(&format!("threads: 1\n{}", route(&format!("http://{address}"), "")));
    for (wait, connections) in [(0, 1), (0, 1), (3200, 2)] {
        lag(wait);
        assert_eq!(keyward.send("POST /extapi", &[&auth]).status(), 200);
        assert_eq!(opened.load(Relaxed), connections);
    }
}
