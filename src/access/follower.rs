//! The follower: a thread that keeps the mirror (this worker's in-memory copy of the store) up to
//! date. It does so by reading the feed, which is the store's log of changes.
//!
//! The follower polls the feed at a fixed interval, and also reads it immediately on request. Only
//! one read runs at a time, however many callers are waiting. Each caller is answered by a read
//! that began after its request.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use tokio::sync::oneshot;

use super::mirror::Mirror;
use crate::clock::Millis;
use crate::message::refusal::Refusal;
use crate::process::vital;
use crate::store::{Cursor, Feed, Store};
use crate::telemetry::metrics::METRICS;
use crate::{clock, store};

/// The interval between reads of the store's log of changes. A revocation must take effect within
/// 250 ms, and this interval leaves most of that time for the read itself.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// How long the thread pauses after a caller has requested a read and the read has found no
/// changes. Every request with an unknown token triggers such a read, so this pause limits the load
/// that invalid tokens put on the store.
const EMPTY_READ_PAUSE: Duration = Duration::from_micros(500);

/// The longest time that a caller waits for the follower to read the store's latest changes.
const MAX_WAIT: Duration = Duration::from_secs(2);

#[derive(Default)]
struct FollowerStatus {
    /// When the last complete read of the store's changes began, on the monotonic clock. The mirror
    /// has every change that was made before this time.
    synced_at: AtomicU64,
    /// Whether the last read failed.
    failing: AtomicBool,
}

/// The handle to the follower's thread.
pub struct Follower {
    /// Requests a read. The thread replies on the enclosed channel when the read has succeeded.
    read_requests: Sender<oneshot::Sender<()>>,
    status: Arc<FollowerStatus>,
}

struct FeedReader {
    store: Box<dyn Store>,
    mirror: Arc<Mirror>,
    status: Arc<FollowerStatus>,
    /// How far the feed (the store's log of changes) has been read. It is `None` if the mirror must
    /// first be loaded from a snapshot of the whole store.
    cursor: Option<Cursor>,
}

impl Follower {
    /// Loads the mirror, and then starts the thread.
    pub fn start(
        store: Box<dyn Store>,
        mirror: Arc<Mirror>,
    ) -> crate::process::failure::Result<Self> {
        let status = Arc::<FollowerStatus>::default();
        let mut reader = FeedReader { store, mirror, status: status.clone(), cursor: None };
        reader.sync()?;
        let (read_requests, requests) = mpsc::channel();
        vital::thread("store-follow", move || reader.run(&requests))?;
        Ok(Self { read_requests, status })
    }

    /// Waits until the mirror has every write that the store acknowledged before this call. Fails
    /// immediately if the last read failed.
    pub async fn catch_up(&self) -> Result<(), Refusal> {
        if self.is_failing() { Err(Refusal::STORE_DOWN) } else { self.read_now().await }
    }

    /// Like `catch_up`, but tries even if the last read failed. Use it right after another request
    /// to the store has succeeded, which shows that the store is reachable.
    pub async fn read_now(&self) -> Result<(), Refusal> {
        let (reply, done) = oneshot::channel();
        self.read_requests.send(reply).map_err(|_| Refusal::STORE_DOWN)?;
        tokio::time::timeout(MAX_WAIT, done)
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or(Refusal::STORE_DOWN)
    }

    pub fn is_failing(&self) -> bool {
        self.status.failing.load(Relaxed)
    }

    /// Returns how far the mirror may be behind the store. `now` is on the monotonic clock.
    pub fn lag(&self, now: Millis) -> Millis {
        now.saturating_sub(self.status.synced_at.load(Relaxed))
    }
}

/// Marks the mirror as out of date at once if the follower's thread ends. Known tokens normally
/// keep working for `store_grace` after the last read, but a mirror without this thread would miss
/// all later revocations.
impl Drop for FeedReader {
    fn drop(&mut self) {
        self.status.failing.store(true, Relaxed);
        self.status.synced_at.store(0, Relaxed);
    }
}

impl FeedReader {
    fn run(mut self, requests: &Receiver<oneshot::Sender<()>>) {
        loop {
            let first = match requests.recv_timeout(POLL_INTERVAL) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.ok(),
            };
            let waiting: Vec<_> = first.into_iter().chain(requests.try_iter()).collect();
            let result = self.sync();
            match (self.status.failing.swap(result.is_err(), Relaxed), &result) {
                (false, Err(error)) => log::error!("cannot read changes: {error}"),
                (true, Ok(_)) => log::info!("the store is back, and this process has caught up"),
                _ => {}
            }
            // After a failure the reply channels are dropped, which the callers treat as an error.
            if let Ok(changes) = result {
                let found_nothing = changes == 0 && !waiting.is_empty();
                waiting.into_iter().for_each(|reply| _ = reply.send(()));
                if found_nothing {
                    std::thread::sleep(EMPTY_READ_PAUSE);
                }
            }
        }
    }

    /// Applies all new entries of the feed (the store's log of changes) to the mirror, and returns
    /// how many there were. If the feed no longer contains the cursor's position, the mirror is
    /// first loaded again from a snapshot.
    fn sync(&mut self) -> store::Result<usize> {
        let mut count = 0;
        loop {
            let cursor = match &self.cursor {
                Some(cursor) => cursor,
                None => self.cursor.insert(self.mirror.load(&mut *self.store)?),
            };
            let started = clock::monotonic();
            let Feed::Changes { changes, cursor, more } = self.store.changes(cursor)? else {
                log::warn!(
                    "loading the whole store again: it was emptied, rolled back or replaced, or \
                     its change feed was trimmed before this process had read it"
                );
                METRICS.store_resyncs.inc();
                self.cursor = None;
                continue;
            };
            count += changes.len();
            changes.into_iter().for_each(|change| self.mirror.apply(change));
            self.cursor = Some(cursor);
            if !more {
                self.mirror.mark_complete();
                self.status.synced_at.store(started, Relaxed);
                return Ok(count);
            }
        }
    }
}
