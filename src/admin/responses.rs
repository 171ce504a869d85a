//! The types that the API's handlers return.
//!
//! Each type builds its HTTP response (`IntoResponse`) and describes that response for the OpenAPI
//! document (`IntoResponses`).

use std::collections::BTreeMap;

use axum::response::IntoResponse;
use serde::Serialize;
use utoipa::openapi::{self, Content, Ref, RefOr, ResponseBuilder};
use utoipa::{IntoResponses, ToSchema};

use crate::access::operations::OperationError;
use crate::message::headers::Head;
use crate::message::refusal::Refusal;
use crate::message::response::Response;
use crate::secret::redact;

/// OpenAPI descriptions of responses, keyed by status code.
type ResponseDescriptions = BTreeMap<String, RefOr<openapi::Response>>;

impl IntoResponse for Response {
    fn into_response(self) -> axum::response::Response {
        let mut head = self.head.as_owned_parts();
        // `Admin` reads the refusal back from this extension, for the access log.
        self.refusal.inspect(|refusal| _ = head.extensions.insert(*refusal));
        axum::response::Response::from_parts(head, self.body.into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> axum::response::Response {
        Response::from(self).into_response()
    }
}

/// A 405 response without an `Allow` header. The router adds that header.
pub struct MethodNotAllowed;

impl IntoResponse for MethodNotAllowed {
    fn into_response(self) -> axum::response::Response {
        let mut response = Response::from(Refusal::METHOD);
        response.head.unset(&http::header::ALLOW);
        response.into_response()
    }
}

/// A JSON body. As a return type it is a response with the status `STATUS`, and as a parameter it
/// is the parsed request body.
pub struct Json<T, const STATUS: u16 = 200>(pub T);

pub type Created<T> = Json<T, 201>;

impl<T: Serialize, const STATUS: u16> IntoResponse for Json<T, STATUS> {
    fn into_response(self) -> axum::response::Response {
        Response::json(STATUS, &self.0).into_response()
    }
}

impl<T: ToSchema, const STATUS: u16> IntoResponses for Json<T, STATUS> {
    fn responses() -> ResponseDescriptions {
        let content = Content::new(Some(Ref::from_schema_name(T::name())));
        let response =
            ResponseBuilder::new().description(T::name()).content("application/json", content);
        [(STATUS.to_string(), response.into())].into()
    }
}

pub struct NoContent;

impl IntoResponse for NoContent {
    fn into_response(self) -> axum::response::Response {
        Response::empty().into_response()
    }
}

impl IntoResponses for NoContent {
    fn responses() -> ResponseDescriptions {
        [("204".into(), openapi::Response::new("Done.").into())].into()
    }
}

/// A failed operation, which is sent as an `application/problem+json` response.
pub struct Problem(pub OperationError);

impl From<OperationError> for Problem {
    fn from(error: OperationError) -> Self {
        Self(error)
    }
}

impl Problem {
    /// Returns the refusal for this error, and the detail message for the caller. Secrets in the
    /// message are redacted. A store error is logged, and the caller gets only a generic message.
    pub fn refusal(&self) -> (Refusal, String) {
        let (status, code) = match &self.0 {
            OperationError::Invalid(..) => (400, "invalid_input"),
            OperationError::NotFound(_) => (404, "not_found"),
            OperationError::Ambiguous(..) => (409, "ambiguous_name"),
            OperationError::Ended(_) => (409, "grant_ended"),
            OperationError::Store(error) => {
                log::error!("admin API: {error}");
                return (Refusal::STORE_DOWN, Refusal::STORE_DOWN.detail.into());
            }
        };
        (Refusal::new(status, code, ""), redact(&self.0.to_string()).into())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> axum::response::Response {
        let (refusal, detail) = self.refusal();
        Response::problem(refusal, &detail).into_response()
    }
}

impl IntoResponses for Problem {
    fn responses() -> ResponseDescriptions {
        [("default".into(), Ref::from_response_name("Problem").into())].into()
    }
}
