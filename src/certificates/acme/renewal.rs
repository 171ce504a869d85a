//! Decides when a certificate is renewed, from its lifetime and from the window that the CA
//! suggests (RFC 9773). All times are dates.

use std::ops::Range;
use std::time::Duration;

use crate::clock::{self, Millis};

/// How long to wait before asking the CA for its window again, if it does not say.
pub const DEFAULT_CHECK_INTERVAL: Duration = Duration::from_secs(6 * 3600);
/// The bounds on the interval that the CA can ask for.
const CHECK_INTERVALS: [Duration; 2] = [Duration::from_secs(60), Duration::from_secs(86_400)];

pub struct Renewal {
    validity: Range<Millis>,
    /// The CA's last window, or `None` if it has suggested none.
    window: Option<Range<Millis>>,
    pub due_at: Millis,
    /// When to ask the CA for its window.
    pub check_at: Millis,
}

impl Renewal {
    /// Plans the renewal for two thirds of the way through the certificate's `validity`.
    pub fn new(validity: Range<Millis>) -> Self {
        let due_at = validity.end - validity.end.saturating_sub(validity.start) / 3;
        Self { validity, window: None, due_at, check_at: 0 }
    }

    fn tenth_of_lifetime(&self) -> Millis {
        self.validity.end.saturating_sub(self.validity.start) / 10
    }

    /// Moves the renewal to a random time in `window`, which spreads the load on the CA. The last
    /// tenth of the lifetime is kept free for retries. An empty window is ignored.
    pub fn suggest(&mut self, window: Range<Millis>) {
        if !window.is_empty() && self.window.as_ref() != Some(&window) {
            let latest = self.validity.end - self.tenth_of_lifetime();
            self.due_at = fastrand::u64(window.clone()).min(latest);
            self.window = Some(window);
        }
    }

    pub fn check_again_after(&mut self, interval: Duration, now: Millis) {
        self.check_at = now + clock::millis(interval.clamp(CHECK_INTERVALS[0], CHECK_INTERVALS[1]));
    }

    /// Whether the CA has suggested a window, and so expects to be told which certificate an order
    /// replaces.
    pub fn is_suggested(&self) -> bool {
        self.window.is_some()
    }

    /// Whether a renewal at the time `now` would replace a certificate that is nearly new.
    pub fn is_early(&self, now: Millis) -> bool {
        now < self.validity.start + self.tenth_of_lifetime()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cas_window_moves_the_renewal_but_never_to_the_very_end() {
        let mut renewal = Renewal::new(1000..10_000);
        assert_eq!(renewal.due_at, 7000);
        renewal.suggest(Range { start: 3000, end: 2000 });
        assert_eq!((renewal.due_at, renewal.is_suggested()), (7000, false));

        renewal.suggest(2000..5000);
        let chosen = renewal.due_at;
        renewal.suggest(2000..5000);
        assert!((2000..5000).contains(&chosen) && renewal.due_at == chosen);
        renewal.suggest(20_000..30_000);
        assert_eq!(renewal.due_at, 9100);
    }

    #[test]
    fn the_ca_is_asked_at_most_each_minute_and_at_least_each_day() {
        let mut renewal = Renewal::new(0..1);
        for (asked, seconds) in [(0, 60), (600, 600), (1_000_000, 86_400)] {
            renewal.check_again_after(Duration::from_secs(asked), 0);
            assert_eq!(renewal.check_at, seconds * 1000);
        }
    }
}
