//! Reads the clocks, and parses and formats dates and durations.
//!
//! The wall clock can jump in either direction, so it is used only for dates. Intervals use
//! `monotonic`, or a `SteadyClock` if they are stored.

mod steady;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::time::ClockId;

pub use self::steady::{Now, SteadyClock};

/// A time in milliseconds since the Unix epoch, or a duration in milliseconds.
pub type Millis = u64;

/// The longest duration that Keyward accepts, about 100 years. Any current time plus this duration
/// can be represented exactly in RFC 3339, SQLite and Lua.
pub const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 86_400);

pub const HOUR: Millis = 3_600_000;
pub const DAY: Millis = 24 * HOUR;

/// The latest time that RFC 3339 can represent.
pub const END_OF_9999: Millis = 253_402_300_799_999;

/// Returns the wall-clock time.
pub fn now() -> Millis {
    millis(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
}

/// Returns the time on a clock that never jumps, and that keeps running while the machine is
/// suspended. The values must not be stored. `MAX_DURATION` is added to them, so that a time of
/// zero always means "long ago", even just after a boot.
pub fn monotonic() -> Millis {
    let since_boot = ClockId::CLOCK_BOOTTIME.now().expect("every Linux has this clock");
    millis(MAX_DURATION)
        + since_boot.tv_sec() as Millis * 1000
        + since_boot.tv_nsec() as Millis / 1_000_000
}

/// Converts `reading`, a time that `monotonic` returned earlier, to a time on the wall clock.
pub fn date_of(reading: Millis) -> Millis {
    now().saturating_sub(monotonic().saturating_sub(reading))
}

pub fn millis(span: Duration) -> Millis {
    span.as_secs().saturating_mul(1000).saturating_add(span.subsec_millis().into())
}

/// Whole seconds from `now` to `then`, rounded up so that waiting that long is enough.
pub fn seconds_until(then: Millis, now: Millis) -> u64 {
    then.saturating_sub(now).div_ceil(1000)
}

pub fn system_time(time: Millis) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(time.min(END_OF_9999))
}

pub fn rfc3339(time: Millis) -> String {
    humantime::format_rfc3339_seconds(system_time(time)).to_string()
}

/// Returns the start of the UTC month that contains `time`.
pub fn month_start(time: Millis) -> Millis {
    let date = time::UtcDateTime::from_unix_timestamp((time / 1000) as i64);
    time - time % DAY - date.map_or(0, |date| Millis::from(date.day() - 1) * DAY)
}

/// Splits a duration such as `1h30m` into its terms, each a number with its unit.
fn terms(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let unit = text.find(char::is_alphabetic).unwrap_or(text.len());
        let next = text[unit..].find(|char: char| char.is_ascii_digit());
        let term;
        (term, text) = text.split_at(next.map_or(text.len(), |next| unit + next));
        (!term.is_empty()).then_some(term)
    })
}

/// Parses a duration such as `30s` or `1h30m`, which must be between 1 ms and `MAX_DURATION`.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    // Parse each term separately, because humantime panics when its own sum overflows.
    let mut span = Duration::ZERO;
    for term in terms(text.trim()) {
        span = span.saturating_add(humantime::parse_duration(term).map_err(
            |_| "write a length of time with its unit, such as 500ms, 30s, 10m, 1h or 30d",
        )?);
    }
    if span < Duration::from_millis(1) || span > MAX_DURATION {
        return Err("write a length of time between 1ms and 100 years");
    }
    Ok(span)
}

/// Parses an RFC 3339 time, or a date, which is taken as midnight UTC.
pub fn parse_instant(text: &str) -> Option<Millis> {
    let instant = humantime::parse_rfc3339_weak(text)
        .or_else(|_| humantime::parse_rfc3339(&format!("{text}T00:00:00Z")));
    Some(millis(instant.ok()?.duration_since(UNIX_EPOCH).unwrap_or_default()))
}

/// Parses a past time, given as a date, an RFC 3339 time, or a duration before now.
pub fn parse_since(text: &str) -> Result<Millis, &'static str> {
    match parse_instant(text) {
        Some(instant) => Ok(instant),
        None => parse_duration(text)
            .map(|span| now().saturating_sub(millis(span)))
            .map_err(|_| "write how long ago, such as 7d, or a date such as 2026-12-01"),
    }
}

/// Formats a duration for a log message, rounded up to whole seconds.
pub fn roughly(span: Duration) -> impl std::fmt::Display {
    humantime::format_duration(Duration::from_secs(millis(span).div_ceil(1000)))
}

/// Formats a duration in the largest unit that divides it exactly.
pub fn format_duration(span: Millis) -> String {
    let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")];
    let fits = |(size, _): &(u64, _)| span.is_multiple_of(*size);
    let (size, unit) = units.into_iter().find(fits).unwrap_or((1, "ms"));
    format!("{}{unit}", span / size)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn spans_need_a_unit_and_a_sane_size() {
        assert_eq!(parse_duration("30d"), Ok(Duration::from_secs(30 * 86_400)));
        assert_eq!(parse_duration("1h30m 1.5 s"), Ok(Duration::from_millis(5_401_500)));
        for bad in [
            "30",
            "0s",
            "-1s",
            "",
            "101y",
            "99999999999999999999d",
            "18446744073709551615s 1000ms",
            "584542046090y 7M 15d 17h 4m 4s 1000ms",
            "1h 5",
        ] {
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_sum_overflows(text in "((1844674407370955161[45]|1000|999999999|1\\.5|0\\.9{9,20}) ?(ns|ms|s|y) ?){1,4}") {
            prop_assert!(parse_duration(&text).ok().is_none_or(|span| span <= MAX_DURATION));
        }

        #[test]
        fn a_formatted_span_reads_back(count in 1u64..30_000, unit in 0usize..4) {
            let span = count * [1, 1000, 60_000, 86_400_000][unit];
            prop_assert_eq!(parse_duration(&format_duration(span)).map(millis), Ok(span));
        }
    }
}
