//! The client's page: what a browser gets at a grant's URL, and after its button.

use http::header;
use maud::{Markup, html};
use pingora_http::RequestHeader;

use super::snippets::Sample;
use crate::access::remaining::Left;
use crate::clock::{self, Millis};
use crate::message::headers::{Head, items};
use crate::message::refusal::Refusal;
use crate::message::response::Response;
use crate::meter::report::Totals;
use crate::page::{self, amount, copyable, number, rules, time};
use crate::route::public::Public;
use crate::secret::Secret;
use crate::store::Terms;

/// Below the token path: where a client comes back with its token.
pub const USAGE: &str = "usage";

/// Java's own HTTP client asks for HTML unless it is told otherwise.
pub fn is_wanted(head: &RequestHeader) -> bool {
    let agent = head.headers.get(header::USER_AGENT);
    items(&head.headers, &header::ACCEPT).any(|media| media.starts_with(b"text/html"))
        && !agent.is_some_and(|agent| agent.as_bytes().starts_with(b"Java"))
}

/// Whether a POST has come from one of this page's forms.
pub fn has_sent(body: &[u8]) -> bool {
    body.starts_with(b"view=page")
}

pub struct TokenStatus<'a> {
    pub terms: &'a Terms,
    pub expires_at: Millis,
    /// Only when it has just been claimed.
    pub token: Option<&'a Secret>,
    /// `None` if the store is away.
    pub left: Option<Left>,
    pub usage: Option<Totals>,
}

pub struct ClientPage<'a>(pub Public<'a>);

