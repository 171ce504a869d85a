//! The console's home page, which shows problems that need attention and the heaviest clients.

use maud::{Markup, html};

use super::chart;
use super::layout::{grant_link, heading, table};
use super::visit::Visit;
use crate::access::remaining;
use crate::app::App;
use crate::clock::{self, DAY};
use crate::credential::account::COOLDOWN;
use crate::message::response::Response;
use crate::meter::report;
use crate::page::{amount, number, time};
use crate::route::{Forward, Route};
use crate::store::{self, Seek, Store};
use crate::telemetry::attention;
use crate::telemetry::metrics::METRICS;

/// The most clients that the table of heaviest clients lists.
const MAX_HEAVIEST_CLIENTS: usize = 8;
/// The most nearly exhausted limits that the page lists individually.
const MAX_NEAR_LIMITS: usize = 8;

/// Describes the refusals of a route's credential since it was last accepted, if there are any.
fn refused_credential(route: &Route, forward: &Forward) -> Option<Markup> {
    let history = forward.account.history();
    let now = clock::monotonic();
    let are_probes_paused = forward.health_target.is_some() && !history.allows_probe(now);
    let limit = forward.upstream.health.refusals;
    let refused_at = clock::date_of(history.refused_at);
    (history.refusals > 0 || are_probes_paused).then(|| html! {
        "Route " (route.name) ": the upstream "
            @if history.refusals > 0 { "refused" } @else { "may have refused" } " its credential. "
        @if limit.is_some_and(|limit| history.stops_calls(limit, now)) {
            "To keep the account from being locked, no calls are sent until a reload or until "
            (time(&clock::rfc3339(refused_at + COOLDOWN))) ". "
        } @else if are_probes_paused {
            "Health probes are paused until a call succeeds. "
        }
        "Put the current secret in the config, test it with " code { "keyward check --upstreams" }
        ", and reload. " small { "Last at " (time(&clock::rfc3339(refused_at))) }
    })
}

/// Returns the items of the "Needs attention" list.
fn attention_items(app: &App, store: &mut dyn Store) -> store::Result<Vec<Markup>> {
    let mut items = Vec::new();
    if METRICS.last_reload_ok.get() == 0 {
        items.push(html! {
            "The last reload failed, so the old config still serves. " code { "keyward check" } " says why."
        });
    }
    for (route, forward) in app.config.routes.forwarding() {
        items.extend(refused_credential(route, forward));
        for backend in forward.upstream.backends.iter().filter(|backend| !backend.health.is_up()) {
            items.push(html! {
                "Route " (route.name) ": the upstream " a href="/routes" { (backend.endpoint.origin) } " is down."
            });
        }
    }
    for (at, sentence) in attention::recent() {
        items.push(html! { (sentence) " " small { "Last at " (time(&clock::rfc3339(at))) } });
    }
    let now = clock::now();
    for (key, ends_at) in app.config.certificates.iter().filter(|(_, at)| *at < now + 14 * DAY) {
        items.push(html! {
            "The certificate of " code { (key) } @if *ends_at < now { " ended at " } @else { " ends at " }
            (time(&clock::rfc3339(*ends_at))) ". Replace it and reload."
        });
    }
    let near_limits = remaining::near_limits(store, &app.gate.mirror)?;
    for remaining::NearLimit { grant, limit, percent } in near_limits.iter().take(MAX_NEAR_LIMITS) {
        items.push(html! {
            (grant_link(&grant.id, &grant.terms.client)) " has used "
            @if *percent == 100 { "all" } @else { (percent) "%" } " of its " (limit) "."
        });
    }
    if near_limits.len() > MAX_NEAR_LIMITS {
        items
            .push(html! { (number(near_limits.len() - MAX_NEAR_LIMITS)) " more limits are nearly used up." });
    }
    Ok(items)
}

pub async fn show(visit: Visit) -> Response {
    visit
        .run(|operator, visit| {
            let app = visit.app;
            let (grain, count, ranges) = chart::range(&visit.fields);
            let mut timeline = report::timeline(operator.store, None, grain, count)?;
            timeline.by_grant.sort_by_key(|(_, tally)| std::cmp::Reverse((tally.spend, tally.calls)));
            let attention = attention_items(app, operator.store)?;
            let has_grants = !operator.store.grants(Seek::NEWEST, 1)?.is_empty();
            let heaviest = html! {
                @for (id, tally) in timeline.by_grant.iter().take(MAX_HEAVIEST_CLIENTS) {
                    @let grant = app.gate.mirror.grant(id);
                    tr {
                        td.text { (grant_link(id, grant.as_ref().map_or(id, |grant| &grant.terms.client))) }
                        @for count in [tally.calls, tally.refused, tally.errors, tally.units] {
                            td.figure { (number(count)) }
                        }
                        td.figure { (report::spend_or_unpriced(tally.spend, tally.unpriced, amount)) }
                    }
                }
            };
            let content = html! {
                (heading(html! { h1 { "Overview" } }, ranges))
                @if attention.is_empty() { p.muted { "Nothing needs attention." } } @else {
                    section #attention .card.notice {
                        h2 { "Needs attention" }
                        ul { @for item in attention { li { (item) } } }
                    }
                }
                (chart::charts(&timeline))
                section.card {
                    h2 { "Heaviest clients" }
                    @if !timeline.by_grant.is_empty() {
                        @let titles = ["Client", "#Calls", "#Refused", "#Errors", "#Units", "#Spend"];
                        (table("Heaviest clients", &titles, heaviest))
                    } @else if !has_grants {
                        p.empty { "Nobody has access yet. " a href="/grants/new" { "Create a grant" } ", and send its URL to your first client." }
                    } @else if app.gate.ledger.is_none() {
                        p.empty { "Usage is not counted. Take " code { "usage: off" } " out of the config to see it here." }
                    } @else {
                        p.empty { "No calls in this time. A call shows here within a few seconds; for older ones, choose a longer time above." }
                    }
                }
            };
            visit.page(200, "Overview", content)
        })
        .await
}
