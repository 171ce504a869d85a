//! How long the window of a limit lasts.

use std::fmt;
use std::str::FromStr;

use crate::clock::{self, DAY, HOUR, Millis, Now};

/// Nodes' clocks may differ by this much.
const SKEW: Millis = 5000;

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
    /// From the window's first call.
    Span(Millis),
    /// In UTC, as is the month.
    CalendarDay,
    CalendarMonth,
}

impl Period {
    /// The time on the clock that this period's windows follow. The other methods take this time.
    pub fn time(self, now: Now) -> Millis {
        if matches!(self, Self::Span(_)) { now.steady } else { now.wall }
    }

    /// The end of a window as a date on the wall clock.
    pub fn date_of(self, ends_at: Millis, now: Now) -> Millis {
        (ends_at + now.wall).saturating_sub(self.time(now))
    }

    /// When a window that opens `now` ends.
    pub fn end(self, now: Millis) -> Millis {
        match self {
            Self::Span(span) => now + span,
            Self::CalendarDay => now - now % DAY + DAY,
            Self::CalendarMonth => clock::month_start(clock::month_start(now) + 31 * DAY),
        }
    }

    /// When a window that was to end at `ends_at` does: sooner, if it was opened under a longer
    /// period. `write.lua` makes the same decision inside Redis.
    pub fn cut(self, ends_at: Millis, now: Millis) -> Millis {
        if ends_at > self.latest_end(now) { self.end(now) } else { ends_at }
    }

    /// The latest that a window of this period can end, whichever node has opened it.
    pub fn latest_end(self, now: Millis) -> Millis {
        self.end(now + SKEW)
    }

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
        let one = if text.starts_with(char::is_alphabetic) { "1" } else { "" };
        match clock::millis(clock::parse_span(&format!("{one}{text}")).map_err(|_| FORM)?) {
            ..1000 => Err("write a period of a second or more"),
            span => Ok(Self::Span(span)),
        }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match NAMED.iter().find(|(_, period)| period == self) {
            Some((name, _)) => f.write_str(name),
            None => f.write_str(&clock::format_span(self.length(0))),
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
        fn a_calendar_window_ends_at_the_next_turn_of_the_date(now in 0..5_000_000_000_000u64) {
            for (period, digits) in [(Period::CalendarDay, 10), (Period::CalendarMonth, 7)] {
                let date = |time| clock::rfc3339(time)[..digits].to_owned();
                prop_assert_eq!(date(period.end(now) - 1), date(now));
                prop_assert_ne!(date(period.end(now)), date(now));
                prop_assert_eq!(period.cut(now + 400 * DAY, now), period.end(now));
            }
        }
    }
}
