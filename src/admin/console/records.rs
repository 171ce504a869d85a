//! The filter form and the CSV download that the usage page and the audit page share.

use maud::{Markup, html};

use super::layout::{heading, sentence};
use super::visit::{PageResult, Visit};
use crate::access::operations::OperationError;
use crate::message::headers::{self, Head};
use crate::message::response::Response;

/// Returns `text` as a CSV attachment with the file name `name`.
pub fn download(name: &str, text: String) -> PageResult {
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
pub fn filter_page(
    visit: &Visit,
    title: &str,
    controls: Markup,
    found: Result<Markup, OperationError>,
) -> PageResult {
    let (status, found) = match found {
        Ok(found) => (200, found),
        Err(OperationError::NotFound(_)) => (
            404,
            html! { p.empty { "No live grant has this name, and no grant has this id. Look it up under " a href="/grants" { "Grants" } "." } },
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
