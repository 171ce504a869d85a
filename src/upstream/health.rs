//! Tracks whether a backend should get requests, based on real traffic and on health probes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use crate::clock;

pub struct Policy {
    /// The number of consecutive failures that mark a backend as down. A failure to connect marks
    /// it as down at once.
    pub failures: u32,
    /// How long a backend stays down after it has failed.
    pub cooldown: Duration,
    /// The time between two health probes.
    pub interval: Duration,
    /// The number of consecutive refusals of the credential that stop all calls, if any does.
    pub refusals: Option<u32>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            failures: 3,
            cooldown: Duration::from_secs(10),
            refusals: None,
            interval: Duration::from_secs(5),
        }
    }
}

#[derive(Default)]
pub struct Health {
    failures: AtomicU32,
    /// The `clock::monotonic` time until which the backend is down, or 0.
    down_until: AtomicU64,
    fails_probes: AtomicBool,
}

impl Health {
    pub fn is_up(&self) -> bool {
        let down_until = self.down_until.load(Relaxed);
        !self.fails_probes.load(Relaxed) && (down_until == 0 || down_until <= clock::monotonic())
    }

    pub fn succeeded(&self) {
        if self.failures.load(Relaxed) != 0 {
            self.failures.store(0, Relaxed);
            self.down_until.store(0, Relaxed);
        }
    }

    /// Records a failed request. `to_connect` says that no connection could be made.
    pub fn failed(&self, policy: &Policy, to_connect: bool) {
        if self.failures.fetch_add(1, Relaxed).saturating_add(1) >= policy.failures || to_connect {
            self.down_until.store(clock::monotonic() + clock::millis(policy.cooldown), Relaxed);
        }
    }

    /// Records the result of a probe. Returns whether the previous probe had failed.
    pub fn record_probe(&self, has_failed: bool) -> bool {
        self.fails_probes.swap(has_failed, Relaxed)
    }
}
