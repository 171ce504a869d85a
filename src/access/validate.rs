//! Validates a grant's terms, and the records of an imported archive, before they enter a store.

use super::body_rules::parse_rule;
use super::scope::Rule;
use crate::clock::{END_OF_9999, Millis};
use crate::quantity::{LARGEST_COUNT, LARGEST_SUM};
use crate::route::pattern::is_name;
use crate::store::{AuditEntry, Grant, Record, Terms};
use crate::text::is_unprintable;
use crate::{clock, secret};

/// The most `--allow` rules in a grant, which is far more than a grant needs. There is a limit
/// because every node keeps the rules in memory, and tries them on each of the grant's requests.
const MAX_RULES: usize = 10_000;
const MAX_RULE_BYTES: usize = 256 << 10;

/// The maximum length of a name, in bytes.
const LONGEST_NAME: usize = 200;

/// The name of an invalid input, and a message that says how to correct it.
pub type Invalid = (&'static str, String);

fn ensure(condition: bool, input: &'static str, remedy: impl ToString) -> Result<(), Invalid> {
    if condition { Ok(()) } else { Err((input, remedy.to_string())) }
}

/// Whether `text` is safe to show in terminals and logs. It must be short, contain no secret, and
/// have no characters that move the cursor or reverse the direction of text.
fn is_safe_to_print(text: &str) -> bool {
    text.len() <= LONGEST_NAME && !text.contains(is_unprintable) && secret::redact(text) == text
}

fn count(input: &'static str, count: Option<u64>) -> Result<(), Invalid> {
    let remedy = format_args!("write a number from 1 to {LARGEST_COUNT}");
    ensure(matches!(count, None | Some(1..=LARGEST_COUNT)), input, remedy)
}

fn times(input: &'static str, times: &[Option<Millis>]) -> Result<(), Invalid> {
    ensure(
        times.iter().flatten().all(|time| *time <= END_OF_9999),
        input,
        "a time is after the year 9999",
    )
}

/// Checks the number and total size of `--allow` rules that an operator enters. The function
/// `terms` does not make this check, because it also validates imported archives, which may contain
/// older grants that exceed these limits.
pub fn rule_limits(rules: &[String]) -> Result<(), Invalid> {
    let bytes: usize = rules.iter().map(String::len).sum();
    let remedy =
        format_args!("give at most {MAX_RULES} rules, of {} KiB in all", MAX_RULE_BYTES >> 10);
    ensure(rules.len() <= MAX_RULES && bytes <= MAX_RULE_BYTES, "allow", remedy)
}

pub fn terms(terms: &Terms) -> Result<(), Invalid> {
    ensure(
        !terms.client.is_empty() && is_safe_to_print(&terms.client),
        "client",
        "write a name of 1 to 200 bytes, on one line, with no secret in it",
    )?;
    ensure(
        !terms.routes.is_empty() && terms.routes.iter().all(|name| is_name(name)),
        "route",
        "name one or more routes, each with letters, digits, _ and -",
    )?;
    terms
        .allow
        .iter()
        .try_for_each(|rule| Rule::parse(rule).map(drop))
        .map_err(|why| ("allow", why.into()))?;
    ensure(
        !terms.cmi5 || terms.uses == Some(1),
        "uses",
        "a cmi5 fetch URL works once; leave this out",
    )?;
    ensure(
        terms.from.len() <= MAX_RULES,
        "from",
        format_args!("give at most {MAX_RULES} addresses or networks"),
    )?;
    ensure(terms.revision <= LARGEST_COUNT, "revision", "the count is too large")?;
    terms
        .require
        .iter()
        .try_for_each(|rule| parse_rule(rule).map(drop))
        .map_err(|why| ("require", why.into()))?;
    let is_tool = |name: &String| !name.is_empty() && is_safe_to_print(name) && !name.contains(',');
    ensure(
        terms.tools.iter().all(is_tool),
        "tool",
        "write one name, with * for any text; repeat the flag for more",
    )?;
    for (input, rules) in [("require", &terms.require), ("tool", &terms.tools)] {
        let bytes: usize = rules.iter().map(String::len).sum();
        ensure(
            rules.len() <= 256 && bytes <= 64 << 10,
            input,
            "give at most 256 rules, of 64 KiB in all",
        )?;
    }
    count("uses", terms.uses)?;
    count("max_tokens", Some(terms.max_tokens))?;
    ensure(
        (1000..=clock::millis(clock::MAX_DURATION)).contains(&terms.token_ttl),
        "token_ttl",
        "write a length of time between a second and 100 years",
    )?;
    times("expires", &[Some(terms.created_at), terms.expires_at])
}

fn grant(grant: &Grant) -> Result<(), Invalid> {
    ensure(is_name(&grant.id) && is_safe_to_print(&grant.id), "id", "it is not a grant's id")?;
    ensure(grant.used <= LARGEST_COUNT, "used", "the count is too large")?;
    times(
        "grant",
        &[grant.previous.map(|(_, until)| until), grant.revoked_at, grant.last_used_at],
    )?;
    terms(&grant.terms)
}

/// Validates one record of an archive.
pub fn record(record: &Record) -> Result<(), Invalid> {
    match record {
        Record::Grant(record) => grant(record),
        Record::Token(token) => times("token", &[Some(token.issued_at), Some(token.expires_at)]),
        Record::Counter(counter) => {
            ensure(!counter.key.contains(is_unprintable), "key", "it is not a counter's key")?;
            ensure(counter.used <= LARGEST_SUM, "used", "the count is too large")?;
            times("counter", &[Some(counter.ends_at)])
        }
        Record::Usage(row) => {
            ensure(
                is_name(&row.grant) && is_name(&row.route),
                "usage",
                "it names no grant or no route",
            )?;
            ensure(
                row.start == row.grain.start(row.start),
                "start",
                "it is not on the hour or the day",
            )?;
            times("usage", &[Some(row.start)])
        }
        Record::Sealed(sealed) => {
            ensure((1..=LARGEST_COUNT).contains(&sealed.version), "version", "it is out of range")?;
            ensure(
                sealed.data.bytes().all(|byte| byte.is_ascii_graphic()),
                "data",
                "it is not base64",
            )
        }
        Record::Audit(AuditEntry { at, event, grant, client, token, from, changes }) => {
            ensure(
                !changes.iter().any(|text| text.contains(is_unprintable)),
                "audit",
                "a change contains a line break",
            )?;
            let mut texts = [event, grant, client, from].into_iter().chain(token);
            ensure(
                texts.all(|text| is_safe_to_print(text)),
                "audit",
                "a field is too long or contains a line break",
            )?;
            times("audit", &[Some(*at)])
        }
    }
}
