//! What the console and the client's page share: the document, its headers and a few parts.
//!
//! `maud` escapes all text that is put into markup. Nothing is inline or loaded from elsewhere.

use maud::{DOCTYPE, Markup, html};

use crate::access::remaining::{Left, Remaining};
use crate::message::headers::Head;
use crate::message::response::Response;

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; \
                      form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

pub const ASSETS: [(&str, &str, &str); 3] = [
    ("page.css", "text/css; charset=utf-8", include_str!("page.css")),
    ("page.js", "text/javascript; charset=utf-8", include_str!("page.js")),
    ("icon.svg", "image/svg+xml", include_str!("icon.svg")),
];

pub fn asset(name: &[u8]) -> Option<Response> {
    let (_, media, content) = ASSETS.into_iter().find(|asset| asset.0.as_bytes() == name)?;
    let mut response = Response::new(200, media, content);
    response.head.set_text("Cache-Control", "max-age=300");
    response.head.set_text("X-Content-Type-Options", "nosniff");
    Some(response)
}

/// `assets` is the path of the folder that they are served in.
pub fn document(status: u16, assets: &str, title: &str, body: Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Keyward" }
                link rel="icon" href={ (assets) "/icon.svg" };
                link rel="stylesheet" href={ (assets) "/page.css" };
                script type="module" src={ (assets) "/page.js" } {}
            }
            body { (body) }
        }
    };
    let mut response = Response::new(status, "text/html; charset=utf-8", page.into_string());
    for (name, value) in [
        ("Content-Security-Policy", POLICY),
        ("X-Frame-Options", "DENY"),
        ("X-Content-Type-Options", "nosniff"),
        ("Cross-Origin-Opener-Policy", "same-origin"),
        ("Referrer-Policy", "same-origin"),
        ("X-Robots-Tag", "noindex"),
    ] {
        response.head.set_text(name, value);
    }
    response
}

/// A page of one narrow column.
pub fn sheet(assets: &str, content: Markup) -> Markup {
    html! {
        main.sheet {
            p.brand { img src={ (assets) "/icon.svg" } alt=""; "Keyward" }
            (content)
        }
    }
}

/// Text with a button that copies it.
pub fn copyable(id: &str, label: &str, text: &str) -> Markup {
    html! {
        div.copyable {
            pre { code id=(id) { (text) } }
            button type="button" data-copy=(id) aria-label={ "Copy " (label) } aria-live="polite" hidden {
                "Copy"
            }
        }
    }
}

pub fn time(rfc3339: &str) -> Markup {
    let shown = rfc3339.get(..16).unwrap_or(rfc3339).replace('T', " ");
    html! { time datetime=(rfc3339) { (shown) " UTC" } }
}

/// With commas between its thousands.
pub fn number(number: impl ToString) -> String {
    let mut text = number.to_string();
    let whole = text.find(|char: char| !char.is_ascii_digit()).unwrap_or(text.len());
    (1..whole).rev().skip(2).step_by(3).for_each(|at| text.insert(at, ','));
    text
}

/// To the hundredth, or to two digits if it is less than that shows.
pub fn amount(money: impl ToString) -> String {
    let value: f64 = money.to_string().parse().unwrap_or_default();
    let decimals = if value > 0.0 { (1.0 - value.log10().floor()).max(2.0) } else { 2.0 };
    number(format!("{value:.0$}", decimals as usize))
}

pub fn rules(rules: &[String], otherwise: &str) -> Markup {
    html! {
        @if rules.is_empty() { (otherwise) }
        @for rule in rules { code.rule { (rule) } " " }
    }
}

/// A bar for each limit.
pub fn limits(left: &Left) -> Markup {
    let all = [
        ("Rate", &left.rate),
        ("Quota", &left.quota),
        ("Budget", &left.budget),
        ("Spend", &left.spend),
    ];
    html! {
        @if all.iter().all(|(_, limit)| limit.is_none()) { p.muted { "No limits are set." } }
        @for (name, limit) in all {
            @if let Some(Remaining { limit, remaining, resets_at }) = limit {
                @let (most, period) = limit.split_once('/').unwrap_or_default();
                @let left = if name == "Spend" { amount(remaining) } else { number(remaining) };
                div.limit {
                    p { strong { (name) } span { (left) " left of " (number(most)) "/" (period) } }
                    progress max=(most) value=(remaining) aria-label={ (name) " left" } {}
                    @if let Some(at) = resets_at { small { "Starts again at " (time(at)) } }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_easy_to_read() {
        assert_eq!([0, 999, 1000, 1_234_567].map(number), ["0", "999", "1,000", "1,234,567"]);
        assert_eq!(["0", "1234.567", "0.000026251"].map(amount), ["0.00", "1,234.57", "0.000026"]);
    }
}
