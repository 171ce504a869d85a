//! The audit trail, as a page and as a CSV download.

use maud::{Markup, html};

use super::form::FormFields;
use super::layout::{grant_link, table};
use super::records::{download, filter_page};
use super::visit::Visit;
use crate::access::lists::AuditFilter;
use crate::access::operations::OperationError;
use crate::access::views::AuditView;
use crate::message::response::Response;
use crate::page::time;
use crate::store::Seek;
use crate::text::{csv, csv_text};

/// How many audit entries one page shows.
const ENTRIES_PER_PAGE: usize = 100;
/// The most audit entries in one CSV download. A larger download is refused, not truncated.
const MAX_DOWNLOAD_ENTRIES: usize = 100_000;

fn audit_filter(fields: &FormFields) -> AuditFilter {
    AuditFilter { grant: fields.non_empty("grant"), since: fields.non_empty("since") }
}

pub fn audit_table(entries: &[AuditView], with_clients: bool) -> Markup {
    let rows = html! {
        @for entry in entries {
            tr {
                td { (time(&entry.at)) }
                td { (entry.event.replace('_', " ")) }
                @if with_clients {
                    td.text { @if !entry.grant.is_empty() { (grant_link(&entry.grant, &entry.client)) } }
                }
                td { bdi { (entry.from) } }
                td.text { @if let Some(detail) = entry.changes.as_ref().or(entry.token.as_ref()) { code { (detail) } } }
            }
        }
    };
    let mut titles = vec!["Time", "Event", "Client", "By", "Detail"];
    titles.retain(|title| with_clients || *title != "Client");
    table("Audit trail", &titles, rows)
}

pub async fn audit(visit: Visit) -> Response {
    visit
        .run(|operator, visit| {
            let page = operator.audit(&audit_filter(&visit.fields), visit.seek(), ENTRIES_PER_PAGE);
            let found = page.map(|page| html! {
                @if page.items.is_empty() {
                    p.empty { "Nothing matches. Each grant that is made, changed, claimed or revoked is noted here; " a href="/grants/new" { "create one" } " or widen the filter." }
                } @else { (audit_table(&page.items, true)) }
                (visit.older_link(page.next))
            });
            filter_page(visit, "Audit trail", visit.fields.input("since", "Since", "7d or a date"), found)
        })
        .await
}

pub async fn audit_csv(visit: Visit) -> Response {
    visit
        .run(|operator, visit| {
            let page = operator.audit(&audit_filter(&visit.fields), Seek::NEWEST, MAX_DOWNLOAD_ENTRIES)?;
            if page.next.is_some() {
                let why = "there are too many entries for one download; start later, or use `keyward audit`";
                return Err(OperationError::Invalid("since", why.into()));
            }
            let rows = page.items.into_iter().rev().map(|entry| {
                let AuditView { at, event, grant, client, token, from, changes } = entry;
                let texts = [event, grant, client, token.unwrap_or_default(), from, changes.unwrap_or_default()];
                std::iter::once(at).chain(texts.iter().map(|text| csv_text(text))).collect()
            });
            download("keyward-audit.csv", csv(&["at", "event", "grant", "client", "token", "from", "changes"], rows))
        })
        .await
}
