//! Metering: reads from a response what its call cost, prices that cost, and counts it against the
//! grant's budgets and in the usage reports.

mod added_usage;
mod bound;
pub mod budget;
pub mod call;
mod charge;
mod cost;
mod dialects;
mod edits;
pub mod endpoint;
mod estimate;
mod finder;
mod frames;
mod input;
pub mod job;
pub mod ledger;
mod price;
mod price_list;
mod prices;
pub mod report;
mod reported;
pub mod request;
pub mod response;

use http::HeaderName;

pub use self::charge::Charge;
pub use self::cost::{Cost, Item};
use self::dialects::Fact;
use self::finder::Paths;
pub use self::price::{Band, Price};
pub use self::price_list::PriceList;
pub use self::prices::Prices;

/// Where a response reports its cost: in a vendor's usage object, in a header or in a JSON field.
/// The three vendors' meters all read every dialect, because vendors serve each other's APIs.
pub enum UsageSource {
    OpenAi,
    Anthropic,
    Gemini,
    Header(HeaderName),
    /// The path of object keys to a number in the JSON body.
    Json(Paths<Fact>),
}

impl UsageSource {
    /// Reads the number at a dotted path, such as `meta.credits`.
    pub fn json(path: &str) -> Self {
        Self::Json(Paths::new([(path, Fact::Number)]))
    }
}

/// What happens to a call whose client disconnects.
#[derive(Clone, Copy, Default)]
pub enum OnHangup {
    /// The upstream is cancelled after a short grace period.
    #[default]
    Cancel,
    /// The response is read to its end.
    Finish,
}

/// A route's metering config.
pub struct Meter {
    pub source: UsageSource,
    /// The most units that one call can cost. It is used only if `source` is `Header` or `Json`,
    /// because the maximum cannot then be computed from the request.
    pub max_cost: Option<u64>,
    pub prices: Prices,
    /// The limit on output tokens that is added to a request that has none.
    pub max_output: Option<u64>,
    /// Whether Keyward may add `stream_options` to a request, to make its stream report usage.
    pub ask_usage: bool,
    pub on_hangup: OnHangup,
}

impl Meter {
    /// Whether the meter's units are the tokens of a language model.
    pub fn counts_tokens(&self) -> bool {
        !matches!(self.source, UsageSource::Header(_) | UsageSource::Json(_))
    }
}
