//! The HTML that the console and the client's page share: the document skeleton, its security
//! headers, the static assets and a few components.
//!
//! `maud` escapes all text that is inserted into markup. Pages have no inline scripts or styles and
//! load nothing from other origins, which allows a strict Content Security Policy.

use maud::{DOCTYPE, Markup, html};

use crate::access::remaining::{Left, Remaining};
use crate::message::headers::Head;
use crate::message::response::Response;

/// The `Content-Security-Policy` of every page.
const CSP: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; \
                   form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

/// The file name, media type and content of each static asset.
pub const ASSETS: [(&str, &str, &str); 3] = [
    ("page.css", "text/css; charset=utf-8", include_str!("page.css")),
    ("page.js", "text/javascript; charset=utf-8", include_str!("page.js")),
    ("icon.svg", "image/svg+xml", include_str!("icon.svg")),
];

/// Returns the response for the static asset with this file name, if there is such an asset.
pub fn asset(name: &[u8]) -> Option<Response> {
    let (_, media_type, content) = ASSETS.into_iter().find(|asset| asset.0.as_bytes() == name)?;
    let mut response = Response::new(200, media_type, content);
    response.head.set_text("Cache-Control", "max-age=300");
    response.head.set_text("X-Content-Type-Options", "nosniff");
    Some(response)
}

/// Returns a response with a complete HTML document around `body`, and with the security headers.
///
/// `assets` is the URL path under which the static assets are served.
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
        ("Content-Security-Policy", CSP),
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

/// Lays `content` out in a single narrow column below the Keyward logo.
pub fn sheet(assets: &str, content: Markup) -> Markup {
    html! {
        main.sheet {
            p.brand { img src={ (assets) "/icon.svg" } alt=""; "Keyward" }
            (content)
        }
    }
}

/// Shows `text` with a button that copies it. The button stays hidden unless `page.js` runs.
/// `label` names the text for screen readers.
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

/// Shows an RFC 3339 timestamp in UTC to the minute.
pub fn time(rfc3339: &str) -> Markup {
    let shown = rfc3339.get(..16).unwrap_or(rfc3339).replace('T', " ");
    html! { time datetime=(rfc3339) { (shown) " UTC" } }
}

/// Formats a number with commas as thousands separators.
pub fn number(number: impl ToString) -> String {
    let mut text = number.to_string();
    let integer_digits = text.find(|char: char| !char.is_ascii_digit()).unwrap_or(text.len());
    (1..integer_digits).rev().skip(2).step_by(3).for_each(|at| text.insert(at, ','));
    text
}

/// Formats an amount of money with two decimal places. A small amount gets more places, so that it
/// shows two significant digits.
pub fn amount(money: impl ToString) -> String {
    let value: f64 = money.to_string().parse().unwrap_or_default();
    let decimals = if value > 0.0 { (1.0 - value.log10().floor()).max(2.0) } else { 2.0 };
    number(format!("{value:.0$}", decimals as usize))
}

/// Shows each rule as a piece of code, or the text `otherwise` if there are no rules.
pub fn rules(rules: &[String], otherwise: &str) -> Markup {
    html! {
        @if rules.is_empty() { (otherwise) }
        @for rule in rules { code.rule { (rule) } " " }
    }
}

/// Shows a progress bar for each limit that is set, with how much of the limit remains.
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
                @let (maximum, period) = limit.split_once('/').unwrap_or_default();
                @let left = if name == "Spend" { amount(remaining) } else { number(remaining) };
                div.limit {
                    p { strong { (name) } span { (left) " left of " (number(maximum)) "/" (period) } }
                    progress max=(maximum) value=(remaining) aria-label={ (name) " left" } {}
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
    fn numbers_and_amounts_are_formatted() {
        assert_eq!([0, 999, 1000, 1_234_567].map(number), ["0", "999", "1,000", "1,234,567"]);
        assert_eq!(["0", "1234.567", "0.000026251"].map(amount), ["0.00", "1,234.57", "0.000026"]);
    }
}
