//! A change to a grant's terms: the operator's input, its effect, and its text in the audit trail.

use std::fmt::Display;
use std::str::FromStr;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use utoipa::openapi::schema::{Object, SchemaType, Type};

use super::{DEFAULT_MAX_TOKENS, Result, granted_routes, parse_duration};
use crate::access::validate;
use crate::clock::{self, HOUR, Millis};
use crate::route::Routes;
use crate::route::forwarded::parse_network;
use crate::store::Terms;

/// The value that clears a term, or resets it to its default.
const OFF: &str = "off";

/// A term that is left out does not change. `off`, or null in JSON, clears a term.
#[derive(clap::Args, Default, Deserialize, PartialEq, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GrantChange {
    /// A new name for the client
    #[arg(long, value_name = "NAME")]
    pub client: Option<String>,
    /// The routes that the grant may use; repeatable
    #[arg(long = "route", value_name = "NAME")]
    #[serde(deserialize_with = "list")]
    #[schema(value_type = Option<Vec<String>>)]
    pub routes: Vec<String>,
    /// How many tokens the grant's URL can issue, including those already issued
    #[arg(long, value_name = "N")]
    #[serde(deserialize_with = "single")]
    #[schema(schema_with = count_or_off)]
    pub uses: Option<String>,
    /// When the grant expires, such as 30d from now or 2027-01-31
    #[arg(long, value_name = "TIME")]
    #[serde(deserialize_with = "single")]
    pub expires: Option<String>,
    /// How long each new token lasts
    #[arg(long, value_name = "TIME")]
    #[serde(deserialize_with = "single")]
    pub token_ttl: Option<String>,
    /// How many tokens are valid at once
    #[arg(long, value_name = "N")]
    #[serde(deserialize_with = "single")]
    #[schema(schema_with = count_or_off)]
    pub max_tokens: Option<String>,
    /// Replace the rules for which requests are allowed below the route; repeatable
    #[arg(long, value_name = "RULE")]
    #[serde(deserialize_with = "list")]
    #[schema(value_type = Option<Vec<String>>)]
    pub allow: Vec<String>,
    /// The most calls in a short period
    #[arg(long, value_name = "N/PERIOD")]
    #[serde(deserialize_with = "single")]
    pub rate: Option<String>,
    /// The most calls in a long period
    #[arg(long, value_name = "N/PERIOD")]
    #[serde(deserialize_with = "single")]
    pub quota: Option<String>,
    /// The most units of a route's meter in a period
    #[arg(long, value_name = "N/PERIOD")]
    #[serde(deserialize_with = "single")]
    pub budget: Option<String>,
    /// The most money in a period
    #[arg(long, value_name = "AMOUNT/PERIOD")]
    #[serde(deserialize_with = "single")]
    pub spend: Option<String>,
    /// Replace the addresses and networks that the client may call from; repeatable
    #[arg(long, value_name = "CIDR")]
    #[serde(deserialize_with = "list")]
    #[schema(value_type = Option<Vec<String>>)]
    pub from: Vec<String>,
    /// Replace the fields that a JSON body must have, and their values; repeatable
    #[arg(long, value_name = "FIELD=VALUES")]
    #[serde(deserialize_with = "list")]
    #[schema(value_type = Option<Vec<String>>)]
    pub require: Vec<String>,
    /// Replace the MCP tools that the client may call; repeatable
    #[arg(long = "tool", value_name = "NAME")]
    #[serde(deserialize_with = "list", alias = "tool")]
    #[schema(value_type = Option<Vec<String>>)]
    pub tools: Vec<String>,
    /// Whether the grant is paused, so that its calls and token requests are refused
    #[arg(skip)]
    pub paused: Option<bool>,
}

/// The OpenAPI schema of a count that can also be `"off"` or null.
fn count_or_off() -> Object {
    Object::with_type(SchemaType::from_iter([Type::Integer, Type::String, Type::Null]))
}

/// Deserializes a JSON string or number into the text that the command line would give. Null
/// becomes `OFF`.
fn single<'de, D: Deserializer<'de>>(json: D) -> std::result::Result<Option<String>, D::Error> {
    match Value::deserialize(json)? {
        Value::Null => Ok(Some(OFF.into())),
        Value::String(text) => Ok(Some(text)),
        Value::Number(number) => Ok(Some(number.to_string())),
        _ => Err(D::Error::custom("write a string, a number or null")),
    }
}

/// Deserializes a JSON list of strings, or a single string. Null and an empty list become `[OFF]`,
/// because an empty `Vec` means "no change".
fn list<'de, D: Deserializer<'de>>(json: D) -> std::result::Result<Vec<String>, D::Error> {
    let items: Vec<String> = match Value::deserialize(json)? {
        Value::Null => Vec::new(),
        Value::String(text) => vec![text],
        items => Vec::deserialize(items).map_err(D::Error::custom)?,
    };
    Ok(if items.is_empty() { vec![OFF.into()] } else { items })
}

fn parse_count(text: &str) -> std::result::Result<u64, &'static str> {
    text.parse().map_err(|_| "write a whole number, or off")
}

