//! A worker's housekeeping: noting last use, giving back unused calls, and sweeping what expired.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Gate;
use crate::clock::{self, Millis};
use crate::store::{Outcome, Write};

const SETTLE_EVERY: Duration = Duration::from_secs(1);
const SWEEP_EVERY: Duration = Duration::from_secs(10);

/// How much of the audit trail is kept: whichever bound is reached first.
#[derive(Clone, Copy)]
pub struct Retention {
    pub age: Duration,
    pub entries: u64,
}

impl Gate {
    pub async fn keep_settling(&self) {
        loop {
            tokio::time::sleep(SETTLE_EVERY).await;
            self.settle(clock::now());
        }
    }

    pub async fn keep_sweeping(&self, retention: Retention) {
        loop {
            let now = clock::now();
            self.mirror.sweep(now);
            self.issuing.sweep(now);
            self.refusals.sweep(now);
            self.failures.sweep(now);
            let audit_before = now.saturating_sub(clock::millis(retention.age));
            let sweep = Write::Sweep { audit_before, audit_entries: retention.entries };
            while let Ok(Outcome::More) = self.store.write(sweep.clone()).await {}
            tokio::time::sleep(SWEEP_EVERY).await;
        }
    }

    /// Tells the store all that it is owed, before the worker exits.
    pub async fn close(&self) {
        self.settle(Millis::MAX);
        let _ = self.store.call(|_| ()).await;
    }

    fn settle(&self, now: Millis) {
        let active = std::mem::take(&mut *self.active.lock());
        for grant in active {
            let at = grant.used_at.swap(0, Relaxed);
            drop(self.store.write(Write::Touch { id: grant.id.clone(), at }));
            let meters = [&grant.rate, &grant.quota].into_iter().flatten();
            if meters.filter(|meter| meter.settle(&self.store, now)).count() > 0 {
                self.note_use(&grant, at);
            }
        }
        for meter in self.route_rates.iter().flatten() {
            meter.settle(&self.store, now);
        }
    }
}
