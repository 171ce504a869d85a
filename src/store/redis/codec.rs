//! Converts writes, outcomes and records to and from the strings that Redis and `write.lua` use.

use std::collections::HashMap;

use crate::clock::Now;
use crate::secret::Digest;
use crate::store::*;

macro_rules! words {
        ($($word:expr),*) => { vec![$($word.to_string()),*] };
    }

/// Encodes a write as the name of a function in `write.lua`, followed by its arguments.
pub fn write(write: &Write, now: Now) -> Vec<String> {
    match write {
        Write::CreateGrant { grant, from } => {
            let StoredTerms { terms, current, .. } = StoredTerms::of(grant);
            words!["create", grant.id, terms, current.unwrap_or_default(), grant.secret, from]
        }
        Write::Update { id, terms, event, changes, from } => {
            let changes = changes.as_deref().unwrap_or_default();
            words!["update", id, to_json(terms), KEY_TTL, event, changes, from]
        }
        Write::RevokeGrant { id, from } => words!["revoke", id, from],
        Write::Rotate { id, secret, overlap, from } => words!["rotate", id, secret, overlap, from],
        Write::Issue { token, claim, from } => {
            let id = token.digest.token_id();
            let text = feed::encode_token(token);
            let audit_refusal = claim.is_some_and(|claim| claim.audit_refusal);
            let claim = claim.map(|claim| claim.secret.to_string()).unwrap_or_default();
            words!["issue", token.grant, id, text, token.expires_at, claim, audit_refusal, from]
        }
        Write::RevokeToken { id, from } => words!["revoke_token", id.to_ascii_lowercase(), from],
        Write::Take { key, limit, want, .. } => {
            let (period, time) = (limit.period, limit.period.time(now));
            words!["take", key, limit.count, time, period.end(time), period.latest_end(time), want]
        }
        Write::Return { key, ends_at, count } => words!["give_back", key, ends_at, count],
        Write::Reserve(hold, shares) => {
            words![
                "reserve",
                hold.grant,
                hold.id,
                now.steady,
                now.steady + HOLD_LEASE,
                HOLD_KEPT,
                budgets(shares, now)
            ]
        }
        Write::Renew(hold) => {
            words!["renew", hold.grant, hold.id, now.steady + HOLD_LEASE, HOLD_KEPT]
        }
        Write::Settle(hold, shares) => words!["settle", hold.grant, hold.id, budgets(shares, now)],
        Write::Touch { id, at } => words!["touch", id, at],
        Write::Seal(Sealed { key, version, data }) => words!["seal", key, version, data],
        Write::StartJob(job) => {
            let hold = job.hold.as_deref().unwrap_or_default();
            words![
                "start_job",
                job.id,
                job.due_at,
                to_json(job),
                job.grant,
                hold,
                job.held_until(),
                HOLD_KEPT
            ]
        }
        Write::EndJob(job, shares, rows) => {
            let hold = job.hold.as_deref().unwrap_or_default();
            words!["end_job", job.id, job.grant, hold, budgets(shares, now), usage(rows)]
        }
        Write::AddUsage { sender, number, rows } => {
            words!["add_usage", sender, number, usage(rows)]
        }
        Write::Sweep { until, audit_before, audit_entries, usage_before: [hours, days] } => {
            words![
                "sweep",
                until,
                audit_before,
                audit_entries,
                hours,
                days,
                until.saturating_sub(HOLD_KEPT)
            ]
        }
    }
}

/// Encodes a call's amounts in its grant's budget and spend limit as JSON, for `write.lua`. Numbers
/// are sent as strings, because Lua's JSON library would round them.
fn budgets(shares: &BudgetShares, now: Now) -> String {
    let described = shares.iter().zip(["units", "millionths"]).filter_map(|(share, sum)| {
        let BudgetShare { key, limit, period, whole, fraction } = share.as_ref()?;
        let time = period.time(now);
        Some(serde_json::json!({
            "sum": sum,
            "key": key,
            "fraction_key": fraction_key(key),
            "limit": limit.to_string(),
            "time": time.to_string(),
            "new_end": period.end(time).to_string(),
            "latest_end": period.latest_end(time).to_string(),
            "whole": whole.to_string(),
            "fraction": fraction.to_string(),
        }))
    });
    to_json(&described.collect::<Vec<_>>())
}