/// Updates `term` from `text`. `None` leaves the term unchanged, and `OFF` clears it. `input` names
/// the term in an error.
fn set<T, E: Display>(
    term: &mut Option<T>,
    input: &'static str,
    text: Option<&str>,
    parse: impl Fn(&str) -> std::result::Result<T, E>,
) -> Result<()> {
    if let Some(text) = text {
        *term = (text != OFF)
            .then(|| parse(text))
            .transpose()
            .map_err(|why| (input, why.to_string()))?;
    }
    Ok(())
}

/// Like `set`, for a term that is a list. An empty `texts` leaves the term unchanged.
fn set_list<T, E: Display>(
    term: &mut Vec<T>,
    input: &'static str,
    texts: &[String],
    parse: impl Fn(&str) -> std::result::Result<T, E>,
) -> Result<()> {
    if texts == [OFF] {
        term.clear();
    } else if !texts.is_empty() {
        let parsed = texts.iter().map(|text| parse(text).map_err(|why| (input, why.to_string())));
        *term = parsed.collect::<Result<_>>()?;
    }
    Ok(())
}

impl GrantChange {
    /// Returns the validated terms that result from applying this change to `old`. A relative
    /// expiry such as `30d` counts from `now`.
    pub fn apply(&self, old: &Terms, routes: &Routes, now: Millis) -> Result<Terms> {
        let mut terms = old.clone();
        if let Some(client) = &self.client {
            terms.client = client.trim().into();
        }
        if !self.routes.is_empty() {
            terms.routes = granted_routes(self.routes.clone(), routes)?;
        }
        terms.paused = self.paused.unwrap_or(old.paused);
        set(&mut terms.uses, "uses", self.uses.as_deref(), parse_count)?;
        set(&mut terms.expires_at, "expires", self.expires.as_deref(), |text| {
            match clock::parse_instant(text) {
                Some(instant) if instant <= now => Err("write a time in the future"),
                Some(instant) => Ok(instant),
                None => parse_duration(text).map(|span| now + span),
            }
        })?;
        let mut token_ttl = Some(old.token_ttl);
        set(&mut token_ttl, "token_ttl", self.token_ttl.as_deref(), parse_duration)?;
        terms.token_ttl = token_ttl.unwrap_or(HOUR);
        let mut max_tokens = Some(old.max_tokens);
        set(&mut max_tokens, "max_tokens", self.max_tokens.as_deref(), parse_count)?;
        terms.max_tokens = max_tokens.unwrap_or(DEFAULT_MAX_TOKENS);
        set(&mut terms.rate, "rate", self.rate.as_deref(), str::parse)?;
        set(&mut terms.quota, "quota", self.quota.as_deref(), str::parse)?;
        set(&mut terms.budget, "budget", self.budget.as_deref(), str::parse)?;
        set(&mut terms.spend, "spend", self.spend.as_deref(), str::parse)?;
        validate::rule_limits(&self.allow)?;
        set_list(&mut terms.allow, "allow", &self.allow, String::from_str)?;
        set_list(&mut terms.from, "from", &self.from, parse_network)?;
        set_list(&mut terms.require, "require", &self.require, String::from_str)?;
        set_list(&mut terms.tools, "tool", &self.tools, String::from_str)?;
        validate::terms(&terms)?;
        Ok(terms)
    }
}

/// Formats each term that can be changed, as a pair of its flag's name and its value. The value is
/// written as an operator would type it, and is empty if the term is unset.
fn format_terms(terms: &Terms) -> Vec<(&'static str, String)> {
    fn join<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
        items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" | ")
    }
    vec![
        ("client", terms.client.clone()),
        ("route", join(&terms.routes)),
        ("uses", join(terms.uses)),
        ("expires", join(terms.expires_at.map(clock::rfc3339))),
        ("token-ttl", clock::format_duration(terms.token_ttl)),
        ("max-tokens", terms.max_tokens.to_string()),
        ("allow", join(&terms.allow)),
        ("rate", join(terms.rate)),
        ("quota", join(terms.quota)),
        ("budget", join(terms.budget)),
        ("spend", join(terms.spend)),
        ("from", join(&terms.from)),
        ("require", join(&terms.require)),
        ("tool", join(&terms.tools)),
        ("paused", join(terms.paused.then_some("on"))),
    ]
}

/// Describes a change for the audit trail, such as `quota: 10/day → 50/day; rate: 5/s → off`.
pub fn differences(old: &Terms, new: &Terms) -> String {
    const MAX_VALUE_BYTES: usize = 300;
    let abbreviate = |text: &str| match text.floor_char_boundary(MAX_VALUE_BYTES) {
        0 => OFF.to_owned(),
        end if end < text.len() => format!("{}…", &text[..end]),
        _ => text.to_owned(),
    };
    let pairs =
        format_terms(old).into_iter().zip(format_terms(new)).filter(|(old, new)| old != new);
    let lines = pairs.map(|((name, old), (_, new))| {
        format!("{name}: {} → {}", abbreviate(&old), abbreviate(&new))
    });
    let text = lines.collect::<Vec<_>>().join("; ").replace(crate::text::is_unprintable, " ");
    crate::secret::redact(&text).into()
}
