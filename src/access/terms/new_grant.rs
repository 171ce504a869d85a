//! The operator's input for a new grant, from `keyward grant create` or from the admin API.

use serde::Deserialize;

use super::change::GrantChange;
use super::{DEFAULT_MAX_TOKENS, Result, granted_routes};
use crate::clock::{self, HOUR};
use crate::route::Routes;
use crate::store::{KEY_TTL, Terms};

#[derive(clap::Args, Default, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewGrant {
    /// The client's name, as logs and lists will show it
    #[schema(min_length = 1, max_length = 200)]
    pub client: String,
    /// A route that the grant may use; repeatable [default: the only route that needs a token]
    #[arg(long = "route", value_name = "NAME")]
    #[serde(default)]
    pub routes: Vec<String>,
    /// How many tokens the grant's URL can issue [default: no limit]
    #[arg(long, value_name = "N")]
    #[schema(minimum = 1)]
    pub uses: Option<u64>,
    /// When the grant expires, such as 30d or 2027-01-31 [default: never]
    #[arg(long, value_name = "TIME")]
    pub expires: Option<String>,
    /// How long each token lasts [default: 1h]
    #[arg(long, value_name = "TIME")]
    pub token_ttl: Option<String>,
    /// How many tokens are valid at once; one more ends the oldest [default: 100]
    #[arg(long, value_name = "N")]
    #[schema(minimum = 1)]
    pub max_tokens: Option<u64>,
    /// Allow only matching requests below the route, such as 'GET /orders/**'; repeatable
    #[arg(long, value_name = "RULE")]
    #[serde(default)]
    pub allow: Vec<String>,
    /// The most calls in a short period, such as 10/s
    #[arg(long, value_name = "N/PERIOD")]
    pub rate: Option<String>,
    /// The most calls in a long period, such as 1000/day
    #[arg(long, value_name = "N/PERIOD")]
    pub quota: Option<String>,
    /// The most units of a route's meter in a period, such as 500000/day
    #[arg(long, value_name = "N/PERIOD")]
    pub budget: Option<String>,
    /// The most money in a period, at a route's prices, such as 20/month
    #[arg(long, value_name = "AMOUNT/PERIOD")]
    pub spend: Option<String>,
    /// Allow calls only from this address or network, such as 192.0.2.0/24; repeatable
    #[arg(long, value_name = "CIDR")]
    #[serde(default)]
    pub from: Vec<String>,
    /// Require one of these values in a JSON body field, as in model=small,medium-*; repeatable
    #[arg(long, value_name = "FIELD=VALUES")]
    #[serde(default)]
    pub require: Vec<String>,
    /// Allow calls of only these MCP tools, such as 'search_*'; repeatable
    #[arg(long = "tool", value_name = "NAME")]
    #[serde(default, alias = "tool")]
    pub tools: Vec<String>,
    /// Make the grant's URL a cmi5 fetch URL, which works once
    #[arg(long)]
    #[serde(default)]
    pub cmi5: bool,
    /// Issue a token that lasts as long as the grant, instead of a URL
    #[arg(long)]
    #[serde(default)]
    pub key: bool,
}

impl NewGrant {
    /// Parses and validates the input, and fills in the defaults.
    pub fn into_terms(self, routes: &Routes) -> Result<Terms> {
        if self.key && (self.cmi5 || self.uses.is_some() || self.token_ttl.is_some()) {
            let why = "a key has no URL and lasts as long as its grant, so it cannot be combined \
             with uses, a token ttl or cmi5";
            return Err(("key", why.into()));
        }
        let defaults = Terms {
            client: self.client.trim().into(),
            routes: granted_routes(self.routes, routes)?,
            uses: self.uses.or(self.cmi5.then_some(1)),
            token_ttl: if self.key { KEY_TTL } else { HOUR },
            max_tokens: self.max_tokens.unwrap_or(DEFAULT_MAX_TOKENS),
            cmi5: self.cmi5,
            created_at: clock::now(),
            ..Terms::default()
        };
        // The remaining terms are parsed and validated as a change to the defaults.
        let change = GrantChange {
            expires: self.expires,
            token_ttl: self.token_ttl,
            allow: self.allow,
            rate: self.rate,
            quota: self.quota,
            budget: self.budget,
            spend: self.spend,
            from: self.from,
            require: self.require,
            tools: self.tools,
            ..<_>::default()
        };
        change.apply(&defaults, routes, defaults.created_at)
    }
}
