//! A count for each period of time, such as `10/s`.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Period;

/// The largest count in a limit. Counts pass through Redis's Lua, which prints at most 14 digits
/// exactly.
pub const LARGEST_COUNT: u64 = 1_000_000_000_000;

/// A limit on calls, or on a meter's units, in each window of `period`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Limit {
    pub count: u64,
    pub period: Period,
}

impl FromStr for Limit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "write a count and a period, such as 10/s, 1000/day or 50/15m";
        let (count, period) = text.split_once('/').ok_or(FORM)?;
        let count = count.trim().parse().map_err(|_| FORM)?;
        if !(1..=LARGEST_COUNT).contains(&count) {
            return Err("write a count between 1 and 1000000000000");
        }
        Ok(Self { count, period: period.parse()? })
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.count, self.period)
    }
}

impl From<Limit> for String {
    fn from(limit: Limit) -> Self {
        limit.to_string()
    }
}

impl TryFrom<String> for Limit {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn parses_the_usual_forms() {
        for (text, period) in
            [("5/s", 1000), ("5/h", 3_600_000), ("5/minute", 60_000), ("5 / 15m", 900_000)]
        {
            assert_eq!(text.parse(), Ok(Limit { count: 5, period: Period::Span(period) }));
        }
        for bad in ["5", "0/s", "-1/s", "5/", "5/0s", "5/10", "5/ms", "/s"] {
            assert!(bad.parse::<Limit>().is_err(), "{bad}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_printed_limit_parses_to_the_same_value(count in 1..=LARGEST_COUNT, seconds in 1u64..4_000_000) {
            let limit = Limit { count, period: Period::Span(seconds * 1000) };
            prop_assert_eq!(limit.to_string().parse(), Ok(limit));
        }
    }
}
