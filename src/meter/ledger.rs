//! The ledger: each thread counts usage in memory, and the counts are written to the store in
//! batches.
//!
//! Each batch has a sequence number, and is retried until the store confirms it. The store ignores
//! a number that it has already seen, so each call is added exactly once.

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

/// The most rows in one write. This bounds the time that one Redis script runs.
const MAX_BATCH_ROWS: usize = 500;

/// Usage by grant and route id. A grant is identified by the memory address of its id, which is
/// cheaper to hash than the id's text. The value keeps the id alive, so the address cannot be
/// reused.
type Counts = HashMap<(usize, usize), (Arc<str>, Tally), RandomState>;

/// One thread's counts. The alignment keeps two shards from sharing a cache line.
#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<Counts>);

/// Usage that has been collected from the shards, and that the store has not confirmed yet.
#[derive(Default)]
struct Outbox {
    /// The sequence number of the latest batch.
    batches: u64,
    /// The batches that have a sequence number. They must not change, because the store may already
    /// have applied them.
    unconfirmed: VecDeque<Write>,
    /// Usage that is not in a batch yet, summed by hour, grant and route. While the store is down,
    /// this map gains one entry for each combination of hour, grant and route, and not one for each
    /// call.
    waiting: HashMap<(Millis, String, usize), Tally>,
}

pub struct Ledger {
    /// A random id that identifies this ledger to the store. The store tracks the sequence numbers
    /// of each ledger's batches separately.
    sender: String,
    routes: Vec<String>,
    shards: Vec<Shard>,
    /// How many times `write` has been called. A long request watches this number to know when to
    /// add its latest traffic.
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

/// The traffic that one request has already added to the ledger. A long request adds its new
/// traffic after every write of the ledger, so its usage shows before it ends.
#[derive(Clone, Copy)]
pub struct Counted {
    round: u64,
    traffic: Traffic,
}

impl Counted {
    pub fn new(ledger: Option<&Ledger>) -> Self {
        Self { round: ledger.map_or(0, Ledger::round), traffic: Traffic::default() }
    }

    /// Whether the ledger has started a write since this method was last called, which means that
    /// the request should add its new traffic.
    pub fn is_due(&mut self, ledger: &Ledger) -> bool {
        let round = ledger.round();
        std::mem::replace(&mut self.round, round) != round
    }

    /// Returns `tally` with its traffic set to the part of `total` that has not been counted yet,
    /// and marks that part as counted.
    pub fn catch_up(&mut self, total: Traffic, tally: Tally) -> Tally {
        // A total can decrease, because a request that is retried counts its body from the start.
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
    /// Creates a ledger with one shard for each thread. `routes` are the route names, indexed by
    /// id.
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

    /// Returns a number that changes with each `write`.
    fn round(&self) -> u64 {
        self.round.load(Relaxed)
    }

    /// Writes the ledger to the store periodically. Never returns.
    pub async fn keep_writing(&self, store: &Writer) {
        let every = clock::millis(WRITE_EVERY);
        loop {
            // Writes are aligned with the wall clock, so that the usage in one write never falls
            // into two different hours.
            tokio::time::sleep(Duration::from_millis(every - clock::now() % every)).await;
            self.write(store, clock::now() - every / 2).await;
        }
    }

    /// Writes all counted usage to the store, and returns whether the store confirmed all of it.
    /// Newly collected usage is attributed to the hour that contains `time`.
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

    /// Turns the waiting usage into numbered batches, with an hourly and a daily row for each
    /// entry.
    fn number_batches(&self, outbox: &mut Outbox) {
        let rows = std::mem::take(&mut outbox.waiting).into_iter().flat_map(
            |((hour, grant, route), tally)| {
                Usage::in_each_grain(hour, &grant, &self.routes[route], tally)
            },
        );
        for rows in rows.collect::<Vec<_>>().chunks(MAX_BATCH_ROWS) {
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
