//! The HTML pages for a client who opens a grant's URL in a browser: the page with the button that
//! claims a token, and the pages that show the token and its usage.

use http::header;
use maud::{Markup, html};
use pingora_http::RequestHeader;

use super::snippets::Sample;
use crate::access::remaining::Left;
use crate::clock::{self, Millis};
use crate::message::headers::{Head, items};
use crate::message::refusal::Refusal;
use crate::message::response::Response;
use crate::meter::report::{Totals, spend_or_unpriced};
use crate::page::{self, amount, copyable, number, rules, time};
use crate::route::public::PublicUrls;
use crate::secret::Secret;
use crate::store::Terms;

/// The path segment, below the token path, of the page where a client enters its token to see its
/// usage.
pub const USAGE: &str = "usage";

/// Returns whether the request comes from a browser, judging by its `Accept` header.
///
/// Java's built-in HTTP client accepts `text/html` by default, so it is excluded by its
/// `User-Agent`.
pub fn wants_html(head: &RequestHeader) -> bool {
    let agent = head.headers.get(header::USER_AGENT);
    items(&head.headers, &header::ACCEPT).any(|media| media.starts_with(b"text/html"))
        && !agent.is_some_and(|agent| agent.as_bytes().starts_with(b"Java"))
}

/// Returns whether a POST body was submitted by a form on one of these pages. Each of those forms
/// starts with the hidden field `view=page`.
pub fn is_form_submission(body: &[u8]) -> bool {
    body.starts_with(b"view=page")
}

/// The data for the page that describes a token.
pub struct TokenStatus<'a> {
    pub terms: &'a Terms,
    pub expires_at: Millis,
    /// The token itself. It is present only if the token has just been claimed.
    pub token: Option<&'a Secret>,
    /// What remains of the grant's limits, or `None` if the store is unavailable.
    pub left: Option<Left>,
    pub usage: Option<Totals>,
}

/// Renders the client's pages, with links that are based on Keyward's public URL.
pub struct ClientPage<'a>(pub PublicUrls<'a>);

impl ClientPage<'_> {
    /// Returns the token path as the browser sees it, including the path of the public URL.
    fn base_path(&self) -> String {
        format!("{}{}", self.0.url.path, self.0.token_path)
    }

    fn render(&self, status: u16, title: &str, content: Markup) -> Response {
        let base_path = self.base_path();
        let body = page::sheet(&base_path, html! { h1 { (title) } (content) });
        let mut response = page::document(status, &base_path, title, body);
        response.head.set_text("Referrer-Policy", "no-referrer");
        response
    }

    fn token_form(&self) -> Markup {
        html! {
            form method="post" action={ (self.base_path()) "/" (USAGE) } {
                input type="hidden" name="view" value="page";
                div.fields { div {
                    label for="own-token" { "Your token" }
                    input #own-token type="password" name="token" placeholder="kw_…" autocomplete="off" required;
                } }
                button { "Show my usage" }
            }
        }
    }

    /// Returns the usage form in a collapsed section, for a client who already has a token.
    fn collapsed_token_form(&self) -> Markup {
        html! {
            div.card { details { summary { "Already have a token?" } (self.token_form()) } }
        }
    }

    /// Returns the page with the button that claims a token. The page is identical for every
    /// secret, so opening a link neither spends a use of the URL nor reveals whether the secret is
    /// valid.
    pub fn claim_form(&self) -> Response {
        let content = html! {
            form.card method="post" {
                input type="hidden" name="view" value="page";
                p { "This link gives you a token for an API. Keep the link and the token as secret as a password." }
                p.muted {
                    "Opening this page has used nothing up. Some links give only one token, so be \
                     ready to save yours."
                }
                p { button.primary { "Get my token" } }
            }
            (self.collapsed_token_form())
            p.muted { "A program gets its token with a " code { "POST" } " to this same URL." }
        };
        self.render(200, "Your API access", content)
    }

    pub fn usage_form(&self) -> Response {
        self.render(200, "Your usage", html! { div.card { (self.token_form()) } })
    }

    /// Returns a page that explains the refusal, and what the client can do about it.
    pub fn refusal(&self, refusal: Refusal) -> Response {
        const ASK_SENDER: &str = "Ask whoever sent it for a new one.";
        let (title, explanation, remedy) = match refusal.code {
            "grant_spent" => (
                "This link is used up",
                "It has issued its maximum number of tokens.",
                "If you never got a token, tell whoever sent you the link: someone else may have used it.",
            ),
            "grant_expired" => {
                ("This link has expired", "The time for which it was made has passed.", ASK_SENDER)
            }
            "grant_revoked" => (
                "This link has been revoked",
                "Neither it nor its tokens work any more.",
                ASK_SENDER,
            ),
            "grant_rotated" => {
                ("This link has been replaced", "Tokens that it gave still work.", ASK_SENDER)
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
        let content =
            html! { p.card.notice { (explanation) " " (remedy) } (self.collapsed_token_form()) };
        // A 401 must have a `WWW-Authenticate` challenge, which would make the browser show a
        // password dialog. Send 403 instead.
        let status = if refusal.status == 401 { 403 } else { refusal.status };
        self.render(status, title, content).refusing(refusal)
    }

    /// Returns the page that describes a token: its expiry, base URLs, terms and remaining limits.
    /// For a new token, the page also shows the token itself and sample code.
    pub fn token_status(&self, status: TokenStatus) -> Response {
        let TokenStatus { terms, expires_at, token, left, usage } = status;
        let base_urls = self.0.base_urls(&terms.routes);
        let never_expires = expires_at.saturating_sub(clock::now()) > 50 * 365 * clock::DAY;
        let expiry = html! {
            @if never_expires { "It lasts until it is revoked." }
            @else { "It expires at " (time(&clock::rfc3339(expires_at))) "." }
        };
        let sample = token.zip(base_urls.values().next());
        let sample = sample.map(|(token, url)| Sample::new(terms, url, token.expose()));
        let usage_path = format!("{}/{USAGE}", self.base_path());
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
                            dt { "Spend" } dd { (spend_or_unpriced(usage.spend, usage.unpriced, amount)) }
                        }
                    }
                }
            }
            section.card {
                h2 { "Base URL" @if base_urls.len() > 1 { "s" } }
                p.muted { "Use this URL in place of the API's own URL, and use the token as your API key." }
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
                p.muted { "Come back with your token to " a href=(usage_path) { "see your usage" } "." }
            }
        };
        self.render(200, if token.is_some() { "Your token" } else { "Your usage" }, content)
    }
}
