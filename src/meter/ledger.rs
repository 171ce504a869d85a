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

use crate::clock::{self, Millis};
use crate::store::{Grain, Tally, Usage, Write, Writer};

const WRITE_EVERY: Duration = Duration::from_secs(2);

/// Rows in one write, which bounds the work of a Redis script.
const BATCH: usize = 500;

/// The key is the address of the grant's id in memory, which is cheaper to hash than the id, and the
/// route's id. The entry holds the grant's id, so that its address cannot be reused.
type Counts = HashMap<(usize, usize), (Arc<str>, Tally), RandomState>;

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

/// A request's totals so far.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub calls: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

/// What one request has already added to the ledger. A long request adds to it in every round.
#[derive(Clone, Copy)]
pub struct Counted {
    round: u64,
    traffic: Traffic,
}

impl Counted {
    pub fn new(ledger: Option<&Ledger>) -> Self {
        Self { round: ledger.map_or(0, Ledger::round), traffic: Traffic::default() }
    }

    /// Whether the ledger has been written to the store since the last call of this method.
    pub fn is_due(&mut self, ledger: &Ledger) -> bool {
        let round = ledger.round();
        std::mem::replace(&mut self.round, round) != round
    }

    /// Returns `tally` with the part of `total` that has not been counted yet.
    pub fn catch_up(&mut self, total: Traffic, tally: Tally) -> Tally {
        // A total can go down, because a request that is retried counts its body from the start.
        let more = |counted: &mut u64, total: u64| {
            let more = total.saturating_sub(*counted);
            *counted += more;
            more
        };
        Tally {
            calls: more(&mut self.traffic.calls, total.calls),
            bytes_in: more(&mut self.traffic.bytes_in, total.bytes_in),
            bytes_out: more(&mut self.traffic.bytes_out, total.bytes_out),
            ..tally
        }
    }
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

    pub fn add(&self, thread: usize, grant: &Arc<str>, route: usize, tally: &Tally) {
        let mut counts = self.shards[thread].0.lock();
        let entry = counts.entry((Arc::as_ptr(grant).addr(), route));
        entry.or_insert_with(|| (grant.clone(), Tally::default())).1.add(tally);
    }

    /// Changes with each write. A long request then adds what it has used so far.
    fn round(&self) -> u64 {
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
                let key = (Grain::Hour.start(time), grant.to_string(), route);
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
