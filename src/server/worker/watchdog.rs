//! Ending the work on a connection or a stream when its `Watch` says so.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::{Duration, Instant};

use tokio::sync::watch::Receiver;
use tokio::task::unconstrained;
use tokio::time::sleep_until;

use super::Lifecycle;
use super::threads::Thread;
use crate::downstream::progress::Phase;
use crate::downstream::watch::{TICK, Watch};
use crate::message::stream::poll_once;

/// While draining, a connection is closed once it has been idle this long. A busy client sends
/// its next request sooner, and is moved with `Connection: close` instead of losing it.
pub const DRAIN_IDLE: Duration = Duration::from_secs(1);

/// Runs `work` until it ends, or until the watch says that it must.
pub async fn watched<T>(
    thread: &Thread,
    watch: &Watch,
    work: impl Future<Output = T>,
) -> Option<T> {
    tokio::select! {
        biased;
        done = work => Some(done),
        () = watchdog(thread, watch) => None,
    }
}

async fn watchdog(thread: &Thread, watch: &Watch) {
    let mut lifecycle = thread.lifecycle.clone();
    loop {
        let now = Instant::now();
        let Some(mut next) = watch.check(thread.app, now) else { return };
        let progress = *watch.progress();
        let phase = progress.phase();
        if progress.aborted().is_some() {
            tokio::task::yield_now().await;
        }
        // A busy connection keeps one timer running over many requests.
        if !progress.is_between_requests() || phase == Phase::Idle && now < progress.since() + TICK
        {
            sleep_quietly(next.min(now + TICK)).await;
            continue;
        }
        // A drain closes idle connections, but waits for a fresh one until a stop: clients retry a
        // request that fails on a reused connection, and not a connection's first.
        let spared = if phase == Phase::Fresh { Lifecycle::Draining } else { Lifecycle::Serving };
        if *lifecycle.borrow_and_update() > spared || watch.connection.over_limit {
            next = next.min(progress.since() + DRAIN_IDLE);
            if next <= now {
                return;
            }
        }
        rest(watch, phase, next, &mut lifecycle).await;
    }
}

/// Sleeps in a task that is polled often. The timer is asked only at first and when it has fired,
/// which is enough because a task's waker never changes.
async fn sleep_quietly(until: Instant) {
    let mut sleep = pin!(sleep_until(until.into()));
    let mut is_set = false;
    poll_fn(|cx| match std::mem::replace(&mut is_set, true) && !sleep.is_elapsed() {
        true => Poll::Pending,
        // The runtime's budget could otherwise end the poll before it has set the timer.
        false => poll_once(unconstrained(sleep.as_mut()), cx),
    })
    .await;
}

/// Sleeps until `until`, a change of stage, or the start of a request.
async fn rest(watch: &Watch, phase: Phase, until: Instant, lifecycle: &mut Receiver<Lifecycle>) {
    let mut sleep = pin!(sleep_until(until.into()));
    let mut changed = pin!(lifecycle.changed());
    // The phase needs no waker: it changes only while this very task runs.
    poll_fn(|cx| {
        let woken = watch.progress().phase() != phase
            || sleep.as_mut().poll(cx).is_ready()
            || changed.as_mut().poll(cx).is_ready();
        if woken { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}
