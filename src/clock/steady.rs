//! A clock for the intervals that processes share through the store.
//!
//! Processes have no monotonic clock in common, so such an interval is stored as a date. A steady
//! clock also gives the date, but it follows a jump of the wall clock only after the jump has
//! persisted for some time. So it ignores a brief clock error, and still comes to agree with other
//! machines after a real correction.

use std::sync::LazyLock;

use parking_lot::Mutex;

use super::{Millis, monotonic, now};

/// The largest difference between two clocks that does not count as a jump.
const TOLERANCE: Millis = 1000;

/// How long the steady clock, which times the windows of limits such as `10/s`, ignores a jump of
/// the wall clock. Nodes may disagree on the time for this long after their clocks are corrected.
const JUMP_DELAY: Millis = 10 * 60_000;

/// How long the steady clock ignores a jump of the wall clock while the process is younger than
/// `JUMP_DELAY`. This delay is shorter because a jump soon after a boot is usually a correction.
const STARTUP_JUMP_DELAY: Millis = 60_000;

pub struct SteadyClock {
    /// How long a jump of the wall clock must persist before this clock follows it.
    jump_delay: Millis,
    /// How far this clock is ahead of the monotonic clock, in milliseconds.
    offset: i64,
    /// How far the wall clock is ahead of the monotonic clock, in milliseconds.
    wall_offset: i64,
    /// The monotonic time at which `wall_offset` last changed.
    wall_stable_since: Millis,
}

impl SteadyClock {
    /// Creates a clock whose time begins at `start`. It switches to the wall clock's time once the
    /// wall clock has run for `jump_delay` without a jump. `wall` and `monotonic` are the current
    /// times on the wall clock and the monotonic clock.
    pub fn new(start: Millis, jump_delay: Millis, wall: Millis, monotonic: Millis) -> Self {
        let offset = |time: Millis| time as i64 - monotonic as i64;
        Self {
            jump_delay,
            offset: offset(start),
            wall_offset: offset(wall),
            wall_stable_since: monotonic,
        }
    }

    pub fn read(&mut self, wall: Millis, monotonic: Millis) -> Millis {
        let wall_offset = wall as i64 - monotonic as i64;
        if wall_offset.abs_diff(self.wall_offset) > TOLERANCE {
            (self.wall_offset, self.wall_stable_since) = (wall_offset, monotonic);
        } else if monotonic.saturating_sub(self.wall_stable_since) >= self.jump_delay {
            self.offset = wall_offset;
        }
        let steady = monotonic.saturating_add_signed(self.offset);
        if steady.abs_diff(wall) <= TOLERANCE { wall } else { steady }
    }
}

/// The current time on the wall clock and on the steady clock, which ignores brief jumps of the
/// wall clock. The two times differ only in the minutes after such a jump.
#[derive(Clone, Copy, Default)]
pub struct Now {
    pub wall: Millis,
    pub steady: Millis,
}

impl Now {
    pub fn read() -> Self {
        static CLOCK: LazyLock<(Millis, Mutex<SteadyClock>)> = LazyLock::new(|| {
            (monotonic(), SteadyClock::new(now(), STARTUP_JUMP_DELAY, now(), monotonic()).into())
        });
        let (started, mut clock) = (CLOCK.0, CLOCK.1.lock());
        let (wall, monotonic) = (now(), monotonic());
        if monotonic - started > JUMP_DELAY {
            clock.jump_delay = JUMP_DELAY;
        }
        Self { wall, steady: clock.read(wall, monotonic) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::{DAY, HOUR};

    #[test]
    fn a_brief_jump_is_ignored_and_a_lasting_correction_is_followed() {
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
