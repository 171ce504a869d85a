//! The decisions of one limiter, as a state machine that does no I/O and never reads a clock.
//!
//! A worker admits only calls that the store has already counted. To save round trips, it asks the
//! store to count a batch of calls in advance. The calls that are counted but not yet admitted are
//! the worker's lease. Every `now` is on the monotonic clock.

use crate::clock::Millis;

/// How long the worker remembers that the limit has no calls left, or that the store failed to
/// answer. After this time it asks the store again.
const RECHECK: Millis = 250;

/// The time that separates busy traffic from idle traffic. If a batch of calls counted in advance
/// is used up within this time, the next batch is twice as large. If no call arrives for this long,
/// the unused calls go back to the store.
const BUSY: Millis = 100;

/// The most calls that a worker asks the store to count in advance. If the worker crashes, the
/// client loses the unused calls, so a batch is also capped at a hundredth of the limit.
const LARGEST_BATCH: u64 = 10_000;

/// From this batch size on, the next batch doubles whenever a batch is used up within `HEAVY`,
/// instead of within the shorter `BUSY`. All calls wait while a batch is fetched from the store, so
/// heavy traffic should fetch rarely.
const LARGE_BATCH: u64 = 128;
const HEAVY: Millis = 1000;

/// What to do with a call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Admit,
    /// The limit has no calls left in this window.
    Exhausted,
    StoreDown,
}

/// The window of time in which the store counts calls.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Window {
    /// The end of the window on the store's clock. The store identifies the window by it.
    pub ends_at: Millis,
    /// The end of the window on the monotonic clock.
    pub lasts_until: Millis,
}

/// The store's answer to a request to count a batch of calls in advance.
#[derive(Clone, Copy)]
pub struct Refill {
    /// How many calls the store has counted for this worker. This may be fewer than the worker
    /// asked for.
    pub granted: u64,
    /// How many more calls the limit allows in this window, beyond those already counted for any
    /// worker.
    pub left_in_store: u64,
    pub window: Window,
}

#[derive(Default)]
pub struct Lease {
    /// The calls that the store has counted and that this worker has not admitted yet.
    calls: u64,
    left_in_store: u64,
    window: Window,
    /// The size of the last batch that was asked for.
    batch: u64,
    filled_at: Millis,
    used_at: Millis,
    exhausted_until: Millis,
    failed_until: Millis,
}

impl Lease {
    /// Decides whether to admit a call that has just arrived. Returns `None` if the store must
    /// first be asked to count another batch of calls.
    pub fn on_call(&mut self, now: Millis) -> Option<Verdict> {
        if self.calls > 0 && now < self.window.lasts_until {
            self.calls -= 1;
            self.used_at = now;
            Some(Verdict::Admit)
        } else if now < self.exhausted_until {
            Some(Verdict::Exhausted)
        } else {
            (now < self.failed_until).then_some(Verdict::StoreDown)
        }
    }

    /// Returns how many calls to ask the store to count in advance. `waiting` is the number of
    /// calls that are already waiting for the store's answer.
    pub fn on_ask(&mut self, limit: u64, waiting: u64, now: Millis) -> u64 {
        // Batches shrink as the limit runs out, so that other workers are not left with nothing.
        let largest = (limit / 100).min(self.left_in_store / 8).clamp(1, LARGEST_BATCH);
        let busy = if self.batch >= LARGE_BATCH { HEAVY } else { BUSY };
        self.batch =
            if now < self.filled_at + busy { (self.batch * 2).clamp(1, largest) } else { 1 };
        self.batch.max(waiting)
    }

    /// Records the store's answer to the request for a batch, which was sent at `asked_at`. Returns
    /// the verdict for the call that triggered the request.
    pub fn on_refill(&mut self, refill: Refill, asked_at: Millis, now: Millis) -> Verdict {
        let Refill { granted, left_in_store, window } = refill;
        *self = Self {
            calls: self.unspent(window.ends_at) + granted,
            left_in_store,
            window,
            batch: self.batch,
            filled_at: now,
            ..Self::default()
        };
        if left_in_store == 0 {
            self.exhausted_until = window.lasts_until.min(now + RECHECK);
        }
        // The store has counted this call in the window, so the call is admitted even if the window
        // has closed since.
        self.on_call(asked_at.min(window.lasts_until - 1)).unwrap_or(Verdict::Exhausted)
    }

    /// Records that the store did not answer, and returns the verdict for the call that asked it.
    pub fn on_failure(&mut self, now: Millis) -> Verdict {
        self.failed_until = now + RECHECK;
        Verdict::StoreDown
    }

    /// Records that an admitted call has been given back to the store, so the limit is no longer
    /// exhausted.
    pub fn on_refund(&mut self) {
        self.exhausted_until = 0;
    }

    /// Gives up the calls that were counted in advance, if no call has been admitted for the time
    /// `BUSY`. Returns how many calls to give back to the store. The caller runs this periodically.
    pub fn on_tick(&mut self, now: Millis) -> u64 {
        if self.calls == 0 || now < self.used_at + BUSY {
            return 0;
        }
        self.left_in_store += self.calls;
        self.exhausted_until = 0;
        std::mem::take(&mut self.calls)
    }

