//! Turns an operator's input into a grant's `Terms`, for a new grant or for a change to a grant.
//!
//! The doc comments on the fields of `NewGrant` and `GrantChange` are also the command line's help
//! text and the descriptions in the OpenAPI document.

mod change;
mod new_grant;

pub use self::change::{GrantChange, differences};
pub use self::new_grant::NewGrant;
use super::validate::Invalid;
use crate::clock::{self, Millis};
use crate::route::Routes;

/// The default for `--max-tokens`. It is enough for a fleet of machines that share a grant, and it
/// limits how many tokens one URL can put in the store.
const DEFAULT_MAX_TOKENS: u64 = 100;

type Result<T> = std::result::Result<T, Invalid>;

/// Parses a duration such as `15m`. It must be at least one second.
pub fn parse_duration(text: &str) -> std::result::Result<Millis, &'static str> {
    match clock::millis(clock::parse_duration(text)?) {
        ..1000 => Err("write a second or more"),
        span => Ok(span),
    }
}

/// Checks the route names for a grant, and returns them sorted. If `named` is empty and the config
/// has exactly one route that needs a token, returns that route.
fn granted_routes(mut named: Vec<String>, routes: &Routes) -> Result<Vec<String>> {
    let known: Vec<String> = routes
        .all
        .iter()
        .filter(|route| route.needs_token())
        .map(|route| route.name.clone())
        .collect();
    named.sort();
    named.dedup();
    match (named.is_empty(), known.len()) {
        (_, 0) => Err(("route", "no route in the config needs a token".into())),
        (true, 1) => Ok(known),
        (false, _) if named.iter().all(|name| known.contains(name)) => Ok(named),
        _ => Err((
            "route",
            format!("name one or more of the routes that need a token: {}", known.join(", ")),
        )),
    }
}
