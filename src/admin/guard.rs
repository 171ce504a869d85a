//! The middleware that checks the admin token before any request reaches the API.

use axum::Extension;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http::{Method, header};

use super::extract::RemoteIp;
use crate::access::presented::after_scheme;
use crate::app::App;
use crate::message::headers::{self, items};
use crate::message::refusal::Refusal;

const API_OFF: Refusal =
    Refusal::new(404, "admin_api_off", "The admin API is off, because admin.token is not set.");
const NOT_ADMIN: Refusal =
    Refusal::new(401, "invalid_admin_token", "Send the admin token as Authorization: Bearer.");

/// Passes the request on to the API only if it carries the admin token as a bearer token.
pub async fn check(
    State(app): State<&'static App>,
    Extension(RemoteIp(from)): Extension<RemoteIp>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    if !request.uri().path().starts_with("/v1/") {
        return Err(Refusal::NO_ROUTE);
    }
    let expected = app.config.admin_token.ok_or(API_OFF)?;
    let presented = request.headers().get(header::AUTHORIZATION);
    let presented = presented.and_then(|value| after_scheme(value.as_bytes(), "Bearer"));
    if !presented.is_some_and(|token| expected.matches(token)) {
        return Err(app.gate.failed(NOT_ADMIN, from));
    }
    // Read the body even if no handler needs it, so that the connection can be reused.
    let (mut head, body) = request.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX).await.map_err(|_| Refusal::MALFORMED)?;

    // The API does not support HEAD, but axum serves HEAD wherever there is a GET handler. No
    // handler accepts TRACE, so changing the method makes the router answer 405.
    if head.method == Method::HEAD {
        head.method = Method::TRACE;
    }
    let mut response = next.run(Request::from_parts(head, body.into())).await;
    // axum also lists HEAD in the `Allow` header of a 405, so remove it there.
    let allowed: Vec<_> =
        items(response.headers(), &header::ALLOW).filter(|name| name != b"HEAD").collect();
    if !allowed.is_empty() {
        let allowed = headers::value(allowed.join(&b", "[..]));
        response.headers_mut().insert(header::ALLOW, allowed);
    }
    Ok(response)
}
