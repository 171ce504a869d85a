//! The usage report, as a page and as a CSV download.

use maud::{Markup, html};

use super::layout::{sentence, table};
use super::records::{download, filter_page};
use super::visit::Visit;
use crate::access::operations::{OperationError, Operator};
use crate::message::response::Response;
use crate::meter::report::{UsageFilter, UsageReport, spend_or_unpriced};
use crate::page::{amount, number};

/// The most rows that the usage page shows. The CSV download has all rows.
const MAX_ROWS: usize = 500;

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
                td.figure title=(totals.spend) { (spend_or_unpriced(totals.spend, totals.unpriced, amount)) }
                td.figure { (number(totals.estimated)) }
                td.figure { (number(totals.unpriced)) }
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
