//! The page of a single grant, and its actions: pause, rotate, revoke and issue a token.

use maud::{Markup, html};

use super::audit::audit_table;
use super::chart;
use super::layout::{heading, redirect, status, table};
use super::visit::{PageResult, Visit};
use crate::access::lists::{AuditFilter, TokenFilter};
use crate::access::operations::DEFAULT_OVERLAP;
use crate::access::terms::GrantChange;
use crate::access::views::{GrantView, TokenView};
use crate::admin::extract::Path;
use crate::message::response::Response;
use crate::meter::report;
use crate::page::{self, copyable, rules, time};
use crate::store::Seek;
use crate::telemetry::metrics::METRICS;

/// How many live tokens the page lists at a time.
const TOKENS_PER_PAGE: usize = 20;
/// How many of the grant's latest audit entries the page shows.
const HISTORY_ENTRIES: usize = 10;

fn warnings(visit: &Visit, grant: &GrantView) -> Markup {
    html! { @for warning in grant.warnings(&visit.app.config.routes) { p.card.notice { (warning) "." } } }
}

fn actions(visit: &Visit, grant: &GrantView) -> Markup {
    let grant_path = format!("/grants/{}", grant.id);
    let is_paused = grant.status == "paused";
    html! {
        a.button href={ (grant_path) "/edit" } { "Edit" }
        @if grant.status != "expired" {
            form method="post" action={ (grant_path) "/pause" } {
                (visit.csrf())
                input type="hidden" name="paused" value=(!is_paused);
                button { @if is_paused { "Resume" } @else { "Pause" } }
            }
        }
        @if matches!(grant.status, "active" | "paused") && !grant.is_key() {
            a.button href={ (grant_path) "/rotate" } { "Rotate URL" }
        }
        a.button.danger href={ (grant_path) "/revoke" } { "Revoke" }
    }
}

fn terms(grant: &GrantView) -> Markup {
    html! {
        dl {
            dt { "Id" } dd { code { (grant.id) } }
            dt { "Routes" } dd { (grant.routes.join(", ")) }
            dt { "Requests" } dd { (rules(&grant.allow, "All")) }
            @for (name, list) in [("Fields", &grant.require), ("Tools", &grant.tools), ("From", &grant.from)] {
                @if !list.is_empty() { dt { (name) } dd { (rules(list, "")) } }
            }
            @if !grant.is_key() {
                dt { "URL uses" } dd { (grant.used) @if let Some(uses) = grant.uses { " of " (uses) } }
                dt { "Tokens last" } dd { (grant.token_ttl) }
            }
            dt { "Created" } dd { (time(&grant.created_at)) }
            @for (name, at) in [("Expires", &grant.expires_at), ("Last used", &grant.last_used_at)] {
                dt { (name) } dd { @match at { Some(at) => (time(at)), None => "never" } }
            }
        }
    }
}

fn tokens(grant: &GrantView, tokens: &[TokenView]) -> Markup {
    let rows = html! {
        @for token in tokens {
            tr {
                td { code { (token.id) } }
                td { (time(&token.issued_at)) }
                td { @if grant.is_key() && grant.expires_at.is_none() { "never" } @else { (time(&token.expires_at)) } }
                td.figure {
                    a.danger href={ "/grants/" (grant.id) "/revoke?token=" (token.id) } aria-label={ "Revoke token " (token.id) } { "Revoke" }
                }
            }
        }
    };
    table("Live tokens", &["Id", "Issued", "Expires", "#Action"], rows)
}

pub async fn show(Path(id): Path<String>, visit: Visit) -> Response {
    visit
        .run(move |operator, visit| {
            let mut grant = operator.grant(&id)?;
            let left = grant.left.take().unwrap_or_default();
            let grant_id = || Some(grant.id.clone());
            let (grain, count, ranges) = chart::range(&visit.fields);
            let timeline = report::timeline(operator.store, Some(&grant.id), grain, count)?;
            let live = operator.tokens(&TokenFilter { grant: grant_id() }, visit.seek(), TOKENS_PER_PAGE)?;
            let history = operator.audit(&AuditFilter { grant: grant_id(), since: None }, Seek::NEWEST, HISTORY_ENTRIES)?;
            let title = html! { h1 { bdi { (grant.client) } } (status(grant.status)) };
            let can_issue = !matches!(grant.status, "revoked" | "expired");
            let content = html! {
                (heading(title, html! { @if grant.revoked_at.is_none() { (actions(visit, &grant)) } }))
                (warnings(visit, &grant))
                div.actions { (ranges) }
                (chart::charts(&timeline))
                div.columns {
                    section.card { h2 { "Terms" } (terms(&grant)) }
                    section #limits .card { h2 { "Limits" } (page::limits(&left)) }
                }
                section.card {
                    h2 { "Live tokens" }
                    @if !live.items.is_empty() { (tokens(&grant, &live.items)) (visit.older_link(live.next)) }
                    @else if can_issue { p.muted { "None. The client gets one at its URL, or you can issue one here." } }
                    @else { p.muted { "None." } }
                    @if can_issue {
                        form method="post" action={ "/grants/" (grant.id) "/tokens" } {
                            (visit.csrf()) button { "Issue a token" }
                        }
                    }
                }
                section.card {
                    h2 { "History" }
                    (audit_table(&history.items, false))
                    @if history.next.is_some() { p { a href={ "/audit?grant=" (grant.id) } { "All its history" } } }
                }
            };
            visit.page(200, &grant.client, content)
        })
        .await
}

