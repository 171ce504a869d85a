//! A route's meter: where a response says what its call cost, and the price of that.

mod added_usage;
pub mod budget;
pub mod call;
mod finder;
pub mod ledger;
mod prices;
pub mod report;
pub mod request;
pub mod response;

use http::HeaderName;

pub use self::prices::{Price, Prices};
use crate::quantity::Money;

pub enum UsageSource {
    OpenAi,
    Anthropic,
    Gemini,
    Header(HeaderName),
    /// The keys that lead to a number.
    Json(Vec<String>),
}

pub struct Meter {
    pub source: UsageSource,
    /// The most that a call costs, for a source whose requests do not show it.
    pub max_cost: Option<u64>,
    pub prices: Prices,
}

impl Meter {
    pub fn counts_tokens(&self) -> bool {
        !matches!(self.source, UsageSource::Header(_) | UsageSource::Json(_))
    }
}

/// In units. `cached` is not part of `input`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cost {
    pub input: u64,
    pub cached: u64,
    pub output: u64,
}

impl Cost {
    pub fn units(self) -> u64 {
        self.input.saturating_add(self.cached).saturating_add(self.output)
    }
}

/// What a route's meter has made of a call.
#[derive(Clone, Copy)]
pub struct Charge {
    pub units: u64,
    /// `None` if the model has no price.
    pub spend: Option<Money>,
    pub is_estimate: bool,
}
