//! A worker's background tasks. They record when grants were last used, and delete expired records.
//! They also give back the calls that the store counted against a limit in advance and that were
//! not used.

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

/// How long the wall clock must be stable after a jump before the sweep trusts it to delete
/// records.
const SWEEP_PATIENCE: Millis = DAY;

/// If the store's last sweep (deletion of expired records) seems older than this when a worker
/// starts, the worker assumes that the wall clock has jumped ahead.
const MAX_SWEEP_GAP: Millis = HOUR;

/// Each worker writes a grant's last use to the store at most once in this time.
const LAST_USE_PRECISION: Millis = 60_000;

/// The most grants that one pass takes from each backlog queue. The limit leaves most of the store
/// writer's queue free for the writes that requests wait for.
const MAX_GRANTS_PER_PASS: usize = 2000;

/// How long the store keeps audit entries and usage rows.
#[derive(Clone, Copy)]
pub struct Retention {
    /// The maximum age of an audit entry.
    pub age: Duration,
    /// The maximum number of audit entries. An entry is deleted when either limit is exceeded.
    pub entries: u64,
    /// How long hourly usage rows are kept.
    pub usage_hours: Duration,
    /// How long daily usage rows are kept.
    pub usage_days: Duration,
}

impl Retention {
    /// Returns the cutoff dates for hourly and daily usage rows, indexed by `Grain`. Rows that
    /// start before their cutoff are deleted.
    pub fn usage_before(&self, now: Millis) -> [Millis; 2] {
        let start = |grain: Grain, kept| grain.start(now.saturating_sub(clock::millis(kept)));
        [
            start(Grain::Hour, self.usage_hours.min(self.usage_days)),
            start(Grain::Day, self.usage_days),
        ]
    }
}

/// The grants for which a background store write may be due.
#[derive(Default)]
pub struct Backlog {
    /// The grants whose last use must be written.
    used: Mutex<VecDeque<Arc<LiveGrant>>>,
    /// The grants whose limiters may hold unused calls that the store counted in advance. Those
    /// calls must be given back.
    watched: Mutex<VecDeque<Arc<LiveGrant>>>,
}

// These methods run for every request. Nearly every call only loads an atomic, so threads do not
// contend for a lock or a cache line.
impl Backlog {
    /// Queues a write of the grant's last use, unless a write was queued recently.
    pub fn note_use(&self, grant: &Arc<LiveGrant>, now: Millis) {
        let is_due = |noted: Millis| noted + LAST_USE_PRECISION < now;
        if is_due(grant.used_at.load(Relaxed)) && is_due(grant.used_at.swap(now, Relaxed)) {
            self.used.lock().push_back(grant.clone());
        }
    }

    /// Queues the grant for a background check. Once its limiters are idle, the check gives back
    /// the unused calls that the store counted in advance.
    pub fn watch_limiters(&self, grant: &Arc<LiveGrant>) {
        if !grant.is_watched.load(Relaxed) && !grant.is_watched.swap(true, Relaxed) {
            self.watched.lock().push_back(grant.clone());
        }
    }
}

impl Gate {
    /// Periodically runs `settle`, which makes the store writes that are due for the grants in the
    /// backlog. Never returns.
    pub async fn keep_flushing_backlog(&self) {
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

    /// Creates the clock that decides which records are old enough to delete.
    ///
    /// If the store's last sweep is more than `MAX_SWEEP_GAP` in the past, the wall clock may be
    /// wrong, so the new clock starts at the date of that sweep. A worker that starts while the
    /// wall clock is ahead therefore deletes nothing early.
    async fn sweep_clock(&self) -> SteadyClock {
        loop {
            let read = self.store.call(false, |store| store.swept_until());
            let (wall, monotonic) = (clock::now(), clock::monotonic());
            if let Ok(last) = read.await.flatten() {
                let start = last.filter(|last| last + MAX_SWEEP_GAP < wall).unwrap_or(wall);
                return SteadyClock::new(start, SWEEP_PATIENCE, wall, monotonic);
            }
            tokio::time::sleep(SETTLE_EVERY).await;
        }
    }

    /// Periodically deletes expired entries from the throttles, the mirror and the store. It
    /// also charges overdue background jobs. Never returns.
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
            self.charge_overdue_jobs().await;
            let sweep = Write::Sweep {
                until,
                audit_before: until.saturating_sub(clock::millis(retention.age)),
                audit_entries: retention.entries,
                // With `usage: off` no retention is configured, so existing usage rows are kept.
                usage_before: self
                    .ledger
                    .as_ref()
                    .map_or([0; 2], |_| retention.usage_before(until)),
            };
            while let Ok(Outcome::More) = self.store.write(sweep.clone()).await {}
            tokio::time::sleep(SWEEP_EVERY).await;
        }
    }

    /// Waits for the background tasks that must finish before the worker exits. Each of those tasks
    /// holds a clone of `unsettled`.
    pub async fn wait_for_settlements(&self) {
        while Arc::strong_count(&self.unsettled) > 1 {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Writes the backlog and the remaining usage to the store, before the worker exits.
    pub async fn close(&self) {
        self.settle(Millis::MAX);
        if let Some(ledger) = &self.ledger
            && !ledger.write(&self.reports, clock::now()).await
        {
            log::error!("exiting before the latest usage was written to the store");
        }
        // The writer works in order, so this empty call waits for the writes queued before it.
        let _ = self.store.call(false, |_| ()).await;
    }

    /// Makes the store writes that are due for the backlog. Idle limiters give back the unused
    /// calls that the store counted in advance, and the grants' times of last use are recorded.
    fn settle(&self, now: Millis) {
        for limiter in self.route_rates.iter().flatten() {
            limiter.release_if_idle(&self.store, now);
        }
        for grant in take_batch(&self.backlog.watched) {
            grant.is_watched.store(false, Relaxed);
            if grant.limiters().filter(|limiter| limiter.release_if_idle(&self.store, now)).count()
                > 0
            {
                self.backlog.watch_limiters(&grant);
            }
        }
        for grant in take_batch(&self.backlog.used) {
            let at = clock::date_of(grant.used_at.load(Relaxed));
            drop(self.store.write(Write::Touch { id: grant.id.to_string(), at }));
        }
    }
}

fn take_batch(grants: &Mutex<VecDeque<Arc<LiveGrant>>>) -> Vec<Arc<LiveGrant>> {
    let mut grants = grants.lock();
    let count = grants.len().min(MAX_GRANTS_PER_PASS);
    grants.drain(..count).collect()
}
