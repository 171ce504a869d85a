//! What happens to a metered call when its client disconnects.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use crate::harness::*;
use crate::meters::{answer_completions, completion};

/// An upstream that starts a stream and then stays silent. It counts the calls that were cancelled.
fn thinking_upstream() -> (Upstream, Arc<AtomicUsize>) {
    let cancelled = Arc::new(AtomicUsize::new(0));
    let counter = cancelled.clone();
    let upstream = Upstream::start(move |_, wire| {
        wire.begin_stream("text/event-stream").send_chunk(": thinking\n\n");
        counter.fetch_add(wire.ends().into(), SeqCst);
    });
    (upstream, cancelled)
}

/// Starts a streamed call, and hangs up when its response begins. Returns the status.
fn hang_up(keyward: &Keyward, auth: &str, pause: u64) -> u16 {
    let body = json!({"stream": true, "max_tokens": 200, "pause": pause});
    Wire::connect(keyward.address).send(completion(auth, &body)).head().unwrap().status()
}

#[test]
fn a_hang_up_cancels_the_upstream_and_repeated_ones_use_up_the_budget() {
    let (upstream, cancelled) = thinking_upstream();
    let (keyward, _) = Keyward::before(&upstream, "meter: openai");
    let auth = keyward.auth(&["--budget", "400/day"]);
    assert_eq!([0; 3].map(|_| hang_up(&keyward, &auth, 0)), [200, 200, 429]);
    eventually("both cancellations", || cancelled.load(SeqCst) == 2);
    assert_eq!(keyward.logged("code", "client_closed")["estimated"], true);
}

#[test]
fn usage_that_arrives_in_the_grace_period_is_charged_exactly() {
    let upstream = Upstream::start(answer_completions);
    let (keyward, auth) = Keyward::before(&upstream, "meter: openai");
    hang_up(&keyward, &auth, 200);
    assert_eq!(keyward.logged("code", "client_closed")["units"], 23);
}

#[test]
fn a_revocation_ends_a_call_that_is_being_finished() {
    let (upstream, cancelled) = thinking_upstream();
    let (keyward, auth) = Keyward::before(&upstream, "meter: openai, on_hangup: finish");
    hang_up(&keyward, &auth, 0);
    pause(2500);
    assert_eq!(cancelled.load(SeqCst), 0);
    keyward.ok(&["grant", "revoke", "acme"]);
    eventually("the cancellation", || cancelled.load(SeqCst) == 1);
}
