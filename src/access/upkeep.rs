//! A worker's housekeeping: noting last use, giving back unused calls, and sweeping what expired.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::Gate;
use super::mirror::LiveGrant;
use crate::clock;
use crate::clock::{DAY, HOUR, Millis, Now, SteadyClock};
use crate::store::{Grain, Outcome, Write};

const SETTLE_EVERY: Duration = Duration::from_secs(1);
const SWEEP_EVERY: Duration = Duration::from_secs(10);

/// How long the wall clock must hold after a jump, before anything is deleted by it.
const SWEEP_PATIENCE: Millis = DAY;

/// A starting worker takes a longer time since the last sweep for a jump.
const LONGEST_GAP: Millis = HOUR;

/// A busy grant costs the store one write in this time.
const LAST_USE_PRECISION: Millis = 60_000;

/// Leaves most of the writer's queue to the requests that are waiting on it.
const GRANTS_AT_ONCE: usize = 2000;

#[derive(Clone, Copy)]
pub struct Retention {
    /// The audit trail is cut at this or at `entries`, whichever comes first.
    pub age: Duration,
    pub entries: u64,
    pub usage_hours: Duration,
    pub usage_days: Duration,
}

impl Retention {
    /// By `Grain`: rows that start earlier are dropped.
    pub fn usage_before(&self, now: Millis) -> [Millis; 2] {
        let start = |grain: Grain, kept| grain.start(now.saturating_sub(clock::millis(kept)));
        [
            start(Grain::Hour, self.usage_hours.min(self.usage_days)),
            start(Grain::Day, self.usage_days),
        ]
    }
}

/// The grants that the store has something to be told about.
#[derive(Default)]
pub struct Backlog {
    used: Mutex<VecDeque<Arc<LiveGrant>>>,
    counting: Mutex<VecDeque<Arc<LiveGrant>>>,
}

// Nearly every call of these only reads, so threads share no lock and fight over no cache line.
impl Backlog {
    pub fn note_use(&self, grant: &Arc<LiveGrant>, now: Millis) {
        let is_due = |noted: Millis| noted + LAST_USE_PRECISION < now;
        if is_due(grant.used_at.load(Relaxed)) && is_due(grant.used_at.swap(now, Relaxed)) {
            self.used.lock().push_back(grant.clone());
        }
    }

    pub fn watch_limiters(&self, grant: &Arc<LiveGrant>) {
        if !grant.counting.load(Relaxed) && !grant.counting.swap(true, Relaxed) {
            self.counting.lock().push_back(grant.clone());
        }
    }
}

impl Gate {
    pub async fn keep_settling(&self) {
        loop {
            tokio::time::sleep(SETTLE_EVERY).await;
            self.settle(clock::monotonic());
        }
    }

    pub async fn keep_writing_usage(&self) {
        if let Some(ledger) = &self.ledger {
            ledger.keep_writing(&self.reports).await;
        }
    }

    /// The clock by which things are deleted. It goes on from the store's last sweep, so a worker
    /// that starts while the wall clock is ahead deletes nothing early.
    async fn sweep_clock(&self) -> SteadyClock {
        loop {
            let read = self.store.call(false, |store| store.swept_until());
            let (wall, monotonic) = (clock::now(), clock::monotonic());
            if let Ok(last) = read.await.flatten() {
                let start = last.filter(|last| last + LONGEST_GAP < wall).unwrap_or(wall);
                return SteadyClock::new(start, SWEEP_PATIENCE, wall, monotonic);
            }
            tokio::time::sleep(SETTLE_EVERY).await;
        }
    }

    pub async fn keep_sweeping(&self, retention: Retention) {
        let mut sweep_clock = self.sweep_clock().await;
        loop {
            let monotonic = clock::monotonic();
            self.issuing.sweep(monotonic);
            self.refusals.sweep(monotonic);
            self.failures.sweep(monotonic);
            let Now { wall, steady } = Now::read();
            let until = sweep_clock.read(wall, monotonic).min(wall).min(steady);
            self.mirror.sweep(until);
            let sweep = Write::Sweep {
                until,
                audit_before: until.saturating_sub(clock::millis(retention.age)),
                audit_entries: retention.entries,
                // With `usage: off`, nothing says how long the old rows are to be kept.
                usage_before: self
                    .ledger
                    .as_ref()
                    .map_or([0; 2], |_| retention.usage_before(until)),
            };
            while let Ok(Outcome::More) = self.store.write(sweep.clone()).await {}
            tokio::time::sleep(SWEEP_EVERY).await;
        }
    }

    pub async fn all_settled(&self) {
        while Arc::strong_count(&self.unsettled) > 1 {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Tells the store all that it is owed, before the worker exits.
    pub async fn close(&self) {
        self.settle(Millis::MAX);
        if let Some(ledger) = &self.ledger
            && !ledger.write(&self.reports, clock::now()).await
        {
            log::error!("exiting with usage that the store has not taken");
        }
        let _ = self.store.call(false, |_| ()).await;
    }

    fn settle(&self, now: Millis) {
        for limiter in self.route_rates.iter().flatten() {
            limiter.release_if_idle(&self.store, now);
        }
        for grant in take_some(&self.backlog.counting) {
            grant.counting.store(false, Relaxed);
            if grant.limiters().filter(|limiter| limiter.release_if_idle(&self.store, now)).count()
                > 0
            {
                self.backlog.watch_limiters(&grant);
            }
        }
        for grant in take_some(&self.backlog.used) {
            let at = clock::date_of(grant.used_at.load(Relaxed));
            drop(self.store.write(Write::Touch { id: grant.id.to_string(), at }));
        }
    }
}

fn take_some(grants: &Mutex<VecDeque<Arc<LiveGrant>>>) -> Vec<Arc<LiveGrant>> {
    let mut grants = grants.lock();
    let count = grants.len().min(GRANTS_AT_ONCE);
    grants.drain(..count).collect()
}
