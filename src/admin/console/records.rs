//! The usage report and the audit trail, each as a page and as a CSV download.

use maud::{Markup, html};

use super::form::FormFields;
use super::layout::{grant_link, heading, sentence, table};
use super::visit::{PageResult, Visit};
use crate::access::lists::AuditFilter;
use crate::access::operations::{OperationError, Operator};
use crate::access::views::AuditView;
use crate::message::headers::{self, Head};
use crate::message::response::Response;
use crate::meter::report::{UsageFilter, UsageReport};
use crate::page::{amount, number, time};
use crate::store::Seek;
use crate::text::{csv, csv_text};

/// How many audit entries one page shows.
const ENTRIES_PER_PAGE: usize = 100;
/// The most rows that the usage page shows. The CSV download has all rows.
const MAX_ROWS: usize = 500;
/// The most audit entries in one CSV download. A larger download is refused, not truncated.
const MAX_DOWNLOAD_ENTRIES: usize = 100_000;

/// The value and the label of each option for grouping the usage report.
const GROUPS: [(&str, &str); 7] = [
    ("client,route", "Client and route"),
    ("client", "Client"),
    ("route", "Route"),
    ("hour", "Hour"),
    ("day", "Day"),
    ("month", "Month"),
    ("day,client", "Day and client"),
];

/// Returns `text` as a CSV attachment with the file name `name`.
fn download(name: &str, text: String) -> PageResult {
    let mut response = Response::new(200, "text/csv; charset=utf-8", text);
    response
        .head
        .set("Content-Disposition", headers::value(format!("attachment; filename=\"{name}\"")));
    response.head.set_text("X-Content-Type-Options", "nosniff");
    Ok(response)
}

/// Returns a page with a filter form, and below it the results in `found`.
///
/// If the filter is invalid, the error is shown in place of the results, and the form keeps the
/// values that were typed.
fn filter_page(
    visit: &Visit,
    title: &str,
    controls: Markup,
    found: Result<Markup, OperationError>,
) -> PageResult {
    let (status, found) = match found {
        Ok(found) => (200, found),
        Err(OperationError::NotFound(_)) => (
            404,
            html! { p.empty { "No live grant has this name, and none this id. Look it up under " a href="/grants" { "Grants" } "." } },
        ),
        Err(error @ OperationError::Store(_)) => return Err(error),
        Err(error) => (400, html! { p.empty role="alert" { (sentence(&error.to_string())) } }),
    };
    // The first five letters of the title give the download's path: `/usage.csv` or `/audit.csv`.
    let link =
        format!("/{}.csv?{}", title[..5].to_lowercase(), visit.fields.query_with("before", ""));
    let content = html! {
        (heading(html! { h1 { (title) } }, html! { a.button href=(link) { "Download CSV" } }))
        form.filters { (visit.fields.input("grant", "Grant", "Client or id")) (controls) button { "Filter" } }
        div.card { (found) }
    };
    visit.page(status, title, content)
}

fn usage_report(operator: &mut Operator, visit: &Visit) -> Result<UsageReport, OperationError> {
    let fields = &visit.fields;
    let since = fields.non_empty("since").or(Some("7d".into()));
    let filter =
        UsageFilter { grant: fields.non_empty("grant"), since, by: fields.non_empty("by") };
    operator.usage(&filter, &visit.app.config.retention)
}

fn usage_table(report: UsageReport) -> Markup {
    let Some(first) = report.items.first() else {
        return html! { p.empty { "No calls match. Try an earlier start, such as 30d." } };
    };
    // The leading columns name the group, such as its client and route. The others are numeric.
    let name_columns = first.names().count();
    let title = |(index, name): (usize, &&str)| {
        let words = sentence(&name.replace('_', " "));
        format!("{}{}", if index < name_columns { "" } else { "#" }, words.trim_end_matches('.'))
    };
    let titles: Vec<_> = report.titles().iter().enumerate().map(title).collect();
    let rows = html! {
        @for row in report.items.iter().take(MAX_ROWS) {
            @let totals = row.totals;
            tr {
                @for name in row.names() { td.text[Some(name) == row.subject.client.as_ref()] { bdi { (name) } } }
                @for count in [totals.calls, totals.refused, totals.errors, totals.bytes_in, totals.bytes_out, totals.units] {
                    td.figure { (number(count)) }
                }
                td.figure title=(totals.spend) { (amount(totals.spend)) }
                td.figure { (number(totals.estimated)) }
            }
        }
    };
    html! {
        (table("Usage", &titles.iter().map(String::as_str).collect::<Vec<_>>(), rows))
        @if report.items.len() > MAX_ROWS {
            p.muted { "These are the first " (MAX_ROWS) " of " (number(report.items.len())) " rows. The CSV has all." }
        }
    }
}

pub async fn usage(visit: Visit) -> Response {
    let controls = html! {
        (visit.fields.input("since", "Since", "7d"))
        (visit.fields.select("by", "A row for each", &GROUPS))
    };
    visit
        .run(|operator, visit| {
            filter_page(visit, "Usage", controls, usage_report(operator, visit).map(usage_table))
        })
        .await
}

pub async fn usage_csv(visit: Visit) -> Response {
    visit
        .run(|operator, visit| download("keyward-usage.csv", usage_report(operator, visit)?.csv()))
        .await
}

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