impl ClientPage<'_> {
    fn folder(&self) -> String {
        format!("{}{}", self.0.url.path, self.0.token_path)
    }

    fn show(&self, status: u16, title: &str, content: Markup) -> Response {
        let folder = self.folder();
        let body = page::sheet(&folder, html! { h1 { (title) } (content) });
        let mut response = page::document(status, &folder, title, body);
        response.head.set_text("Referrer-Policy", "no-referrer");
        response
    }

    fn token_form(&self) -> Markup {
        html! {
            form method="post" action={ (self.folder()) "/" (USAGE) } {
                input type="hidden" name="view" value="page";
                div.fields { div {
                    label for="own-token" { "Your token" }
                    input #own-token type="password" name="token" placeholder="kw_…" autocomplete="off" required;
                } }
                button { "Show my usage" }
            }
        }
    }

    fn way_back(&self) -> Markup {
        html! {
            div.card { details { summary { "Already have a token?" } (self.token_form()) } }
        }
    }

    /// The same for every secret, so that opening a link neither spends it nor tests it.
    pub fn invitation(&self) -> Response {
        let content = html! {
            form.card method="post" {
                input type="hidden" name="view" value="page";
                p { "This link gives you a token for an API. Keep both as you would a password." }
                p.muted {
                    "Opening this page has used nothing up. Some links give only one token, so be \
                     ready to save yours."
                }
                p { button.primary { "Get my token" } }
            }
            (self.way_back())
            p.muted { "A program gets its token with a " code { "POST" } " to this same URL." }
        };
        self.show(200, "Your API access", content)
    }

    pub fn usage_form(&self) -> Response {
        self.show(200, "Your usage", html! { div.card { (self.token_form()) } })
    }

    pub fn refusal(&self, refusal: Refusal) -> Response {
        const ASK: &str = "Ask whoever sent it for a new one.";
        let (title, what, remedy) = match refusal.code {
            "grant_spent" => (
                "This link is used up",
                "It has given all the tokens that it may.",
                "If you never got one, tell whoever sent it: someone else may have.",
            ),
            "grant_expired" => {
                ("This link has expired", "The time for which it was made has passed.", ASK)
            }
            "grant_revoked" => {
                ("This link has been revoked", "Neither it nor its tokens work any more.", ASK)
            }
            "grant_rotated" => {
                ("This link has been replaced", "Tokens that it gave still work.", ASK)
            }
            "grant_paused" => (
                "This access is paused",
                "Keep the link: it works again once the access is resumed.",
                "",
            ),
            "unknown_grant" => (
                "This link is not known",
                "Check that you have all of it: mail programs can cut a long link short.",
                "",
            ),
            "invalid_token" => (
                "This token does not work",
                "It is mistyped, expired or revoked.",
                "Your link may give you a new one.",
            ),
            _ => ("That did not work", refusal.detail, ""),
        };
        let content = html! { p.card.notice { (what) " " (remedy) } (self.way_back()) };
        // A 401 would need a challenge, which a browser answers with a password box.
        let status = if refusal.status == 401 { 403 } else { refusal.status };
        self.show(status, title, content).refusing(refusal)
    }

    pub fn standing(&self, standing: TokenStatus) -> Response {
        let TokenStatus { terms, expires_at, token, left, usage } = standing;
        let base_urls = self.0.base_urls(&terms.routes);
        let lasts = expires_at.saturating_sub(clock::now()) > 50 * 365 * clock::DAY;
        let expiry = html! {
            @if lasts { "It lasts until it is revoked." }
            @else { "It expires at " (time(&clock::rfc3339(expires_at))) "." }
        };
        let sample = token.zip(base_urls.values().next());
        let sample = sample.map(|(token, url)| Sample::new(terms, url, token.expose()));
        let back = format!("{}/{USAGE}", self.folder());
        let content = html! {
            @if terms.paused { p.card.notice { "This access is paused, so calls are refused for now." } }
            section.card data-reload-as=[token.map(|_| "")] {
                h2 { "Token for " bdi { (terms.client) } }
                @if let Some(token) = token {
                    (copyable("token", "the token", token.expose()))
                    p.muted { "Save it now: it is not shown again. " (expiry) }
                } @else { p.muted { (expiry) } }
            }
            @if let Some(usage) = usage {
                section.card {
                    h2 { "The last 30 days" }
                    dl {
                        dt { "Calls" } dd #calls { (number(usage.calls)) }
                        dt { "Refused" } dd { (number(usage.refused)) }
                        dt { "Errors" } dd { (number(usage.errors)) }
                        @if usage.units > 0 {
                            dt { "Units" } dd { (number(usage.units)) }
                            dt { "Spend" } dd { (amount(usage.spend)) }
                        }
                    }
                }
            }
            section.card {
                h2 { "Base URL" @if base_urls.len() > 1 { "s" } }
                p.muted { "Use it in place of the API's own, with the token as your key." }
                @for (route, url) in &base_urls {
                    @if base_urls.len() > 1 { h3 { (route) } }
                    (copyable(&format!("url-{route}"), &format!("the base URL of {route}"), url))
                }
            }
            div.columns {
                section.card {
                    h2 { "What is allowed" }
                    dl {
                        dt { "Requests" } dd { (rules(&terms.allow, "All")) }
                        @if !terms.require.is_empty() { dt { "Fields" } dd { (rules(&terms.require, "")) } }
                        @if !terms.tools.is_empty() { dt { "Tools" } dd { (rules(&terms.tools, "")) } }
                        @if !terms.from.is_empty() { dt { "From" } dd { "Certain addresses only" } }
                    }
                }
                section.card {
                    h2 { "What is left" }
                    @match &left {
                        Some(left) => (page::limits(left)),
                        None => p.muted { "This cannot be read just now." },
                    }
                }
            }
            @if let Some(sample) = sample {
                section.card {
                    h2 { "Make a first call" }
                    h3 { "curl" } (copyable("curl", "the curl line", &sample.curl()))
                    h3 { "Python" } (copyable("python", "the Python lines", &sample.python()))
                    h3 { "JavaScript" } (copyable("javascript", "the JavaScript line", &sample.javascript()))
                }
                p.muted { "Come back with your token to " a href=(back) { "see your usage" } "." }
            }
        };
        self.show(200, if token.is_some() { "Your token" } else { "Your usage" }, content)
    }
}
