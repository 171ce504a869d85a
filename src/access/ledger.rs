//! Usage on its way to the store: counted in memory by each thread, and written in batches.
//!
//! A batch has a number and is sent until the store confirms it, so each call is added exactly once.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::fast::RandomState;
use parking_lot::Mutex;

use super::mirror::LiveGrant;
use crate::clock::{self, Millis};
use crate::store::{Grain, Tally, Usage, Write, Writer};

const WRITE_EVERY: Duration = Duration::from_secs(2);

/// Rows in one write, which bounds the work of a Redis script.
const BATCH: usize = 500;

/// By the grant's address in memory, which the entry keeps from being reused, and the route's id.
type Counts = HashMap<(usize, usize), (Arc<LiveGrant>, Tally), RandomState>;

/// On a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<Counts>);

#[derive(Default)]
struct Outbox {
    batches: u64,
    /// Numbered, and so never changed again.
    unconfirmed: VecDeque<Write>,
    /// By hour, grant and route. While the store is away, this grows only with those.
    waiting: HashMap<(Millis, String, usize), Tally>,
}

pub struct Ledger {
    sender: String,
    routes: Vec<String>,
    shards: Vec<Shard>,
    round: AtomicU64,
    outbox: tokio::sync::Mutex<Outbox>,
}

impl Ledger {
    /// `routes` are names, by id.
    pub fn new(threads: usize, routes: Vec<String>) -> Self {
        Self {
            sender: hex::encode(rand::random::<[u8; 8]>()),
            routes,
            shards: (0..threads).map(|_| Shard::default()).collect(),
            round: 0.into(),
            outbox: <_>::default(),
        }
    }

    pub fn add(&self, thread: usize, grant: &Arc<LiveGrant>, route: usize, tally: &Tally) {
        let mut counts = self.shards[thread].0.lock();
        let entry = counts.entry((Arc::as_ptr(grant).addr(), route));
        entry.or_insert_with(|| (grant.clone(), Tally::default())).1.add(tally);
    }

    /// Changes with each write. A long request then adds what it has used so far.
    pub fn round(&self) -> u64 {
        self.round.load(Relaxed)
    }

    pub async fn keep_writing(&self, store: &Writer) {
        let every = clock::millis(WRITE_EVERY);
        loop {
            // In step with the clock, so that a round does not span two hours.
            tokio::time::sleep(Duration::from_millis(every - clock::now() % every)).await;
            self.write(store, clock::now() - every / 2).await;
        }
    }

    /// Writes all that has been counted, as of the hour of `time`. Returns whether the store has it.
    pub async fn write(&self, store: &Writer, time: Millis) -> bool {
        let mut outbox = self.outbox.lock().await;
        self.round.fetch_add(1, Relaxed);
        for shard in &self.shards {
            let counts = std::mem::take(&mut *shard.0.lock());
            for ((_, route), (grant, tally)) in counts {
                let key = (Grain::Hour.start(time), grant.id.to_string(), route);
                outbox.waiting.entry(key).or_default().add(&tally);
            }
        }
        loop {
            if outbox.unconfirmed.is_empty() {
                self.number_batches(&mut outbox);
            }
            let Some(batch) = outbox.unconfirmed.front() else { return true };
            if store.write(batch.clone()).await.is_err() {
                return false;
            }
            outbox.unconfirmed.pop_front();
        }
    }

    fn number_batches(&self, outbox: &mut Outbox) {
        let rows = std::mem::take(&mut outbox.waiting).into_iter().flat_map(
            |((hour, grant, route), tally)| {
                let route = &self.routes[route];
                Grain::ALL.map(|grain| Usage {
                    grain,
                    start: grain.start(hour),
                    grant: grant.clone(),
                    route: route.clone(),
                    tally,
                })
            },
        );
        for rows in rows.collect::<Vec<_>>().chunks(BATCH) {
            outbox.batches += 1;
            let sender = self.sender.clone();
            outbox.unconfirmed.push_back(Write::AddUsage {
                sender,
                number: outbox.batches,
                rows: rows.into(),
            });
        }
    }
}
