//! The list of grants, and the pages for creating and editing a grant.

use maud::html;

use super::form::FormFields;
use super::grant::secret_page;
use super::layout::{grant_link, heading, redirect, status, table};
use super::terms::{self, TermsForm};
use super::visit::{PageResult, Visit};
use crate::access::lists::{self, GrantFilter};
use crate::access::operations::OperationError;
use crate::access::views::{GrantView, STATUSES};
use crate::admin::extract::Path;
use crate::message::response::Response;
use crate::page::time;
use crate::store::Grant;

const GRANTS_PER_PAGE: usize = 50;

pub async fn list(visit: Visit) -> Response {
    visit
        .run(|operator, visit| {
            let fields = &visit.fields;
            let filter = GrantFilter { client: None, status: fields.non_empty("status"), route: fields.non_empty("route") };
            filter.check()?;
            let search = fields.get("search").to_lowercase();
            let view = |grant: Grant| {
                let matches_search = grant.id.starts_with(&search) || grant.terms.client.to_lowercase().contains(&search);
                matches_search.then(|| GrantView::from(grant)).filter(|grant| filter.admits(grant))
            };
            let page = lists::page(|from, limit| operator.store.grants(from, limit), visit.seek(), GRANTS_PER_PAGE, view)?;

            let statuses: Vec<_> = [("", "Any")].into_iter().chain(STATUSES.split(' ').map(|name| (name, name))).collect();
            let token_routes = visit.app.config.routes.all.iter().filter(|route| route.needs_token());
            let routes: Vec<_> = [("", "Any")].into_iter().chain(token_routes.map(|route| (&*route.name, &*route.name))).collect();
            let rows = html! {
                @for grant in &page.items {
                    tr {
                        td.text { (grant_link(&grant.id, &grant.client)) }
                        td { (status(grant.status)) }
                        td.text { (grant.routes.join(", ")) }
                        @for at in [&grant.last_used_at, &grant.expires_at] {
                            td { @match at { Some(at) => (time(at)), None => span.muted { "never" } } }
                        }
                        td { code.muted { (grant.id) } }
                    }
                }
            };
            let content = html! {
                (heading(html! { h1 { "Grants" } }, html! { a.button.primary href="/grants/new" { "New grant" } }))
                form.filters role="search" {
                    (fields.input("search", "Search", "Client or id"))
                    (fields.select("status", "Status", &statuses))
                    (fields.select("route", "Route", &routes))
                    button { "Filter" }
                }
                div.card {
                    @if !page.items.is_empty() {
                        (table("Grants", &["Client", "Status", "Routes", "Last used", "Expires", "Id"], rows))
                        (visit.older_link(page.next))
                    } @else if fields.0.iter().any(|(_, value)| !value.is_empty()) {
                        p.empty { "No grant matches. " a href="/grants" { "Show all" } }
                    } @else {
                        p.empty { "A grant is one client's right of access. " a href="/grants/new" { "Create the first" } ", and send its URL to the client." }
                    }
                }
            };
            visit.page(200, "Grants", content)
        })
        .await
}

/// Returns the page for creating a grant, or for editing one if `grant` gives its id.
///
/// If `failure` is an invalid input, its message is shown beside that field. Any other failure is
/// returned as the error.
fn form(
    visit: &Visit,
    fields: &FormFields,
    grant: Option<&str>,
    failure: Option<OperationError>,
) -> PageResult {
    let error = match failure {
        Some(OperationError::Invalid(input, why)) => Some((input, why)),
        Some(other) => return Err(other),
        None => None,
    };
    let title = if grant.is_some() { "Edit grant" } else { "New grant" };
    let form =
        TermsForm { visit, fields, error: error.as_ref().map(|(input, why)| (*input, &**why)) };
    let content = html! {
        h1 { (title) }
        p.muted {
            @if grant.is_some() { "Changes apply at once to the grant's existing tokens. What the grant has already used still counts." }
            @else { "Only the client's name and a route are needed. You can change the terms later." }
        }
        (form.render(grant))
    };
    visit.page(if error.is_some() { 400 } else { 200 }, title, content)
}

pub async fn new_form(visit: Visit) -> Response {
    visit.run(|_, visit| form(visit, &FormFields::default(), None, None)).await
}

pub async fn create(visit: Visit) -> Response {
    visit
        .run(|operator, visit| {
            match terms::new_grant(&visit.fields).and_then(|new| operator.create_grant(new)) {
                Ok(grant) => secret_page(visit, "Grant created", &grant),
                Err(failure) => form(visit, &visit.fields, None, Some(failure)),
            }
        })
        .await
}

pub async fn edit(Path(id): Path<String>, visit: Visit) -> Response {
    visit
        .run(move |operator, visit| {
            let grant = operator.grant(&id)?;
            form(visit, &terms::fields_of_grant(&grant), Some(&grant.id), None)
        })
        .await
}

pub async fn update(Path(id): Path<String>, visit: Visit) -> Response {
    visit
        .run(move |operator, visit| {
            match operator.update_grant(&id, &terms::change(&visit.fields)) {
                Ok(grant) => Ok(redirect(&format!("/grants/{}", grant.id))),
                Err(failure) => form(visit, &visit.fields, Some(&id), Some(failure)),
            }
        })
        .await
}
