//! Metering: reads from a response what its call cost, prices that cost, and counts it against the
//! grant's budgets and in the usage reports.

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

/// Where a response reports its cost: in a vendor's usage object, in a header or in a JSON field.
pub enum UsageSource {
    OpenAi,
    Anthropic,
    Gemini,
    Header(HeaderName),
    /// The path of object keys to a number in the JSON body.
    Json(Vec<String>),
}

/// A route's metering config.
pub struct Meter {
    pub source: UsageSource,
    /// The most units that one call can cost. It is used only if `source` is `Header` or `Json`,
    /// because the maximum cannot then be computed from the request.
    pub max_cost: Option<u64>,
    pub prices: Prices,
}

impl Meter {
    /// Whether the meter's units are the tokens of a language model.
    pub fn counts_tokens(&self) -> bool {
        !matches!(self.source, UsageSource::Header(_) | UsageSource::Json(_))
    }
}

/// The cost of a call in the meter's units. `cached` is input that was read from the vendor's
/// cache, and is not included in `input`.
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

/// The amount that a call is charged.
#[derive(Clone, Copy)]
pub struct Charge {
    pub units: u64,
    /// `None` if the model has no price.
    pub spend: Option<Money>,
    /// Whether the cost was estimated, because it could not be read from the response.
    pub is_estimate: bool,
}
