//! Counting calls against a rate or a quota that every process shares.
//!
//! A call is counted in the store before it is admitted, so a limit is never passed. Under heavy
//! traffic a large limit is counted a batch ahead, and what is left of a batch is given back.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::clock;
use crate::clock::{Millis, Now};
use crate::message::refusal::Refusal;
use crate::quantity::Limit;
use crate::store::{CounterKind, Outcome, Write, Writer, current_key};

/// How long the store's "none left", or its failure, is believed before it is asked again.
const RECHECK: Millis = 250;

/// A batch that is used up faster doubles the next batch. A batch idle for this long is given back.
const BUSY: Millis = 100;

/// A batch is at most this, and a hundredth of the limit, which bounds what a crash can cost.
const LARGEST_BATCH: u64 = 10_000;

/// From this size on, a batch goes on doubling until it lasts for `HEAVY`. Every call waits while
/// the next is fetched.
const LARGE_BATCH: u64 = 128;
const HEAVY: Millis = 1000;

#[derive(Clone, Copy, PartialEq)]
pub enum LimitKind {
    Rate,
    RouteRate,
    Quota,
}

impl LimitKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Rate => "rate",
            Self::RouteRate => "route",
            Self::Quota => "quota",
        }
    }

    fn counter(self) -> CounterKind {
        match self {
            Self::Rate => CounterKind::Rate,
            Self::RouteRate => CounterKind::RouteRate,
            Self::Quota => CounterKind::Quota,
        }
    }
}

/// How a limit stands.
#[derive(Clone, Copy)]
pub struct LimitStatus {
    pub kind: LimitKind,
    pub limit: Limit,
    pub left: u64,
    /// The end of the window as the store has it.
    ends_at: Millis,
    /// The same on the monotonic clock.
    pub lasts_until: Millis,
}

pub enum Denied {
    Exhausted(LimitStatus),
    StoreDown,
}

impl LimitStatus {
    pub fn refusal(&self) -> Refusal {
        let refusal = match self.kind {
            LimitKind::Rate => Refusal::RATE,
            LimitKind::RouteRate => Refusal::ROUTE_RATE,
            LimitKind::Quota => Refusal::QUOTA,
        };
        refusal.retry_after(clock::seconds_until(self.lasts_until, clock::monotonic()))
    }
}

/// `ends_at` is the store's time. All other times are on the monotonic clock.
#[derive(Default)]
struct Lease {
    /// Counted in the store and not yet admitted.
    calls: u64,
    /// Not yet counted in the store, when it was last asked.
    elsewhere: u64,
    ends_at: Millis,
    lasts_until: Millis,
    batch: u64,
    filled_at: Millis,
    used_at: Millis,
    exhausted_until: Millis,
    failed_until: Millis,
}

pub struct Limiter {
    kind: LimitKind,
    key: String,
    pub limit: Limit,
    lease: Mutex<Lease>,
    refilling: tokio::sync::Mutex<()>,
    waiting: AtomicU64,
}

struct Waiting<'a>(&'a AtomicU64);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Limiter {
    pub fn new(kind: LimitKind, owner: &str, limit: Limit) -> Arc<Self> {
        let key = kind.counter().key(owner);
        Arc::new(Self {
            kind,
            key,
            limit,
            lease: <_>::default(),
            refilling: <_>::default(),
            waiting: 0.into(),
        })
    }

    fn standing(&self, lease: &Lease) -> LimitStatus {
        LimitStatus {
            kind: self.kind,
            limit: self.limit,
            left: lease.calls + lease.elsewhere,
            ends_at: lease.ends_at,
            lasts_until: lease.lasts_until,
        }
    }

    /// The answer, if it can be given without the store.
    fn known(&self, lease: &mut Lease, now: Millis) -> Option<Result<LimitStatus, Denied>> {
        if lease.calls > 0 && now < lease.lasts_until {
            lease.calls -= 1;
            lease.used_at = now;
            Some(Ok(self.standing(lease)))
        } else if now < lease.exhausted_until {
            Some(Err(Denied::Exhausted(self.standing(lease))))
        } else {
            (now < lease.failed_until).then_some(Err(Denied::StoreDown))
        }
    }

