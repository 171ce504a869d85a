//! The `grant`, `token`, `audit` and `usage` commands.

use super::args::{GrantCommand, TokenCommand};
use super::output;
use super::output::{print, remark, table_with_titles};
use crate::access::lists::AuditFilter;
use crate::access::operations::{OperationError, Operator};
use crate::access::remaining::Remaining;
use crate::access::terms::{GrantChange, NewGrant};
use crate::access::views::{GrantView, PageView};
use crate::config::Config;
use crate::message::target::below;
use crate::meter::report::{UsageReport, spend_or_unpriced};
use crate::process::failure::{Failure, Result};
use crate::secret::{Digest, SecretKind};
use crate::store::{self, Seek};

/// Fetches every page of a listing and returns all the items.
fn all_pages<T>(
    mut page: impl FnMut(Seek, usize) -> std::result::Result<PageView<T>, OperationError>,
) -> Result<Vec<T>> {
    let mut items = Vec::new();
    let mut after = Some(0);
    while let Some(position) = after {
        let page = page(Seek::After(position), 2000)?;
        items.extend(page.items);
        after = page.next;
    }
    Ok(items)
}

fn text_or(value: Option<impl ToString>, otherwise: &str) -> String {
    value.map_or_else(|| otherwise.into(), |value| value.to_string())
}

fn uses(grant: &GrantView) -> String {
    grant.uses.map_or(grant.used.to_string(), |uses| format!("{} of {uses}", grant.used))
}

/// Returns warnings about a new grant that is valid but probably will not work as intended.
pub fn warnings_about(new: &NewGrant, config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    for rule in &new.allow {
        let path = rule.split_whitespace().last().unwrap_or_default().as_bytes();
        let mut prefixes = config.routes.all.iter().map(|route| route.pattern.fixed_prefix());
        if prefixes.any(|prefix| !prefix.is_empty() && below(path, prefix).is_some()) {
            let remedy = "a rule names the path below the route";
            warnings.push(format!("--allow '{rule}' starts with a route's path, but {remedy}"));
        }
    }
    if config.public_url.is_guess {
        warnings.push(
            "the URL works only on this machine; set public_url to the address that clients use"
                .into(),
        );
    }
    warnings
}

/// Reads a grant URL or a token from standard input, and returns the digest of its secret. Using
/// standard input keeps the secret out of `ps` and the shell's history.
fn read_secret(kind: SecretKind) -> Result<Digest> {
    let mut line = String::new();
    std::io::stdin().read_line(&mut line)?;
    let secret = line.trim().trim_end_matches('/').rsplit('/').next().unwrap_or_default();
    kind.digest(secret.as_bytes()).ok_or_else(|| {
        Failure::usage(format!("standard input does not end in a whole {}… secret", kind.prefix()))
    })
}

/// Returns the id of the grant whose current or previous URL has this secret.
fn grant_id_by_secret(operator: &mut Operator, secret: Digest) -> Result<String> {
    let mut found = None;
    store::each(
        |after, limit| operator.store.grants(after, limit),
        |grant| {
            if grant.secret == secret || grant.previous.is_some_and(|(old, _)| old == secret) {
                found = Some(grant.id);
            }
        },
    )?;
    found.ok_or_else(|| Failure::new("no grant has this URL"))
}

pub fn grant(operator: &mut Operator, command: GrantCommand, json: bool) -> Result<()> {
    let (grant, text) = match command {
        GrantCommand::List(filter) => {
            return list_grants(
                all_pages(|after, limit| operator.grants(&filter, after, limit))?,
                json,
            );
        }
        GrantCommand::Show { id } if !json => return show_grant(operator.grant(&id)?),
        GrantCommand::Show { id } => (operator.grant(&id)?, String::new()),
        GrantCommand::Create(new) => {
            let grant = operator.create_grant(new)?;
            let what = match (&grant.access_token, &grant.base_urls) {
                (Some(_), Some(urls)) => {
                    let urls: Vec<_> = urls.values().map(String::as_str).collect();
                    format!("the base URL {} and this key", urls.join(" or "))
                }
                _ => "this URL".into(),
            };
            let text = format!(
                "Created grant {} for {}. Send them {what}, which is shown only now:",
                grant.id, grant.client
            );
            (grant, text)
        }
        GrantCommand::Update { change, .. } if change == GrantChange::default() => {
            return Err(Failure::usage(
                "name what to change, such as --quota 500/day or --rate off",
            ));
        }
        GrantCommand::Update { id, change } => {
            let grant = operator.update_grant(&id, &change)?;
            let text = format!("Updated grant {} for {}.", grant.id, grant.client);
            (grant, text)
        }
        GrantCommand::Pause { ref id } | GrantCommand::Resume { ref id } => {
            let paused = Some(matches!(command, GrantCommand::Pause { .. }));
            let grant = operator.update_grant(id, &GrantChange { paused, ..<_>::default() })?;
            let text = format!("Grant {} for {} is {}.", grant.id, grant.client, grant.status);
            (grant, text)
        }
        GrantCommand::Rotate { id, overlap } => {
            let grant = operator.rotate_grant(&id, &overlap)?;
            let until = text_or(grant.previous_url_until.as_ref(), "now");
            (
                grant,
                format!(
                    "The old URL of {id} works until {until}, and its tokens stay valid. The new one is shown only now:"
                ),
            )
        }
        GrantCommand::Revoke { id } => {
            let id = if id == "-" {
                grant_id_by_secret(operator, read_secret(SecretKind::Grant)?)?
            } else {
                id
            };
            (operator.revoke_grant(&id)?, format!("Revoked grant {id} and its tokens."))
        }
    };
    output::warn(&grant.warnings(operator.public.routes));
    match grant.url.as_ref().or(grant.access_token.as_ref()) {
        _ if json => output::json(&grant),
        Some(secret) => {
            remark(text);
            print(secret)
        }
        None => print(text),
    }
}

