//! Calls, errors and spend over time, as bars.

use maud::{Markup, html};

use super::form::FormFields;
use crate::clock::{self, Millis};
use crate::meter::report::Timeline;
use crate::page::{amount, number};
use crate::quantity::Money;
use crate::store::{Grain, Tally};

const RANGES: [(&str, &str, Grain, u64); 3] = [
    ("24h", "24 hours", Grain::Hour, 24),
    ("7d", "7 days", Grain::Day, 7),
    ("30d", "30 days", Grain::Day, 30),
];

/// The range that a page was asked for, and the links to the others.
pub fn range(fields: &FormFields) -> (Grain, u64, Markup) {
    let asked = RANGES.into_iter().find(|range| range.0 == fields.get("range"));
    let (chosen, _, grain, count) = asked.unwrap_or(RANGES[0]);
    let links = html! {
        @for (name, label, ..) in RANGES {
            a.button href={ "?range=" (name) } aria-current=[(name == chosen).then_some("true")] { (label) }
        }
    };
    (grain, count, links)
}

pub fn charts(timeline: &Timeline) -> Markup {
    let count = |count: u64| (count as f64, number(count));
    let mut total = Tally::default();
    timeline.slots.iter().for_each(|(_, tally)| total.add(tally));
    let chart = |title, figure: &dyn Fn(&Tally) -> _| chart(timeline, title, &total, figure);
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

/// `figure` gives a bar's size and its text.
fn chart(
    timeline: &Timeline,
    title: &str,
    total: &Tally,
    figure: &dyn Fn(&Tally) -> (f64, String),
) -> Markup {
    let when = |start: Millis| match (timeline.grain, clock::rfc3339(start)) {
        (Grain::Hour, time) => format!("{} UTC", &time[11..16]),
        (Grain::Day, time) => time[..10].into(),
    };
    let bars: Vec<_> =
        timeline.slots.iter().map(|(start, own)| (when(*start), figure(own))).collect();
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
            p.total { (figure(total).1) }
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