    /// Whether the limit is known to have no calls left.
    pub fn is_exhausted(&self, now: Millis) -> bool {
        self.calls == 0 && now < self.exhausted_until
    }

    /// Returns how many calls the store has counted in advance that are not admitted yet. Returns 0
    /// unless they were counted in the window that ends at `ends_at`.
    pub fn unspent(&self, ends_at: Millis) -> u64 {
        if self.window.ends_at == ends_at { self.calls } else { 0 }
    }

    /// The calls that the limit has left, as far as this worker knows.
    pub fn left(&self) -> u64 {
        self.calls + self.left_in_store
    }

    pub fn window(&self) -> Window {
        self.window
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const START: Millis = 1_000_000;
    const WINDOW: Window = Window { ends_at: 7, lasts_until: START + 60_000 };

    /// The store's counter for `WINDOW`.
    struct Counter {
        limit: u64,
        used: u64,
        requests: u64,
    }

    impl Counter {
        fn new(limit: u64) -> Self {
            Self { limit, used: 0, requests: 0 }
        }

        /// Takes one call through `lease`, with a store that answers at once.
        fn call(&mut self, lease: &mut Lease, now: Millis) -> Verdict {
            lease.on_call(now).unwrap_or_else(|| {
                let granted = lease.on_ask(self.limit, 1, now).min(self.limit - self.used);
                self.used += granted;
                self.requests += 1;
                let refill =
                    Refill { granted, left_in_store: self.limit - self.used, window: WINDOW };
                lease.on_refill(refill, now, now)
            })
        }
    }

    #[test]
    fn light_traffic_counts_one_call_at_a_time() {
        let (mut counter, mut lease) = (Counter::new(1_000_000), Lease::default());
        for second in 0..10 {
            assert_eq!(counter.call(&mut lease, START + second * 1000), Verdict::Admit);
        }
        assert_eq!((counter.used, counter.requests), (10, 10));
    }

    #[test]
    fn heavy_traffic_doubles_the_batch_and_an_idle_lease_goes_back() {
        let (mut counter, mut lease) = (Counter::new(1_000_000), Lease::default());
        for _ in 0..1000 {
            assert_eq!(counter.call(&mut lease, START), Verdict::Admit);
        }
        assert_eq!((counter.used, counter.requests), (1023, 10));
        assert_eq!(lease.on_tick(START + BUSY - 1), 0);
        assert_eq!(lease.on_tick(START + BUSY), 23);
        assert_eq!(lease.left(), 999_000);
    }

    #[test]
    fn a_refusal_and_a_failure_are_cached_briefly() {
        let (mut counter, mut lease) = (Counter::new(1), Lease::default());
        assert_eq!(counter.call(&mut lease, START), Verdict::Admit);
        assert_eq!(lease.on_call(START + RECHECK - 1), Some(Verdict::Exhausted));
        assert_eq!(lease.on_call(START + RECHECK), None);
        lease.on_refund();
        assert_eq!(lease.on_call(START), None);

        lease.on_failure(START);
        assert_eq!(lease.on_call(START + RECHECK - 1), Some(Verdict::StoreDown));
        assert_eq!(lease.on_call(START + RECHECK), None);
    }

    #[test]
    fn a_late_answer_admits_only_the_call_that_asked() {
        let mut lease = Lease::default();
        let late = WINDOW.lasts_until + 5;
        let refill = Refill { granted: 4, left_in_store: 100, window: WINDOW };
        assert_eq!(lease.on_refill(refill, late - 10, late), Verdict::Admit);
        assert_eq!(lease.on_call(late), None);

        // The three unspent calls do not carry over into the next window.
        let window = Window { ends_at: 8, lasts_until: late + 60_000 };
        lease.on_refill(Refill { granted: 1, window, ..refill }, late, late);
        assert_eq!(lease.unspent(8), 0);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn workers_together_admit_exactly_the_limit(
            limit in 1..3000u64,
            bursts in prop::collection::vec((0..3usize, 0..400u64, 0..150u64), 0..30),
        ) {
            let mut counter = Counter::new(limit);
            let mut leases = [(); 3].map(|()| Lease::default());
            let (mut now, mut admitted) = (START, 0);
            for (worker, calls, pause) in bursts {
                for _ in 0..calls {
                    admitted += u64::from(counter.call(&mut leases[worker], now) == Verdict::Admit);
                    prop_assert!(leases[worker].unspent(WINDOW.ends_at) <= limit / 100);
                }
                prop_assert!(admitted <= limit);
                now += pause;
                counter.used -= leases.iter_mut().map(|lease| lease.on_tick(now)).sum::<u64>();
            }
            // Once all workers have returned their unused calls to the store, one worker can use
            // the rest of the limit.
            now += RECHECK;
            counter.used -= leases.iter_mut().map(|lease| lease.on_tick(now)).sum::<u64>();
            while counter.call(&mut leases[0], now) == Verdict::Admit {
                admitted += 1;
            }
            prop_assert_eq!(admitted, limit);
        }
    }
}