fn list_grants(grants: Vec<GrantView>, json: bool) -> Result<()> {
    if json {
        return output::json(&grants);
    }
    let row = |grant: GrantView| {
        let uses = uses(&grant);
        let expires = text_or(grant.expires_at, "never");
        let last_used = text_or(grant.last_used_at, "never");
        [
            grant.id,
            grant.client,
            grant.status.into(),
            grant.routes.join(","),
            uses,
            expires,
            last_used,
        ]
    };
    table_with_titles(
        ["ID", "CLIENT", "STATUS", "ROUTES", "USES", "EXPIRES", "LAST USED"],
        grants.into_iter().map(row),
    )
}

fn limit(left: Option<Remaining>) -> String {
    left.map_or("no limit".into(), |Remaining { limit, remaining, resets_at }| {
        format!(
            "{limit}, {remaining} left{}",
            text_or(resets_at.map(|at| format!(" until {at}")), "")
        )
    })
}

fn show_grant(mut grant: GrantView) -> Result<()> {
    let left = grant.left.take().unwrap_or_default();
    let rows = [
        ("id", grant.id.clone()),
        ("client", grant.client.clone()),
        (
            "status",
            text_or(grant.revoked_at.as_ref().map(|at| format!("revoked at {at}")), grant.status),
        ),
        ("routes", grant.routes.join(", ")),
        ("allow", text_or((!grant.allow.is_empty()).then(|| grant.allow.join("; ")), "everything")),
        (
            "require",
            text_or((!grant.require.is_empty()).then(|| grant.require.join("; ")), "nothing"),
        ),
        ("tools", text_or((!grant.tools.is_empty()).then(|| grant.tools.join(", ")), "all")),
        ("uses", uses(&grant) + if grant.cmi5 { " (cmi5)" } else { "" }),
        (
            "token ttl",
            text_or((!grant.is_key()).then_some(&grant.token_ttl), "as long as the grant"),
        ),
        ("max tokens", grant.max_tokens.to_string()),
        ("rate", limit(left.rate)),
        ("quota", limit(left.quota)),
        ("budget", limit(left.budget)),
        ("spend", limit(left.spend)),
        ("from", text_or((!grant.from.is_empty()).then(|| grant.from.join(", ")), "anywhere")),
        ("created", grant.created_at),
        ("expires", text_or(grant.expires_at, "never")),
        ("last used", text_or(grant.last_used_at, "never")),
    ];
    let rotated = grant.previous_url_until.map(|until| ("old URL until", until));
    output::table(rows.into_iter().chain(rotated).map(|(name, value)| [name.into(), value]))
}

pub fn token(operator: &mut Operator, command: TokenCommand, json: bool) -> Result<()> {
    match command {
        TokenCommand::Issue { grant_id } => {
            let issued = operator.issue_token(&grant_id)?;
            if json {
                return output::json(&issued);
            }
            remark(format!(
                "Issued token {}, valid until {}. It is shown only now:",
                issued.id, issued.expires_at
            ));
            print(issued.access_token.unwrap_or_default())
        }
        TokenCommand::List(filter) => {
            let tokens = all_pages(|after, limit| operator.tokens(&filter, after, limit))?;
            if json {
                return output::json(&tokens);
            }
            let rows = tokens
                .into_iter()
                .map(|token| [token.id, token.grant, token.issued_at, token.expires_at]);
            table_with_titles(["ID", "GRANT", "ISSUED", "EXPIRES"], rows)
        }
        TokenCommand::Revoke { id } => {
            let id = if id == "-" { read_secret(SecretKind::Token)?.token_id() } else { id };
            operator.revoke_token(&id)?;
            if json {
                output::json(&serde_json::json!({"id": id, "status": "revoked"}))
            } else {
                print(format!("Revoked token {id}."))
            }
        }
    }
}

pub fn audit(operator: &mut Operator, filter: AuditFilter, json: bool) -> Result<()> {
    let entries = all_pages(|after, limit| operator.audit(&filter, after, limit))?;
    if json {
        return output::json(&entries);
    }
    let rows = entries.into_iter().map(|entry| {
        [
            entry.at,
            entry.event,
            entry.grant,
            entry.client,
            text_or(entry.token, "-"),
            entry.from,
            text_or(entry.changes, ""),
        ]
    });
    table_with_titles(["TIME", "EVENT", "GRANT", "CLIENT", "TOKEN", "FROM", "CHANGES"], rows)
}

pub fn usage(report: &UsageReport, json: bool, csv: bool) -> Result<()> {
    if json {
        return output::json(&report.items);
    }
    if csv {
        return print(report.csv().replace("\r\n", "\n").trim_end());
    }
    let titles: Vec<_> =
        report.titles().iter().map(|title| title.replace('_', " ").to_uppercase()).collect();
    let spend = |spend, unpriced| spend_or_unpriced(spend, unpriced, String::from);
    let rows =
        report.items.iter().map(|row| row.names().cloned().chain(row.figures(spend)).collect());
    output::table(std::iter::once(titles).chain(rows))
}
