//! The period of a limit, which decides when each of its counting windows ends.

use std::fmt;
use std::str::FromStr;

use crate::clock::{self, DAY, HOUR, Millis, Now};

/// The largest difference between the clocks of two nodes that is tolerated.
const MAX_CLOCK_SKEW: Millis = 5000;

const NAMED: [(&str, Period); 8] = [
    ("s", Period::Span(1000)),
    ("min", Period::Span(60_000)),
    ("hour", Period::Span(HOUR)),
    ("day", Period::Span(DAY)),
    ("week", Period::Span(7 * DAY)),
    ("month", Period::Span(30 * DAY)),
    ("calendar-day", Period::CalendarDay),
    ("calendar-month", Period::CalendarMonth),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    /// A window of fixed length, which starts at its first call.
    Span(Millis),
    /// A window that ends at midnight UTC.
    CalendarDay,
    /// A window that ends at the start of the next month in UTC.
    CalendarMonth,
}

impl Period {
    /// Returns the current time on the clock that this period uses. A `Span` uses the steady clock,
    /// which ignores brief jumps of the wall clock. A calendar period uses the wall clock. The
    /// other methods of `Period` expect their times to come from this method.
    pub fn time(self, now: Now) -> Millis {
        if matches!(self, Self::Span(_)) { now.steady } else { now.wall }
    }

    /// Converts `ends_at`, the end of a window on this period's own clock, to a time on the wall
    /// clock.
    pub fn date_of(self, ends_at: Millis, now: Now) -> Millis {
        (ends_at + now.wall).saturating_sub(self.time(now))
    }

    /// Returns the end of a window that opens at `now`.
    pub fn end(self, now: Millis) -> Millis {
        match self {
            Self::Span(span) => now + span,
            Self::CalendarDay => now - now % DAY + DAY,
            Self::CalendarMonth => clock::month_start(clock::month_start(now) + 31 * DAY),
        }
    }

    /// Returns when an open window really ends, given its stored end `ends_at`. The two differ if
    /// the limit had a longer period when the window opened. The window then ends as if it had
    /// opened at `now`. `write.lua` applies the same rule inside Redis.
    pub fn cut(self, ends_at: Millis, now: Millis) -> Millis {
        if ends_at > self.latest_end(now) { self.end(now) } else { ends_at }
    }

    /// Returns the latest possible end of a window that is open at `now`, allowing for a node whose
    /// clock is ahead.
    pub fn latest_end(self, now: Millis) -> Millis {
        self.end(now + MAX_CLOCK_SKEW)
    }

    /// Returns the length of a window. `now` selects the month for `CalendarMonth`.
    pub fn length(self, now: Millis) -> Millis {
        match self {
            Self::Span(span) => span,
            Self::CalendarDay => DAY,
            Self::CalendarMonth => self.end(now) - clock::month_start(now),
        }
    }
}

impl FromStr for Period {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "write a period such as s, day, 15m, calendar-day or calendar-month";
        let text = text.trim();
        if let Some((_, period)) = NAMED.iter().find(|(name, _)| *name == text) {
            return Ok(*period);
        }
        // A unit without a number, such as `h`, means one of that unit.
        let one = if text.starts_with(char::is_alphabetic) { "1" } else { "" };
        match clock::millis(clock::parse_duration(&format!("{one}{text}")).map_err(|_| FORM)?) {
            ..1000 => Err("write a period of a second or more"),
            span => Ok(Self::Span(span)),
        }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match NAMED.iter().find(|(_, period)| period == self) {
            Some((name, _)) => f.write_str(name),
            None => f.write_str(&clock::format_duration(self.length(0))),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_calendar_window_ends_when_the_day_or_month_changes(now in 0..5_000_000_000_000u64) {
            for (period, digits) in [(Period::CalendarDay, 10), (Period::CalendarMonth, 7)] {
                let date = |time| clock::rfc3339(time)[..digits].to_owned();
                prop_assert_eq!(date(period.end(now) - 1), date(now));
                prop_assert_ne!(date(period.end(now)), date(now));
                prop_assert_eq!(period.cut(now + 400 * DAY, now), period.end(now));
            }
        }
    }
}
