//! The `Progress` of one connection or stream, shared by its socket, its request and its watchdog.
//!
//! The first two report events. The watchdog asks now and then whether the work may go on, which
//! is also how a request ends when its token does.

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

/// How often a request in progress is looked at. With the feed's 250 ms, this ends a revoked
/// stream within a second.
pub const TICK: Duration = Duration::from_millis(400);

tokio::task_local! {
    /// How the hooks find the watch of the request that they are running for.
    pub static WATCH: Arc<Watch>;
}

pub struct Watch {
    pub connection: Arc<Connection>,
    progress: Mutex<Progress>,
    /// The streams of an HTTP/2 connection, for as long as any of their response is unsent.
    streams: Mutex<Vec<Weak<Watch>>>,
}

/// A chunk that counts as being written until it is dropped.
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

    /// The watch for a new stream of this HTTP/2 connection.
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

    /// Whether a stream of this HTTP/2 connection still has part of its response to send, and may
    /// go on waiting for that.
    pub fn is_sending(&self, app: &App, now: Instant) -> bool {
        let mut streams = self.streams.lock();
        streams.retain(|stream| stream.strong_count() > 0);
        streams.iter().filter_map(Weak::upgrade).any(|stream| stream.check(app, now).is_some())
    }

    pub fn report(&self, event: Event) {
        self.progress.lock().record(event, Instant::now);
    }

    /// Nothing can be reported while this is held.
    pub fn progress(&self) -> impl Deref<Target = Progress> {
        self.progress.lock()
    }

    /// Returns `chunk`, and reports the wait for `side` to read it.
    pub fn track(self: &Arc<Self>, chunk: Bytes, side: Side) -> Bytes {
        self.report(Event::WriteStarted(side));
        Bytes::from_owner(InFlight(chunk, side, self.clone()))
    }

    /// Ends this connection if it only waits for its client, and returns whether it did.
    pub fn evict_if_waiting(&self, grace: Duration, now: Instant) -> bool {
        let streams: Vec<_> = self.streams.lock().iter().filter_map(Weak::upgrade).collect();
        let watches = [self].into_iter().chain(streams.iter().map(Arc::as_ref));
        let mut all: Vec<_> = watches.map(|watch| watch.progress.lock()).collect();
        if !all.iter().all(|progress| progress.waits_for_client(grace, now)) {
            return false;
        }
        all.iter_mut().for_each(|one| one.record(Event::Aborted(Refusal::OVERLOADED), || now));
        self.connection.eviction.announce();
        true
    }

    /// When to look again; `None` if the request must be dropped now.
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
            // A forwarded request sees this itself, and tells its client why while it still can.
            let can_tell = !progress.has_responded() && progress.phase() == Phase::Forwarding;
            return can_tell.then_some(now + TICK);
        }
        Some(match deadline {
            Some(deadline) if progress.is_between_requests() => deadline.at,
            Some(deadline) => deadline.at.min(now + TICK),
            None => now + TICK,
        })
    }
}
