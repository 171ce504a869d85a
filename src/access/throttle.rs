//! In-memory rate limits on token requests and failed attempts. They only protect Keyward itself,
//! so each worker counts separately.

use std::hash::Hash;

use dashmap::DashMap;

use crate::clock;
use crate::clock::Millis;
use crate::quantity::Limit;

/// The most keys (client addresses or grant URLs) that one throttle tracks. This bounds its memory
/// during a flood from many addresses. While a throttle is full, events for new keys are not
/// counted.
const MAX_KEYS: usize = 100_000;

pub struct Throttle<K> {
    limit: Limit,
    /// For each key, the count in its current window, and the window's end on the monotonic clock.
    windows: DashMap<K, (u64, Millis)>,
}

impl<K: Hash + Eq> Throttle<K> {
    pub fn new(limit: Limit) -> Self {
        Self { limit, windows: DashMap::new() }
    }

    /// Counts one event for `key`. If that exceeds the limit, the error is the seconds to wait.
    pub fn count(&self, key: K, now: Millis) -> Result<(), u64> {
        if !self.windows.contains_key(&key) && self.windows.len() >= MAX_KEYS {
            return Ok(());
        }
        let mut window = self.windows.entry(key).or_default();
        if window.1 <= now {
            let date = clock::now();
            *window = (0, now + self.limit.period.end(date) - date);
        }
        window.0 += 1;
        if window.0 > self.limit.count { Err(clock::seconds_until(window.1, now)) } else { Ok(()) }
    }

    pub fn is_used_up(&self, key: &K, now: Millis) -> bool {
        self.windows.get(key).is_some_and(|window| window.0 >= self.limit.count && now < window.1)
    }

    /// Removes the windows that have ended.
    pub fn sweep(&self, now: Millis) {
        self.windows.retain(|_, (_, ends_at)| now < *ends_at);
    }
}
