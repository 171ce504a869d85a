//! A grant's terms as an operator writes them, for a new grant or as a change to one.

mod change;
mod new_grant;

pub use self::change::{GrantChange, differences};
pub use self::new_grant::NewGrant;
use super::validate::Invalid;
use crate::clock::{self, Millis};
use crate::route::Routes;

/// Enough for a fleet that shares one grant, and a bound on what one URL can fill the store with.
const DEFAULT_MAX_TOKENS: u64 = 100;

type Result<T> = std::result::Result<T, Invalid>;

pub fn span(text: &str) -> std::result::Result<Millis, &'static str> {
    match clock::millis(clock::parse_span(text)?) {
        ..1000 => Err("write a second or more"),
        span => Ok(span),
    }
}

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
