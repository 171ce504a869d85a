//! The thread that keeps the mirror up with the store's feed.
//!
//! The follower reads at a steady pace, and at once when asked. However many requests ask together, there is
//! one read at a time, and each is answered by a read that began after it asked.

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

/// Leaves most of the 250 ms in which a revocation must take hold for the read itself.
const POLL: Duration = Duration::from_millis(100);

/// The pause after a requested read that found nothing. It caps what bad tokens cost the store.
const PAUSE: Duration = Duration::from_micros(500);

const MAX_WAIT: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Status {
    /// When the last read that reached the end of the feed began.
    synced_at: AtomicU64,
    failing: AtomicBool,
}

pub struct Follower {
    asks: Sender<oneshot::Sender<()>>,
    status: Arc<Status>,
}

struct Reader {
    store: Box<dyn Store>,
    mirror: Arc<Mirror>,
    status: Arc<Status>,
    cursor: Option<Cursor>,
}

impl Follower {
    /// Returns once the mirror is loaded.
    pub fn start(
        store: Box<dyn Store>,
        mirror: Arc<Mirror>,
    ) -> crate::process::failure::Result<Self> {
        let status = Arc::<Status>::default();
        let mut reader = Reader { store, mirror, status: status.clone(), cursor: None };
        reader.sync()?;
        let (asks, asked) = mpsc::channel();
        vital::thread("store-follow", move || reader.run(&asked))?;
        Ok(Self { asks, status })
    }

    /// Waits until the mirror holds everything that the store had acknowledged by now.
    pub async fn catch_up(&self) -> Result<(), Refusal> {
        if self.is_failing() { Err(Refusal::STORE_DOWN) } else { self.read_now().await }
    }

    /// Like `catch_up`, for a caller that has just heard from the store.
    pub async fn read_now(&self) -> Result<(), Refusal> {
        let (ask, done) = oneshot::channel();
        self.asks.send(ask).map_err(|_| Refusal::STORE_DOWN)?;
        tokio::time::timeout(MAX_WAIT, done)
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or(Refusal::STORE_DOWN)
    }

    pub fn is_failing(&self) -> bool {
        self.status.failing.load(Relaxed)
    }

    /// How old the mirror may be. `now` is on the monotonic clock.
    pub fn lag(&self, now: Millis) -> Millis {
        now.saturating_sub(self.status.synced_at.load(Relaxed))
    }
}

/// With no reader the mirror would miss revocations, so it has no grace then.
impl Drop for Reader {
    fn drop(&mut self) {
        self.status.failing.store(true, Relaxed);
        self.status.synced_at.store(0, Relaxed);
    }
}

impl Reader {
    fn run(mut self, asked: &Receiver<oneshot::Sender<()>>) {
        loop {
            let first = match asked.recv_timeout(POLL) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.ok(),
            };
            let waiting: Vec<_> = first.into_iter().chain(asked.try_iter()).collect();
            let result = self.sync();
            match (self.status.failing.swap(result.is_err(), Relaxed), &result) {
                (false, Err(error)) => log::error!("cannot read changes: {error}"),
                (true, Ok(_)) => log::info!("the store is back, and this process has caught up"),
                _ => {}
            }
            // On a failure the senders are dropped, which is the answer.
            if let Ok(changes) = result {
                let in_vain = changes == 0 && !waiting.is_empty();
                waiting.into_iter().for_each(|ask| _ = ask.send(()));
                if in_vain {
                    std::thread::sleep(PAUSE);
                }
            }
        }
    }

    /// Reads to the end of the feed. Returns the number of changes.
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
                    "the store's history does not continue this process's: it was emptied, rolled back or \
                     replaced, or the feed was trimmed meanwhile; loading it afresh"
                );
                METRICS.store_resyncs.inc();
                self.cursor = None;
                continue;
            };
            count += changes.len();
            changes.into_iter().for_each(|change| self.mirror.apply(change));
            self.cursor = Some(cursor);
            if !more {
                self.mirror.mark_whole();
                self.status.synced_at.store(started, Relaxed);
                return Ok(count);
            }
        }
    }
}