/// Encodes the write that reverses `done`, a write that Redis applied although it was reported as
/// failed. Returns `None` if `done` cost the client nothing, and so need not be reversed.
pub fn undo(done: &Write, outcome: Outcome) -> Option<Vec<String>> {
    Some(match (done, outcome) {
        (Write::Issue { token, claim: Some(_), .. }, Outcome::Done) => {
            vec!["unclaim".into(), token.digest.token_id()]
        }
        (Write::Rotate { id, secret, .. }, Outcome::Done) => {
            vec!["unrotate".into(), id.clone(), secret.to_string()]
        }
        (Write::Take { key, .. }, Outcome::Taken { count, ends_at, .. }) => {
            write(&Write::Return { key: key.clone(), ends_at, count }, Now::default())
        }
        _ => return None,
    })
}

pub fn numbers<const N: usize>(text: &str) -> Option<[u64; N]> {
    let mut words = text.split(' ');
    let mut numbers = [0; N];
    for number in &mut numbers {
        *number = words.next()?.parse().ok()?;
    }
    words.next().is_none().then_some(numbers)
}

fn usage(rows: &[Usage]) -> String {
    let words = |row: &Usage| {
        words![
            row.grain.name(),
            row.start,
            row.grant,
            row.route,
            tally(&row.tally),
            row.tally.unpriced
        ]
    };
    to_json(&rows.iter().map(words).collect::<Vec<_>>())
}

pub fn tally(tally: &Tally) -> String {
    tally.numbers().map(|number| number.to_string()).join(" ")
}

pub fn outcome(text: &str) -> Result<Outcome> {
    let outcome = match text {
        "done" => Some(Outcome::Done),
        "outdated" => Some(Outcome::Outdated),
        "more" => Some(Outcome::More),
        "all_held" => Some(Outcome::AllHeld),
        _ if text.starts_with("used_up ") => text[8..].parse().ok().map(Outcome::UsedUp),
        "not_found" => Some(Outcome::NotFound),
        _ => match text.strip_prefix("taken ").and_then(numbers) {
            Some([count, left, ends_at]) => Some(Outcome::Taken { count, left, ends_at }),
            None => Ended::ALL.into_iter().find(|ended| ended.name() == text).map(Outcome::Ended),
        },
    };
    outcome.ok_or_else(|| StoreError::Unavailable(format!("Redis answered a write with {text}")))
}

pub fn grant_fields(grant: &Grant) -> Vec<(&'static str, String)> {
    let number = |value: Option<u64>| value.map(|value| value.to_string());
    let (previous, until) = grant.previous.unzip();
    let StoredTerms { terms, current, revoked_at } = StoredTerms::of(grant);
    let fields = [
        ("terms", Some(terms)),
        ("current", current),
        ("secret", Some(grant.secret.into())),
        ("previous", previous.map(String::from)),
        ("previous_until", number(until)),
        ("used", number(Some(grant.used))),
        ("revoked_at", number(revoked_at)),
        ("last_used_at", number(grant.last_used_at)),
    ];
    fields.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}

pub fn grant(id: &str, fields: &HashMap<String, String>) -> Result<Grant> {
    let damaged = || StoreError::Damaged("a grant");
    let digest =
        |name| fields.get(name).map(|text| Digest::parse(text).ok_or_else(damaged)).transpose();
    let number =
        |name| fields.get(name).map(|text| text.parse().map_err(|_| damaged())).transpose();
    let stored = StoredTerms {
        terms: fields.get("terms").ok_or_else(damaged)?.clone(),
        current: fields.get("current").cloned(),
        revoked_at: number("revoked_at")?,
    };
    let (terms, revoked_at) = stored.read()?;
    Ok(Grant {
        id: id.into(),
        terms,
        secret: digest("secret")?.ok_or_else(damaged)?,
        previous: digest("previous")?.zip(number("previous_until")?),
        used: number("used")?.ok_or_else(damaged)?,
        revoked_at,
        last_used_at: number("last_used_at")?,
    })
}

pub fn counter(key: &str, text: &str) -> Result<Counter> {
    let [used, ends_at] = numbers(text).ok_or(StoreError::Damaged("a counter"))?;
    Ok(Counter { key: key.into(), used, ends_at })
}

pub fn sealed(key: &str, text: &str) -> Result<Sealed> {
    let parse = || {
        let (version, data) = text.split_once(' ')?;
        Some(Sealed { key: Digest::parse(key)?, version: version.parse().ok()?, data: data.into() })
    };
    parse().ok_or(StoreError::Damaged("a sealed value"))
}

pub fn audit(text: &str) -> Result<AuditEntry> {
    let entry = text.split_once(' ').and_then(|(_, json)| serde_json::from_str(json).ok());
    entry.ok_or(StoreError::Damaged("an audit entry"))
}
