//! The frame around every console page, and the components that several pages share.

use maud::{Markup, html};

use crate::message::headers::{self, Head};
use crate::message::refusal::Refusal;
use crate::message::response::Response;
use crate::page;

/// The URL path under which the console serves its stylesheet, script and icon.
pub const ASSETS: &str = "/assets";

/// The path and the label of each link in the navigation bar.
const SECTIONS: [(&str, &str); 5] = [
    ("/", "Overview"),
    ("/grants", "Grants"),
    ("/routes", "Routes"),
    ("/usage", "Usage"),
    ("/audit", "Audit"),
];

/// Returns a page with the navigation bar above `content`. The link to the section that contains
/// `path` is marked as current.
pub fn frame(status: u16, title: &str, path: &str, csrf: Markup, content: Markup) -> Response {
    let current = SECTIONS.iter().rfind(|(start, _)| path.starts_with(start));
    let body = html! {
        header.top { div {
            a.skip href="#content" { "Skip to the content" }
            p.brand { img src={ (ASSETS) "/icon.svg" } alt=""; "Keyward" }
            nav aria-label="Sections" {
                @for section in &SECTIONS {
                    a href=(section.0) aria-current=[(Some(section) == current).then_some("page")] { (section.1) }
                }
            }
            form method="post" action="/logout" { (csrf) button { "Log out" } }
        } }
        main #content { (content) }
    };
    page::document(status, ASSETS, title, body)
}

/// Returns an error page. It has no navigation bar, because the visitor may not be logged in.
pub fn problem(refusal: Refusal, detail: &str) -> Response {
    let content = html! {
        h1 { "That did not work" }
        p.card.notice.bad { (sentence(detail)) }
        p { a href="/" { "Back to the console" } }
    };
    let body = page::sheet(ASSETS, content);
    page::document(refusal.status, ASSETS, "That did not work", body).refusing(refusal)
}

/// Turns an error message in the CLI's style into a sentence, with a capital letter and a full
/// stop.
pub fn sentence(text: &str) -> String {
    let (first, rest) = text.split_at(text.ceil_char_boundary(1));
    format!("{}{}.", first.to_uppercase(), rest.trim_end_matches('.'))
}

pub fn redirect(path: &str) -> Response {
    let mut response = Response::new(303, "text/plain", "");
    response.head.set("Location", headers::value(path.to_owned()));
    response
}

pub fn heading(title: Markup, actions: Markup) -> Markup {
    html! { div.heading { (title) div.actions { (actions) } } }
}

/// Returns a table that scrolls horizontally. `label` is its name for screen readers.
///
/// A column title that starts with `#` marks a numeric column, which is right-aligned. The `#` is
/// not shown.
pub fn table(label: &str, titles: &[&str], rows: Markup) -> Markup {
    html! {
        div.scroll tabindex="0" role="group" aria-label=(label) {
            table {
                thead { tr {
                    @for title in titles {
                        th.figure[title.starts_with('#')] scope="col" { (title.trim_start_matches('#')) }
                    }
                } }
                tbody { (rows) }
            }
        }
    }
}

pub fn grant_link(id: &str, client: &str) -> Markup {
    html! { a href={ "/grants/" (id) } { bdi { (client) } } }
}

/// Returns a coloured badge for a status such as `active` or `down`.
pub fn status(status: &str) -> Markup {
    html! { span.status.(status) { (status) } }
}
