//! Cancels the work on a connection when the connection's `Watch` says so, for example after a
//! timeout or a revocation. It also cancels the work of a connection that is idle during a drain.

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

/// During a drain, a connection is closed once it has been idle for this long.
///
/// A busy client sends its next request before this time has passed. The response then carries
/// `Connection: close`, so the client moves to a new connection without losing a request.
pub const DRAIN_IDLE: Duration = Duration::from_secs(1);

/// Runs `work` to completion, or returns `None` if the watchdog cancels it first.
pub async fn with_watchdog<T>(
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

/// Checks `watch` repeatedly, and returns when the connection's work must be cancelled.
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
        // While the connection is busy or has only just become idle, sleep for up to one `TICK`,
        // the watchdog's regular interval. One timer then spans many requests, and need not be
        // reset for each request.
        if !progress.is_between_requests() || phase == Phase::Idle && now < progress.since() + TICK
        {
            sleep_cheaply(next.min(now + TICK)).await;
            continue;
        }
        // A drain closes idle connections. A fresh connection, which has not sent a request yet, is
        // closed only when the service is stopping. The reason is that clients retry a request that
        // fails on a reused connection, but do not retry the first request of a connection.
        let last_open_stage =
            if phase == Phase::Fresh { Lifecycle::Draining } else { Lifecycle::Serving };
        if *lifecycle.borrow_and_update() > last_open_stage || watch.connection.over_limit {
            next = next.min(progress.since() + DRAIN_IDLE);
            if next <= now {
                return;
            }
        }
        sleep_while_idle(watch, phase, next, &mut lifecycle).await;
    }
}

/// Sleeps until `until`, at a low cost in a task that is polled often.
///
/// The timer is polled only once to register the waker, and again after it has fired. That is
/// enough, because a task's waker never changes.
async fn sleep_cheaply(until: Instant) {
    let mut sleep = pin!(sleep_until(until.into()));
    let mut is_set = false;
    poll_fn(|cx| match std::mem::replace(&mut is_set, true) && !sleep.is_elapsed() {
        true => Poll::Pending,
        // Without `unconstrained`, tokio's cooperative budget could end the poll before the timer
        // is registered.
        false => poll_once(unconstrained(sleep.as_mut()), cx),
    })
    .await;
}

/// Sleeps until the time `until`, until the worker's lifecycle changes, or until the connection
/// leaves `phase` because a request starts.
async fn sleep_while_idle(
    watch: &Watch,
    phase: Phase,
    until: Instant,
    lifecycle: &mut Receiver<Lifecycle>,
) {
    let mut sleep = pin!(sleep_until(until.into()));
    let mut changed = pin!(lifecycle.changed());
    // A change of phase needs no waker, because the phase changes only while this task is running.
    poll_fn(|cx| {
        let woken = watch.progress().phase() != phase
            || sleep.as_mut().poll(cx).is_ready()
            || changed.as_mut().poll(cx).is_ready();
        if woken { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}
