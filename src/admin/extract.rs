//! The axum extractors that the API's handlers take as parameters.
//!
//! These replace axum's own extractors so that bad input is refused in Keyward's error format.
//! utoipa recognises `Json`, `Path` and `Query` by name when it describes a request, so these types
//! must keep their names.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use axum::extract::{FromRequest, FromRequestParts, Request};
use http::Method;
use http::request::Parts;
use serde::de::DeserializeOwned;
use utoipa::IntoParams;

use super::responses::{Json, Problem};
use crate::access::lists::{AuditFilter, GrantFilter, TokenFilter};
use crate::access::operations::{OperationError, Operator};
use crate::app::App;
use crate::message::query;
use crate::message::refusal::Refusal;
use crate::meter::report::UsageFilter;

/// The caller's IP address. `Admin` adds it to every request as an extension.
#[derive(Clone, Copy)]
pub struct RemoteIp(pub IpAddr);

/// Runs one of the operator's operations on behalf of an admin request.
pub struct Operations {
    app: &'static App,
    /// The caller as the audit trail records it, such as `admin 192.0.2.1`.
    from: String,
    /// Whether the operation is a revocation. A revocation is attempted even while the store is
    /// failing, and runs no matter how long it has been queued.
    revokes: bool,
    /// Whether the operation is read-only. A read runs on the store thread for reports, so that it
    /// does not delay the writes that requests wait for.
    is_read_only: bool,
}

impl FromRequestParts<&'static App> for Operations {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &&'static App) -> Result<Self, Refusal> {
        let RemoteIp(from) = *parts.extensions.get().ok_or(Refusal::INTERNAL)?;
        Self::new(app, format!("admin {from}"), &parts.method)
    }
}

impl Operations {
    /// Prepares to run an operation. While the store is failing, only a revocation is accepted.
    ///
    /// `method` is the HTTP method of the operation in the admin API: GET for a read, DELETE for a
    /// revocation, and any other method for other writes.
    pub fn new(app: &'static App, from: String, method: &Method) -> Result<Self, Refusal> {
        let revokes = method == Method::DELETE;
        if app.gate.follower.is_failing() && !revokes {
            return Err(Refusal::STORE_DOWN);
        }
        Ok(Self { app, from, revokes, is_read_only: method == Method::GET })
    }

    /// Runs `operation` on one of the store's threads, and returns its result.
    pub async fn run<T: Send + 'static>(
        self,
        operation: impl FnOnce(&mut Operator) -> Result<T, OperationError> + Send + 'static,
    ) -> Result<T, Problem> {
        let Self { app, from, revokes, is_read_only } = self;
        let thread = if is_read_only { &app.gate.reports } else { &app.gate.store };
        let result = thread.call(revokes, move |store| {
            operation(&mut Operator { store, public: app.config.public(b"", false), from })
        });
        let result = result.await.map_err(OperationError::Store)??;
        // Update the mirror (this worker's copy of the store) before responding, so that this node
        // already enforces a revocation when the caller receives the response.
        let _ = app.gate.follower.read_now().await;
        Ok(result)
    }
}

/// Parses the body as JSON, whatever its `Content-Type` is. An empty body counts as `{}`.
impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Json<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let invalid = |why: &dyn Display| OperationError::Invalid("body", why.to_string());
        let body = axum::body::to_bytes(request.into_body(), usize::MAX)
            .await
            .map_err(|why| invalid(&why))?;
        let mut reader =
            serde_json::Deserializer::from_slice(if body.is_empty() { b"{}" } else { &body });
        let value = serde_path_to_error::deserialize(&mut reader).map_err(|why| invalid(&why))?;
        reader.end().map_err(|why| invalid(&why))?;
        Ok(Self(value))
    }
}

/// The id in the request's path. An id that is not UTF-8 is replaced by an empty string, which
/// matches no record and so leads to a 404.
pub struct Path<T>(pub T);

impl<S: Send + Sync> FromRequestParts<S> for Path<String> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let id = axum::extract::Path::from_request_parts(parts, state).await;
        Ok(Self(id.map(|id| id.0).unwrap_or_default()))
    }
}

/// Parameters parsed from the request's query string.
pub struct Query<T>(pub T);

/// Returns the first value of the query parameter `name`.
fn parameter(parts: &Parts, name: &str) -> Option<String> {
    query::values(parts.uri.query().map(str::as_bytes), name).next()
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PageQuery {
    /// The value of next in the previous page.
    #[param(required = false)]
    pub after: u64,
    #[param(required = false, minimum = 1, maximum = 1000, default = 100)]
    pub limit: usize,
}

impl<S: Sync> FromRequestParts<S> for Query<PageQuery> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let number = |name, default, range: RangeInclusive<u64>| {
            let number = parameter(parts, name).map_or(Some(default), |text| text.parse().ok());
            let remedy = || format!("write a number from {} to {}", range.start(), range.end());
            number
                .filter(|number| range.contains(number))
                .ok_or_else(|| OperationError::Invalid(name, remedy()))
        };
        Ok(Self(PageQuery {
            after: number("after", 0, 0..=1 << 53)?,
            limit: number("limit", 100, 1..=1000)? as usize,
        }))
    }
}

/// A list filter that can be parsed from a query string. All of its fields must be optional
/// strings. If a parameter is repeated, its first value is used.
pub trait Filter: DeserializeOwned {}

impl Filter for GrantFilter {}
impl Filter for TokenFilter {}
impl Filter for AuditFilter {}
impl Filter for UsageFilter {}

impl<T: Filter, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let mut fields = serde_json::Map::new();
        for (name, value) in
            form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes())
        {
            fields.entry(name).or_insert(value.into());
        }
        let invalid = |why: serde_json::Error| OperationError::Invalid("query", why.to_string());
        Ok(Self(serde_json::from_value(fields.into()).map_err(invalid)?))
    }
}
