//! The frame around every page of the console, and the parts that several pages have.

use maud::{Markup, html};

use crate::message::headers::{self, Head};
use crate::message::refusal::Refusal;
use crate::message::response::Response;
use crate::page;

pub const ASSETS: &str = "/assets";

const SECTIONS: [(&str, &str); 5] = [
    ("/", "Overview"),
    ("/grants", "Grants"),
    ("/routes", "Routes"),
    ("/usage", "Usage"),
    ("/audit", "Audit"),
];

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

pub fn problem(refusal: Refusal, detail: &str) -> Response {
    let content = html! {
        h1 { "That did not work" }
        p.card.notice.bad { (sentence(detail)) }
        p { a href="/" { "Back to the console" } }
    };
    let body = page::sheet(ASSETS, content);
    page::document(refusal.status, ASSETS, "That did not work", body).refusing(refusal)
}

/// An error as the commands print it, made into a sentence.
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

/// A title that starts with `#` is that of a column of figures.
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

pub fn status(status: &str) -> Markup {
    html! { span.status.(status) { (status) } }
}
