//! Counts calls against a rate or a quota that all workers share.
//!
//! The store counts a call before it is admitted, so a limit is never exceeded. `Lease` makes the
//! decisions without doing any I/O. `Limiter` reads the clock for it, and makes the store writes
//! that it asks for.

mod lease;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use self::lease::{Lease, Refill, Verdict, Window};
use crate::clock::{self, Millis, Now};
use crate::message::refusal::Refusal;
use crate::quantity::Limit;
use crate::store::{CounterKind, Outcome, Write, Writer, current_key};

/// `Rate` and `Quota` are limits of a grant. `RouteRate` is shared by all the callers of a route.
#[derive(Clone, Copy, PartialEq)]
pub enum LimitKind {
    Rate,
    RouteRate,
    Quota,
}

impl LimitKind {
    /// The limit's name in the `RateLimit` headers.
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

/// How much of a limit is left, and when its window ends.
#[derive(Clone, Copy)]
pub struct LimitStatus {
    pub kind: LimitKind,
    pub limit: Limit,
    pub left: u64,
    window: Window,
}

pub enum Denied {
    Exhausted(LimitStatus),
    StoreDown,
}

impl LimitStatus {
    /// When the window ends, on the monotonic clock.
    pub fn lasts_until(&self) -> Millis {
        self.window.lasts_until
    }

    pub fn refusal(&self) -> Refusal {
        let refusal = match self.kind {
            LimitKind::Rate => Refusal::RATE,
            LimitKind::RouteRate => Refusal::ROUTE_RATE,
            LimitKind::Quota => Refusal::QUOTA,
        };
        refusal.retry_after(clock::seconds_until(self.lasts_until(), clock::monotonic()))
    }
}

pub struct Limiter {
    kind: LimitKind,
    key: String,
    pub limit: Limit,
    lease: Mutex<Lease>,
    /// Locked during a store request, so that a single request serves all the calls that wait.
    refilling: tokio::sync::Mutex<()>,
    /// How many calls are waiting for the store to count another batch of calls.
    waiting: AtomicU64,
}

/// A guard that decrements `Limiter::waiting` when it is dropped, even if the call is cancelled.
struct Waiting<'a>(&'a AtomicU64);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Limiter {
    /// Creates a limiter. `owner` is the grant's id, or the route's name for a `RouteRate`.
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

    fn status(&self, lease: &Lease) -> LimitStatus {
        LimitStatus {
            kind: self.kind,
            limit: self.limit,
            left: lease.left(),
            window: lease.window(),
        }
    }

    fn result(&self, verdict: Verdict, lease: &Lease) -> Result<LimitStatus, Denied> {
        match verdict {
            Verdict::Admit => Ok(self.status(lease)),
            Verdict::Exhausted => Err(Denied::Exhausted(self.status(lease))),
            Verdict::StoreDown => Err(Denied::StoreDown),
        }
    }

    /// Returns the limit's status if the limit is known to have no calls left.
    pub fn exhausted(&self, now: Millis) -> Option<LimitStatus> {
        let lease = self.lease.lock();
        lease.is_exhausted(now).then(|| self.status(&lease))
    }

    /// Returns how many calls the store has counted in advance for this worker that are not
    /// admitted yet. Only the window that ends at `ends_at` is considered.
    pub fn unspent(&self, ends_at: Millis) -> u64 {
        self.lease.lock().unspent(ends_at)
    }

    /// Counts one call against the limit. This waits for the store only if the worker has used up
    /// the calls that the store counted for it in advance.
    pub async fn take(&self, store: &Writer) -> Result<LimitStatus, Denied> {
        match self.take_from_lease(clock::monotonic()) {
            Some(result) => result,
            None => Box::pin(self.refill(store)).await,
        }
    }

    fn take_from_lease(&self, now: Millis) -> Option<Result<LimitStatus, Denied>> {
        let mut lease = self.lease.lock();
        lease.on_call(now).map(|verdict| self.result(verdict, &lease))
    }

    async fn refill(&self, store: &Writer) -> Result<LimitStatus, Denied> {
        self.waiting.fetch_add(1, Relaxed);
        let _waiting = Waiting(&self.waiting);
        let _guard = self.refilling.lock().await;
        let asked_at = clock::monotonic();
        // The call before this one in the queue may have refilled the lease.
        if let Some(result) = self.take_from_lease(asked_at) {
            return result;
        }
        let Limit { count, period } = self.limit;
        let want = self.lease.lock().on_ask(count, self.waiting.load(Relaxed), asked_at);
        let key = current_key(&self.key, period, Now::read());
        let durable = self.kind == LimitKind::Quota;
        let outcome = store.write(Write::Take { key, limit: self.limit, want, durable }).await;

        let mut lease = self.lease.lock();
        let now = clock::monotonic();
        let verdict = match outcome {
            Ok(Outcome::Taken { count: granted, left: left_in_store, ends_at }) => {
                let lasts_until = now + ends_at.saturating_sub(period.time(Now::read()));
                let window = Window { ends_at, lasts_until };
                lease.on_refill(Refill { granted, left_in_store, window }, asked_at, now)
            }
            _ => lease.on_failure(now),
        };
        self.result(verdict, &lease)
    }

    /// Gives back a call that this limiter admitted and another limiter then refused.
    pub fn refund(&self, taken: &LimitStatus, store: &Writer) {
        self.lease.lock().on_refund();
        self.give_back(1, taken.window, store);
    }

    /// Gives the calls that were counted in advance back to the store, if the limiter has been
    /// idle. Returns whether the worker still holds any such calls.
    pub fn release_if_idle(&self, store: &Writer, now: Millis) -> bool {
        let mut lease = self.lease.lock();
        let (count, window) = (lease.on_tick(now), lease.window());
        if count > 0 {
            self.give_back(count, window, store);
        }
        lease.unspent(window.ends_at) > 0
    }

    fn give_back(&self, count: u64, window: Window, store: &Writer) {
        drop(store.write(Write::Return { key: self.key.clone(), ends_at: window.ends_at, count }));
    }
}
