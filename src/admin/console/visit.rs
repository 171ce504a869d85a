//! The extractor that authenticates a console request, and the helpers that pages use to respond.

use std::net::IpAddr;

use axum::extract::{FromRequest, Request};
use http::Method;
use maud::{Markup, html};
use subtle::ConstantTimeEq;

use super::form::FormFields;
use super::layout::{self, redirect};
use super::session::{CROSS_SITE, ConsoleSession, is_cross_origin, login_page};
use crate::access::operations::{OperationError, Operator};
use crate::admin::extract::{Operations, RemoteIp};
use crate::app::App;
use crate::message::refusal::Refusal;
use crate::message::response::Response;
use crate::store::Seek;

pub type PageResult = Result<Response, OperationError>;

/// A console request with a valid session. A POST has also passed the CSRF checks.
pub struct Visit {
    pub app: &'static App,
    /// The fields of the form body for a POST, and of the query string for any other method.
    pub fields: FormFields,
    pub from: IpAddr,
    /// The HTTP method that the admin API uses for the equivalent operation. `Operations::new` uses
    /// it to tell reads, revocations and other writes apart.
    method: Method,
    path: String,
    session: ConsoleSession,
}

impl FromRequest<&'static App> for Visit {
    type Rejection = Response;

    async fn from_request(request: Request, app: &&'static App) -> Result<Self, Response> {
        let error_page = |refusal: Refusal| layout::problem(refusal, refusal.detail);
        let (head, body) = request.into_parts();
        let RemoteIp(from) = *head.extensions.get().ok_or_else(|| error_page(Refusal::INTERNAL))?;
        let is_post = head.method == Method::POST;
        let path = head.uri.path().to_owned();
        if is_post && is_cross_origin(&head) {
            return Err(error_page(CROSS_SITE));
        }
        let Some(session) = ConsoleSession::find(app, &head.headers).await.map_err(error_page)?
        else {
            return Err(match &*path {
                "/" => login_page("/", None),
                _ if is_post => redirect("/login"),
                _ => redirect(&format!("/login?next={}", crate::secret::redact(&path))),
            });
        };
        let fields =
            if is_post { FormFields::of_body(body).await } else { FormFields::of_query(&head.uri) };
        if is_post && !bool::from(fields.get("csrf").as_bytes().ct_eq(session.csrf.as_bytes())) {
            return Err(error_page(CROSS_SITE));
        }
        // Work out the method that the admin API would use, because HTML forms can send only GET
        // and POST. A POST to `/routes` runs `explain` and changes nothing, so it counts as a read.
        let method = match () {
            () if !is_post || path == "/routes" => Method::GET,
            () if path.ends_with("/revoke") => Method::DELETE,
            () => Method::POST,
        };
        Ok(Self { app, fields, from, method, path, session })
    }
}

impl Visit {
    pub fn operations(&self) -> Result<Operations, Refusal> {
        Operations::new(self.app, format!("console {}", self.from), &self.method)
    }

    /// Calls `page` to build the response, and turns an error into an error page.
    ///
    /// `page` runs on one of the store's threads, so it does not block a thread that proxies
    /// requests.
    pub async fn run(
        self,
        page: impl FnOnce(&mut Operator, &Self) -> PageResult + Send + 'static,
    ) -> Response {
        let result = match self.operations() {
            Ok(operations) => operations.run(move |operator| page(operator, &self)).await,
            Err(refusal) => return layout::problem(refusal, refusal.detail),
        };
        result.unwrap_or_else(|problem| match &problem.0 {
            OperationError::NotFound(what) => {
                layout::problem(problem.refusal().0, &format!("There is no such {what}."))
            }
            _ => {
                let (refusal, detail) = problem.refusal();
                layout::problem(refusal, &detail)
            }
        })
    }

    /// Returns a page that shows `content` inside the console's frame.
    pub fn page(&self, status: u16, title: &str, content: Markup) -> PageResult {
        Ok(layout::frame(status, title, &self.path, self.csrf(), content))
    }

    /// Returns the hidden input with the session's CSRF token. Every POST form must include it.
    pub fn csrf(&self) -> Markup {
        html! { input type="hidden" name="csrf" value=(self.session.csrf); }
    }

    /// Returns the position at which this page of a list starts, from the `before` parameter.
    pub fn seek(&self) -> Seek {
        let before = self.fields.get("before").parse().ok().filter(|before| *before < 1 << 53);
        before.map_or(Seek::NEWEST, Seek::Before)
    }

    /// Returns a link to the next page of a list, or empty markup if `next` is `None`.
    pub fn older_link(&self, next: Option<u64>) -> Markup {
        html! {
            @if let Some(next) = next {
                p { a href={ (self.path) "?" (self.fields.query_with("before", &next.to_string())) } { "Older" } }
            }
        }
    }
}

pub async fn log_out(visit: Visit) -> Response {
    let ended = visit.session.end(visit.app).await;
    ended.unwrap_or_else(|refusal| layout::problem(refusal, refusal.detail))
}