    /// How the limit stands, if it is known to be used up.
    pub fn exhausted(&self, now: Millis) -> Option<LimitStatus> {
        let lease = self.lease.lock();
        (lease.calls == 0 && now < lease.exhausted_until).then(|| self.standing(&lease))
    }

    /// What this process has counted in the window that ends at `ends_at`, and not admitted.
    pub fn unspent(&self, ends_at: Millis) -> u64 {
        let lease = self.lease.lock();
        if lease.ends_at == ends_at { lease.calls } else { 0 }
    }

    pub async fn take(&self, store: &Writer) -> Result<LimitStatus, Denied> {
        let known = self.known(&mut self.lease.lock(), clock::monotonic());
        match known {
            Some(answer) => answer,
            None => Box::pin(self.refill(store)).await,
        }
    }

    async fn refill(&self, store: &Writer) -> Result<LimitStatus, Denied> {
        self.waiting.fetch_add(1, Relaxed);
        let _waiting = Waiting(&self.waiting);
        let _turn = self.refilling.lock().await;
        let asked_at = clock::monotonic();
        let want = {
            let mut lease = self.lease.lock();
            if let Some(answer) = self.known(&mut lease, asked_at) {
                return answer;
            }
            let largest = (self.limit.count / 100).min(lease.elsewhere / 8).clamp(1, LARGEST_BATCH);
            let busy = if lease.batch >= LARGE_BATCH { HEAVY } else { BUSY };
            lease.batch = if asked_at < lease.filled_at + busy {
                (lease.batch * 2).clamp(1, largest)
            } else {
                1
            };
            lease.batch.max(self.waiting.load(Relaxed))
        };
        let take = Write::Take {
            key: current_key(&self.key, self.limit.period, Now::read()),
            limit: self.limit,
            want,
            durable: self.kind == LimitKind::Quota,
        };
        let outcome = store.write(take).await;
        let mut lease = self.lease.lock();
        let now = clock::monotonic();
        let Ok(Outcome::Taken { count, left, ends_at }) = outcome else {
            lease.failed_until = now + RECHECK;
            return Err(Denied::StoreDown);
        };
        let kept = if lease.ends_at == ends_at { lease.calls } else { 0 };
        let lasts_until = now + ends_at.saturating_sub(self.limit.period.time(Now::read()));
        *lease = Lease {
            calls: kept + count,
            elsewhere: left,
            ends_at,
            lasts_until,
            batch: lease.batch,
            filled_at: now,
            ..Lease::default()
        };
        if left == 0 {
            lease.exhausted_until = lasts_until.min(now + RECHECK);
        }
        // The store has counted this call in that window, even if the window has closed since.
        self.known(&mut lease, asked_at.min(lasts_until - 1))
            .unwrap_or(Err(Denied::Exhausted(self.standing(&lease))))
    }

    /// Uncounts a call that another limit then refused.
    pub fn refund(&self, taken: &LimitStatus, store: &Writer) {
        self.lease.lock().exhausted_until = 0;
        drop(store.write(Write::Return {
            key: self.key.clone(),
            ends_at: taken.ends_at,
            count: 1,
        }));
    }

    /// Gives back what is left of a batch that has gone idle by `now`. Returns whether any remains.
    pub fn settle(&self, store: &Writer, now: Millis) -> bool {
        let mut lease = self.lease.lock();
        if lease.calls > 0 && lease.used_at + BUSY <= now {
            let count = std::mem::take(&mut lease.calls);
            lease.elsewhere += count;
            lease.exhausted_until = 0;
            drop(store.write(Write::Return {
                key: self.key.clone(),
                ends_at: lease.ends_at,
                count,
            }));
        }
        lease.calls > 0
    }
}
