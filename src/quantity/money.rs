//! An amount of money, in exact arithmetic and in no particular currency.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MILLION: u128 = 1_000_000;

/// The largest sum that the store keeps. A sum that would be larger stays at this value, because
/// numbers in Redis's Lua are exact only up to 2^53.
pub const LARGEST_SUM: u64 = 9_000_000_000_000_000;

/// An amount of money, counted in 10^-12 of the currency. A price has six decimals and is for a
/// million of a meter's units, so the cost of a single unit is always a whole number at this scale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Money(u128);

impl Money {
    /// Parses an amount that an operator wrote, with at most six decimals and at most
    /// 1,000,000,000. `FromStr` accepts all twelve decimals, for amounts that Keyward has computed.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let amount = text.trim().parse().ok().map(Self::parts);
        match amount {
            Some([millionths @ ..=1_000_000_000_000_000, 0]) => {
                Ok(Self::from_parts([millionths, 0]))
            }
            _ => Err(
                "write an amount such as 20 or 0.15: no currency, at most six decimals, and at most 1000000000",
            ),
        }
    }

    /// Splits the amount into whole millionths and a remainder in units of 10^-12. The store keeps
    /// the two parts separately, because the whole amount could be too large for it to hold
    /// exactly.
    pub fn parts(self) -> [u64; 2] {
        [(self.0 / MILLION).min(LARGEST_SUM.into()) as u64, (self.0 % MILLION) as u64]
    }

    pub fn from_parts([millionths, rest]: [u64; 2]) -> Self {
        Self(u128::from(millionths) * MILLION + u128::from(rest))
    }

    /// Returns the cost of `units`, where `self` is the price of a million units.
    pub fn for_units(self, units: u64) -> Self {
        Self((self.0 / MILLION).saturating_mul(units.into()))
    }

    /// Returns the price of a million units, given the price of one as a floating-point number.
    /// Returns `None` unless that is between 0 and 1,000.
    pub fn per_million(of_one: f64) -> Option<Self> {
        (0.0..=1000.0).contains(&of_one).then(|| Self((of_one * 1e12).round() as u128 * MILLION))
    }

    pub fn times(self, factor: u64) -> Self {
        Self(self.0.saturating_mul(factor.into()))
    }

    /// Multiplies this price by the ratio of two other prices. Returns `None` if `from` is zero.
    pub fn scaled(self, from: Self, to: Self) -> Option<Self> {
        let product = (self.0 / MILLION).saturating_mul(to.0 / MILLION);
        Some(Self(product.checked_div(from.0 / MILLION)?.saturating_mul(MILLION)))
    }

    pub fn plus(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    pub fn minus(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    /// Serializes the amount as a JSON number without losing digits. For use with `serialize_with`.
    pub fn as_number<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let number = serde_json::value::RawValue::from_string(self.to_string());
        number.map_err(serde::ser::Error::custom)?.serialize(out)
    }
}

impl FromStr for Money {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (whole, decimals) = text.split_once('.').unwrap_or((text, ""));
        let digits = format!("{whole}{decimals:0<12}");
        let is_plain = decimals.len() <= 12
            && whole.len() + decimals.len() > 0
            && digits.bytes().all(|byte| byte.is_ascii_digit());
        digits.parse().ok().filter(|_| is_plain).map(Self).ok_or("it is not an amount")
    }
}

impl fmt::Display for Money {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = format!("{}.{:012}", self.0 / (MILLION * MILLION), self.0 % (MILLION * MILLION));
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

impl From<Money> for String {
    fn from(money: Money) -> Self {
        money.to_string()
    }
}

impl TryFrom<String> for Money {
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
    fn prices_are_exact_and_only_plain_decimals_parse() {
        assert_eq!(Money::parse("0.01875").unwrap().for_units(3).to_string(), "0.00000005625");
        for bad in ["", ".", "-1", "+1", "1e3", "$5", "1,5", "0.0000001", "1000000001", "1.2.3"] {
            assert!(Money::parse(bad).is_err(), "{bad}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_printed_amount_parses_to_the_same_value(millionths in 0..=LARGEST_SUM, rest in 0..1_000_000u64, shift in 0..50) {
            let parts = [millionths >> shift, rest];
            prop_assert_eq!(Money::from_parts(parts).to_string().parse().map(Money::parts), Ok(parts));
        }
    }
}
