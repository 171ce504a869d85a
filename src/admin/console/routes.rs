//! The page that lists the routes with their health, and offers `keyward explain` as a form.

use std::net::Ipv4Addr;

use maud::{Markup, html};

use super::layout::{sentence, status, table};
use super::visit::{PageResult, Visit};
use crate::admin::responses::Problem;
use crate::credential::Credential;
use crate::message::response::Response;
use crate::proxy::explain::{Explain, ExplainRequest, Explanation};
use crate::route::Route;
use crate::secret::redact;

/// Describes the kind of a credential and where it is sent, without revealing its value.
fn credential(credential: &Credential) -> String {
    let Some(auth) = credential.fixed() else { return "OAuth 2.0".into() };
    match (auth.header_name(), auth.parameter_name()) {
        (Some(name), _) => format!("in the header {name}"),
        (_, Some(name)) => format!("in the parameter {name}"),
        _ if auth.is_in_path() => "in the path".into(),
        _ if auth.digest.is_some() => "Digest".into(),
        _ => if auth.is_some() { "AWS signature" } else { "none" }.into(),
    }
}

/// Returns the table row for a route. The row shows only the origin of each upstream URL, because
/// some APIs take their key in the path.
fn row(route: &Route) -> Markup {
    let conditions = &route.conditions;
    html! {
        tr {
            td { strong { (route.name) } }
            td {
                @for method in &conditions.methods { (method) " " }
                code { (route.pattern.text) }
                @for host in &conditions.hosts { br; small { @if host.starts_with('.') { "*" } (host) } }
            }
            @if let Some(forward) = route.forward() {
                td {
                    @for backend in &forward.upstream.backends {
                        div { (backend.endpoint.origin) " " (status(if backend.health.is_up() { "up" } else { "down" })) }
                    }
                }
                td { @if forward.public { "public" } @else { "token" } }
                td { (credential(&forward.credential)) }
                td { @match &forward.meter {
                    Some(meter) => @if meter.prices.is_empty() { "units" } @else { "units and prices" },
                    None => span.muted { "none" },
                } }
            } @else {
                td colspan="4" { "Maps a URL in its query onto other routes" }
            }
        }
    }
}

fn outcome(explanation: &Explanation) -> Markup {
    html! {
        dl {
            dt { "Route" } dd { (explanation.route.as_deref().unwrap_or("none")) }
            dt { "Decision" }
            dd {
                strong { (explanation.decision) }
                @if let Some((status, code)) = explanation.status.zip(explanation.code) { " with " (status) " " code { (code) } }
                ". " (explanation.detail)
            }
            @if let Some(reading) = &explanation.reading { dt { "Read as" } dd { code { (reading) } } }
        }
        @for request in &explanation.requests {
            h3 { "The upstream would get" }
            div.copyable { pre { code {
                (request.method) " " (request.url)
                @for (name, value) in &request.headers { "\n" (name) ": " (value) }
            } } }
        }
    }
}

/// Returns the page. `result` is the outcome of the explain form, if that form was submitted.
fn page(visit: &Visit, result: Option<Result<Explanation, String>>) -> PageResult {
    let fields = &visit.fields;
    let routes = &visit.app.config.routes.all;
    let titles = ["Route", "Matches", "Upstreams", "Access", "Credential", "Meter"];
    let content = html! {
        h1 { "Routes" }
        p.muted { "To change them, edit the config and reload. Health is as this node sees it." }
        div.card { (table("Routes", &titles, html! { @for route in routes { (row(route)) } })) }
        form #explain .card method="post" action="/routes#explain" {
            (visit.csrf())
            h2 { "Explain a request" }
            p.muted { "See what a request would become, or why it would be refused. Nothing is sent." }
            div.fields {
                (fields.input("method", "Method", "GET"))
                (fields.input("url", "Path or URL", routes.first().map_or("/", |first| &first.pattern.text)))
                (fields.input("grant", "With a token of", "Client or id"))
                (fields.input("from", "From the address", "127.0.0.1"))
                div.wide {
                    label for="headers" { "Headers, one a line" }
                    textarea #headers name="headers" rows="2" placeholder="Name: value" { (redact(fields.get("headers"))) }
                }
            }
            button.primary { "Explain" }
        }
        @match &result {
            Some(Ok(explanation)) => section #explanation .card { h2 { "Result" } (outcome(explanation)) },
            Some(Err(why)) => p.card.notice.bad role="alert" { (sentence(why.trim_start_matches('-'))) },
            None => {}
        }
    };
    visit.page(if matches!(result, Some(Err(_))) { 400 } else { 200 }, "Routes", content)
}

pub async fn list(visit: Visit) -> Response {
    visit.run(|_, visit| page(visit, None)).await
}

/// Runs `explain` on the request that the form describes. An error is a message for the operator.
async fn explanation(visit: &Visit) -> Result<Explanation, String> {
    let fields = &visit.fields;
    let from = fields.non_empty("from").map_or(Ok(Ipv4Addr::LOCALHOST.into()), |text| text.parse());
    let args = Explain {
        method: fields.non_empty("method").unwrap_or("GET".into()),
        url: fields.get("url").into(),
        headers: fields.lines("headers"),
        grant: fields.non_empty("grant"),
        from: from.map_err(|_| "the address is not an IP address")?,
    };
    let question =
        ExplainRequest::parse(&visit.app.config, &args).map_err(|why| why.to_string())?;
    let operations = visit.operations().map_err(|refusal| refusal.detail)?;
    let grant =
        operations.run(|operator| args.grant.map(|id| operator.load_grant(&id)).transpose());
    let grant = grant.await.map_err(|problem: Problem| problem.refusal().1)?;
    Ok(question.answer(&visit.app.config, visit.app.hooks, grant.as_ref()).await)
}

pub async fn explain(visit: Visit) -> Response {
    let result = explanation(&visit).await;
    visit.run(|_, visit| page(visit, Some(result))).await
}
