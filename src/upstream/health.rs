//! Whether one of a route's upstreams should get requests, judged from traffic and from probes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use crate::clock;

pub struct Policy {
    /// Failures in a row that take an upstream out. Failing to connect does so at once.
    pub failures: u32,
    pub cooldown: Duration,
    /// What active probes ask for; `None` for no probes.
    pub path: Option<String>,
    pub interval: Duration,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            failures: 3,
            cooldown: Duration::from_secs(10),
            path: None,
            interval: Duration::from_secs(5),
        }
    }
}

#[derive(Default)]
pub struct Health {
    failures: AtomicU32,
    out_until: AtomicU64,
    fails_probes: AtomicBool,
}

impl Health {
    pub fn is_up(&self) -> bool {
        let out_until = self.out_until.load(Relaxed);
        !self.fails_probes.load(Relaxed) && (out_until == 0 || out_until <= clock::monotonic())
    }

    pub fn succeeded(&self) {
        if self.failures.load(Relaxed) != 0 {
            self.failures.store(0, Relaxed);
            self.out_until.store(0, Relaxed);
        }
    }

    pub fn failed(&self, policy: &Policy, to_connect: bool) {
        if self.failures.fetch_add(1, Relaxed).saturating_add(1) >= policy.failures || to_connect {
            self.out_until.store(clock::monotonic() + clock::millis(policy.cooldown), Relaxed);
        }
    }

    /// Records the result of a probe. Returns whether the probe before it had failed.
    pub fn record_probe(&self, has_failed: bool) -> bool {
        self.fails_probes.swap(has_failed, Relaxed)
    }
}
