//! A limit on money, such as `20/month`.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Money, Period};

/// The most money that a grant may spend in each window of `period`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Spend {
    pub amount: Money,
    pub period: Period,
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