/// Returns the page that shows a newly created grant URL or token. No other console page contains
/// these secrets, and Keyward cannot show them again.
pub fn secret_page(visit: &Visit, title: &str, grant: &GrantView) -> PageResult {
    let grant_path = format!("/grants/{}", grant.id);
    let content = html! {
        h1 { (title) }
        section.card.narrow data-reload-as=(grant_path) {
            h2 { "Send this to " bdi { (grant.client) } }
            @if let Some(url) = &grant.url { (copyable("secret", "the URL", url)) }
            @if let Some(token) = &grant.access_token {
                h3 { "Token" } (copyable("secret", "the token", token))
                @for (route, url) in grant.base_urls.iter().flatten() {
                    h3 { "Base URL of " (route) }
                    (copyable(&format!("url-{route}"), &format!("the base URL of {route}"), url))
                }
            }
            p.muted { "It is shown only now: Keyward keeps no copy." }
            p { a.button.primary href=(grant_path) { "Go to the grant" } }
        }
        @if visit.app.config.public_url.is_guess {
            p.card.notice.narrow { "This address works only on this machine. Set " code { "public_url" } " to the one that clients use." }
        }
        (warnings(visit, grant))
    };
    visit.page(200, title, content)
}

/// Returns a page that asks the operator to confirm `action`. Its form posts to the page's own URL.
fn confirmation_page(
    visit: &Visit,
    grant: &GrantView,
    action: &str,
    consequence: Markup,
) -> PageResult {
    let content = html! {
        h1 { (action) " of " bdi { (grant.client) } "?" }
        form.card.narrow method="post" {
            (visit.csrf())
            (consequence)
            div.actions {
                button.primary.danger { (action) }
                a.button href={ "/grants/" (grant.id) } { "Cancel" }
            }
        }
    };
    visit.page(200, action, content)
}

/// Shows the confirmation page for revoking the grant, or a single token if `token` is given.
pub async fn confirm_revoke(Path(id): Path<String>, visit: Visit) -> Response {
    visit
        .run(move |operator, visit| {
            let grant = operator.grant(&id)?;
            let Some(token) = visit.fields.non_empty("token") else {
                let consequence = html! { p {
                    "Its URL and all its tokens stop working at once, and open streams end. This cannot be \
                     undone: to stop it only for a while, pause it."
                } };
                return confirmation_page(visit, &grant, "Revoke the grant", consequence);
            };
            let consequence = html! {
                input type="hidden" name="token" value=(token);
                p { code { (token) } " stops working at once, and its open streams end. This cannot be undone." }
            };
            confirmation_page(visit, &grant, "Revoke a token", consequence)
        })
        .await
}

pub async fn revoke(Path(id): Path<String>, visit: Visit) -> Response {
    visit
        .run(move |operator, visit| {
            let id = match visit.fields.non_empty("token") {
                Some(token) => {
                    operator.revoke_token(&token).and_then(|()| operator.load_grant(&id))?.id
                }
                None => operator.revoke_grant(&id)?.id,
            };
            Ok(redirect(&format!("/grants/{id}")))
        })
        .await
}

pub async fn confirm_rotate(Path(id): Path<String>, visit: Visit) -> Response {
    let overlaps =
        [(DEFAULT_OVERLAP, "For another hour"), ("1d", "For another day"), ("0s", "No longer")];
    let consequence = html! {
        p { "You get a new URL to send. Tokens from the old one stay valid, so if it has leaked, revoke the grant instead." }
        div.fields { (visit.fields.select("overlap", "The old URL works", &overlaps)) }
    };
    visit
        .run(move |operator, visit| {
            confirmation_page(visit, &operator.grant(&id)?, "Replace the URL", consequence)
        })
        .await
}

pub async fn rotate(Path(id): Path<String>, visit: Visit) -> Response {
    visit
        .run(move |operator, visit| {
            secret_page(visit, "New URL", &operator.rotate_grant(&id, visit.fields.get("overlap"))?)
        })
        .await
}

pub async fn pause(Path(id): Path<String>, visit: Visit) -> Response {
    let change =
        GrantChange { paused: Some(visit.fields.get("paused") != "false"), ..<_>::default() };
    visit
        .run(move |operator, _| {
            Ok(redirect(&format!("/grants/{}", operator.update_grant(&id, &change)?.id)))
        })
        .await
}

pub async fn issue_token(Path(id): Path<String>, visit: Visit) -> Response {
    visit
        .run(move |operator, visit| {
            let grant = operator.grant(&id)?;
            let access_token = operator.issue_token(&grant.id)?.access_token;
            METRICS.tokens_issued.inc();
            let base_urls = Some(operator.public.base_urls(&grant.routes));
            secret_page(visit, "Token issued", &GrantView { access_token, base_urls, ..grant })
        })
        .await
}
