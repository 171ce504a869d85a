//! Budgets as a store holds them: what calls have cost, and what open calls may yet cost.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Money, Period};
use crate::clock::{DAY, Millis};

/// A hold that is not renewed within this time no longer counts, because its worker has died.
pub const HOLD_LEASE: Millis = 15_000;

/// A hold that has lapsed can still be settled for this long.
pub(super) const HOLD_KEPT: Millis = DAY;

/// An amount of money in a length of time, such as `20/month`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Spend {
    pub amount: Money,
    pub period: Period,
}

/// The reservation of one open call.
#[derive(Clone, Debug)]
pub struct Hold {
    pub grant: String,
    pub id: String,
}

/// A call's part in one budget: the most that it can cost, or what it did cost.
#[derive(Clone, Debug)]
pub struct Share {
    /// The counter of whole units, or of whole millionths of money.
    pub key: String,
    pub limit: u64,
    pub period: Period,
    pub whole: u64,
    /// In millionths of those. It has its own counter, which carries into the other.
    pub fraction: u64,
}

/// In the budget of units, and in that of money.
pub type Shares = [Option<Share>; 2];

pub fn fraction_key(key: &str) -> String {
    format!("{key}:fraction")
}

impl FromStr for Spend {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (amount, period) =
            text.split_once('/').ok_or("write an amount and a period, such as 20/month")?;
        match Money::parse(amount)? {
            amount if amount == Money::default() => Err("write an amount above zero"),
            amount => Ok(Self { amount, period: period.parse()? }),
        }
    }
}

impl fmt::Display for Spend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.amount, self.period)
    }
}

impl From<Spend> for String {
    fn from(spend: Spend) -> Self {
        spend.to_string()
    }
}

impl TryFrom<String> for Spend {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}
