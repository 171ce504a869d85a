//! Shares the `Progress` of one connection or HTTP/2 stream between its socket, its request and its
//! watchdog.
//!
//! The socket and the request report events. The watchdog calls `Watch::check` periodically, which
//! ends a request that has timed out or whose token is no longer valid.

use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::connection::Connection;
use super::progress::{Event, Phase, Progress, Side};
use crate::app::App;
use crate::message::refusal::Refusal;

/// How often the watchdog checks a request in progress for a timeout or a revoked token. A worker
/// learns of a revocation from the store within 250 ms, so a revoked stream ends within a second.
pub const TICK: Duration = Duration::from_millis(400);

tokio::task_local! {
    /// The `Watch` (shared progress state) of the request that the current task is serving.
    /// Keyward's implementations of Pingora's `ProxyHttp` hooks read it from here.
    pub static WATCH: Arc<Watch>;
}

pub struct Watch {
    pub connection: Arc<Connection>,
    progress: Mutex<Progress>,
    /// For an HTTP/2 connection, the `Watch` of each of its streams. A stream's `Watch` stays alive
    /// while any part of its response is unsent.
    streams: Mutex<Vec<Weak<Watch>>>,
}

/// A chunk whose write counts as pending until the chunk is dropped.
struct InFlight(Bytes, Side, Arc<Watch>);

impl AsRef<[u8]> for InFlight {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.2.report(Event::WriteEnded(self.1));
    }
}

impl Watch {
    pub fn new(connection: Arc<Connection>, phase: Phase) -> Arc<Self> {
        Arc::new(Self {
            connection,
            progress: Progress::new(phase, Instant::now()).into(),
            streams: Mutex::default(),
        })
    }

    /// Creates the watch for a new stream of this HTTP/2 connection.
    pub fn new_stream(&self) -> Arc<Self> {
        self.report(Event::Received);
        let watch = Self::new(self.connection.clone(), Phase::Local);
        let mut streams = self.streams.lock();
        if streams.len() == streams.capacity() {
            streams.retain(|stream| stream.strong_count() > 0);
        }
        streams.push(Arc::downgrade(&watch));
        watch
    }

    /// Whether any stream of this HTTP/2 connection still has response bytes to send, and has not
    /// timed out or been aborted.
    pub fn is_sending(&self, app: &App, now: Instant) -> bool {
        let mut streams = self.streams.lock();
        streams.retain(|stream| stream.strong_count() > 0);
        streams.iter().filter_map(Weak::upgrade).any(|stream| stream.check(app, now).is_some())
    }

    pub fn report(&self, event: Event) {
        self.progress.lock().record(event, Instant::now);
    }

    /// Locks and returns the progress. `report` blocks until the returned guard is dropped.
    pub fn progress(&self) -> impl Deref<Target = Progress> {
        self.progress.lock()
    }

    /// Wraps `chunk` so that a write to `side` counts as pending until the chunk is dropped.
    pub fn track(self: &Arc<Self>, chunk: Bytes, side: Side) -> Bytes {
        self.report(Event::WriteStarted(side));
        Bytes::from_owner(InFlight(chunk, side, self.clone()))
    }

    /// Tells this connection to close, to make room for a new one, if it and all its streams are
    /// only waiting for the client. Returns whether the connection was told to close.
    pub fn evict_if_waiting(&self, grace: Duration, now: Instant) -> bool {
        let streams: Vec<_> = self.streams.lock().iter().filter_map(Weak::upgrade).collect();
        let watches = [self].into_iter().chain(streams.iter().map(Arc::as_ref));
        let mut all: Vec<_> = watches.map(|watch| watch.progress.lock()).collect();
        if !all.iter().all(|progress| progress.waits_for_client(grace, now)) {
            return false;
        }
        all.iter_mut()
            .for_each(|progress| progress.record(Event::Aborted(Refusal::OVERLOADED), || now));
        self.connection.eviction.announce();
        true
    }

    /// Aborts the request if its token is no longer valid, its deadline has passed or the drain
    /// time is over. Returns when to check again, or `None` if the request must be dropped now.
    pub fn check(&self, app: &App, now: Instant) -> Option<Instant> {
        let mut progress = self.progress.lock();
        if progress.aborted().is_some() {
            return None;
        }
        let deadline = progress.deadline(&app.config.limits);
        let revoked = progress.token().and_then(|token| app.gate.recheck(&token).err());
        let late = deadline.filter(|deadline| deadline.at <= now).map(|deadline| deadline.refusal);
        let drained = app.out_of_time.load(Relaxed).then_some(Refusal::DRAIN_TIMEOUT);
        if let Some(refusal) = revoked.or(late).or(drained) {
            progress.record(Event::Aborted(refusal), || now);
            // A forwarded request that has no response yet is kept for one more `TICK`. That gives
            // it time to notice the abort and send the refusal to the client.
            let can_send_refusal =
                !progress.has_responded() && progress.phase() == Phase::Forwarding;
            return can_send_refusal.then_some(now + TICK);
        }
        Some(match deadline {
            Some(deadline) if progress.is_between_requests() => deadline.at,
            Some(deadline) => deadline.at.min(now + TICK),
            None => now + TICK,
        })
    }
}
