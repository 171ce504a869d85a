//! A clock for the intervals that processes share through the store.
//!
//! Processes have no monotonic clock in common, so such an interval is stored as a date. A steady
//! clock shows the date too, but it follows a jump of the wall clock only once that jump has lasted.
//! So it ignores a slip, and it still comes to agree with other machines after a correction.

use std::sync::LazyLock;

use parking_lot::Mutex;

use super::{Millis, monotonic, now};

/// A smaller difference between two clocks is no jump.
const TOLERANCE: Millis = 1000;

/// How long the windows of limits ignore a jump. Nodes may disagree for this long after a correction.
const WINDOW_PATIENCE: Millis = 10 * 60_000;

/// The same in a process that is younger than that. A jump soon after a boot is usually a correction.
const YOUNG_PATIENCE: Millis = 60_000;

pub struct SteadyClock {
    patience: Millis,
    /// How far this clock is ahead of the monotonic clock.
    lead: i64,
    /// The same for the wall clock, and the monotonic time since which that has not changed.
    wall_lead: i64,
    wall_held_since: Millis,
}

impl SteadyClock {
    /// A clock that shows `start` now, and follows the wall clock once that has held for `patience`.
    pub fn new(start: Millis, patience: Millis, wall: Millis, monotonic: Millis) -> Self {
        let lead = |time: Millis| time as i64 - monotonic as i64;
        Self { patience, lead: lead(start), wall_lead: lead(wall), wall_held_since: monotonic }
    }

    pub fn read(&mut self, wall: Millis, monotonic: Millis) -> Millis {
        let wall_lead = wall as i64 - monotonic as i64;
        if wall_lead.abs_diff(self.wall_lead) > TOLERANCE {
            (self.wall_lead, self.wall_held_since) = (wall_lead, monotonic);
        } else if monotonic.saturating_sub(self.wall_held_since) >= self.patience {
            self.lead = wall_lead;
        }
        let own = monotonic.saturating_add_signed(self.lead);
        if own.abs_diff(wall) <= TOLERANCE { wall } else { own }
    }
}

/// One moment on two clocks. They are equal except in the minutes after a jump.
#[derive(Clone, Copy, Default)]
pub struct Now {
    pub wall: Millis,
    pub steady: Millis,
}

impl Now {
    pub fn read() -> Self {
        static CLOCK: LazyLock<(Millis, Mutex<SteadyClock>)> = LazyLock::new(|| {
            (monotonic(), SteadyClock::new(now(), YOUNG_PATIENCE, now(), monotonic()).into())
        });
        let (started, mut clock) = (CLOCK.0, CLOCK.1.lock());
        let (wall, monotonic) = (now(), monotonic());
        if monotonic - started > WINDOW_PATIENCE {
            clock.patience = WINDOW_PATIENCE;
        }
        Self { wall, steady: clock.read(wall, monotonic) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::{DAY, HOUR};

    #[test]
    fn a_slip_is_ignored_and_a_lasting_correction_is_followed() {
        for jumped in [500 * DAY, 10 * DAY] {
            let mut clock = SteadyClock::new(100 * DAY, HOUR, 100 * DAY, 0);
            let mut read = |wall_at_start, elapsed| clock.read(wall_at_start + elapsed, elapsed);
            assert_eq!(read(jumped, 2 * HOUR), 100 * DAY + 2 * HOUR);
            assert_eq!(read(100 * DAY, 3 * HOUR), 100 * DAY + 3 * HOUR);
            assert_eq!(read(jumped, 4 * HOUR), 100 * DAY + 4 * HOUR);
            assert_eq!(read(jumped, 5 * HOUR - 1), 100 * DAY + 5 * HOUR - 1);
            assert_eq!(read(jumped, 5 * HOUR), jumped + 5 * HOUR);
        }
    }
}
