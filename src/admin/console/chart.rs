//! Draws calls, errors and spend over time as SVG bar charts.

use maud::{Markup, html};

use super::form::FormFields;
use crate::clock::{self, Millis};
use crate::meter::report::Timeline;
use crate::page::{amount, number};
use crate::quantity::Money;
use crate::store::{Grain, Tally};

/// The time ranges on offer. Each has its value in the query string, its label, the time that one
/// bar covers, and the number of bars.
const RANGES: [(&str, &str, Grain, u64); 3] = [
    ("24h", "24 hours", Grain::Hour, 24),
    ("7d", "7 days", Grain::Day, 7),
    ("30d", "30 days", Grain::Day, 30),
];

/// Reads the `range` parameter. Returns the time that one bar covers, the number of bars, and the
/// buttons for choosing a range.
pub fn range(fields: &FormFields) -> (Grain, u64, Markup) {
    let requested = RANGES.into_iter().find(|range| range.0 == fields.get("range"));
    let (chosen, _, grain, count) = requested.unwrap_or(RANGES[0]);
    let links = html! {
        @for (name, label, ..) in RANGES {
            a.button href={ "?range=" (name) } aria-current=[(name == chosen).then_some("true")] { (label) }
        }
    };
    (grain, count, links)
}

/// Returns the charts of calls, errors and spend. If units were used but nothing was spent, the
/// third chart shows units instead.
pub fn charts(timeline: &Timeline) -> Markup {
    let count = |count: u64| (count as f64, number(count));
    let mut total = Tally::default();
    timeline.slots.iter().for_each(|(_, tally)| total.add(tally));
    let chart = |title, measure: &dyn Fn(&Tally) -> _| chart(timeline, title, &total, measure);
    html! {
        div.columns {
            (chart("Calls", &|tally| count(tally.calls)))
            (chart("Errors", &|tally| count(tally.errors)))
            @if total.spend == Money::default() && total.units > 0 {
                (chart("Units", &|tally| count(tally.units)))
            } @else {
                (chart("Spend", &|tally| (tally.spend.parts()[0] as f64, amount(tally.spend))))
            }
        }
    }
}

/// Returns one bar chart. `measure` takes the usage totals of one bar and returns the value to
/// plot, both as a number and as text.
fn chart(
    timeline: &Timeline,
    title: &str,
    total: &Tally,
    measure: &dyn Fn(&Tally) -> (f64, String),
) -> Markup {
    let time_label = |start: Millis| match (timeline.grain, clock::rfc3339(start)) {
        (Grain::Hour, time) => format!("{} UTC", &time[11..16]),
        (Grain::Day, time) => time[..10].into(),
    };
    let bars: Vec<_> =
        timeline.slots.iter().map(|(start, tally)| (time_label(*start), measure(tally))).collect();
    let Some((peak_time, (peak, peak_text))) = bars.iter().max_by(|a, b| a.1.0.total_cmp(&b.1.0))
    else {
        return html! {};
    };
    let summary = match *peak > 0.0 {
        true => {
            format!("{title} by {}: at most {peak_text}, at {peak_time}", timeline.grain.name())
        }
        false => format!("{title}: none"),
    };
    html! {
        section.card.chart.(title.to_lowercase()) {
            h2 { (title) }
            p.total { (measure(total).1) }
            svg viewBox={ "0 0 " (bars.len() * 10) " 100" } preserveAspectRatio="none" role="img" aria-label=(summary) {
                @for (index, (time, (size, text))) in bars.iter().enumerate() {
                    g {
                        title { (time) ": " (text) }
                        rect.slot x=(index * 10) width="10" height="100" {}
                        @if *size > 0.0 {
                            @let height = (size / peak * 100.0).round().max(2.0);
                            rect.bar x=(index * 10 + 1) y=(100.0 - height) width="8" height=(height) {}
                        }
                    }
                }
            }
            p.axis aria-hidden="true" {
                span { (bars[0].0) }
                @if *peak > 0.0 { span { "peak " (peak_text) } }
                span { "now" }
            }
        }
    }
}
