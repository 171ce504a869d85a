//! Builds the responses that Keyward generates itself instead of relaying them from an upstream.

use bytes::Bytes;
use http::StatusCode;
use pingora_http::ResponseHeader;
use serde::Serialize;

use super::headers;
use super::headers::Head;
use super::refusal::Refusal;

const METHODS: &str = "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS";

pub struct Response {
    pub head: ResponseHeader,
    pub body: Bytes,
    /// The refusal under which logs and metrics record this response, if it is one.
    pub refusal: Option<Refusal>,
}

/// An error in the format of RFC 9457. `message` and `error` repeat it for common SDKs.
#[derive(Serialize, utoipa::ToSchema)]
pub struct ProblemDetails<'a> {
    #[schema(required, value_type = String)]
    title: Option<&'a str>,
    status: u16,
    code: &'a str,
    detail: &'a str,
    message: &'a str,
    #[schema(inline)]
    error: SdkError<'a>,
}

#[derive(Serialize, utoipa::ToSchema)]
struct SdkError<'a> {
    message: &'a str,
    #[serde(rename = "type")]
    kind: &'a str,
    code: &'a str,
    /// The field from which Elasticsearch clients read the error.
    #[schema(inline)]
    root_cause: [Reason<'a>; 1],
}

#[derive(Serialize, utoipa::ToSchema)]
struct Reason<'a> {
    reason: &'a str,
}

impl Response {
    pub fn empty() -> Self {
        let head = ResponseHeader::build(StatusCode::NO_CONTENT, None).expect("a valid status");
        Self { head, body: Bytes::new(), refusal: None }
    }

    pub fn new(status: u16, media: &'static str, body: impl Into<Bytes>) -> Self {
        let mut response = Self::empty().with_body(media, body);
        let _ = response.head.set_status(status);
        response.head.set_text("Cache-Control", "no-store");
        response
    }

    /// Returns the response to `OPTIONS *`.
    pub fn server_options() -> Self {
        let mut response = Self::new(200, "text/plain", "");
        response.head.set_text("Allow", METHODS);
        response
    }

    pub fn json(status: u16, body: &impl Serialize) -> Self {
        Self::new(status, "application/json", json_line(body))
    }

    /// Returns the error response for `refusal`, with `detail` in place of the refusal's fixed
    /// message.
    pub fn problem(refusal: Refusal, detail: &str) -> Self {
        let Refusal { status, code, .. } = refusal;
        let title = StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason());
        let error =
            SdkError { message: detail, kind: code, code, root_cause: [Reason { reason: detail }] };
        let problem = ProblemDetails { title, status, code, detail, message: detail, error };
        let mut response = Self::new(status, "application/problem+json", json_line(&problem));
        match status {
            401 if code == Refusal::NO_TOKEN.code => {
                response.head.set_text("WWW-Authenticate", "Bearer realm=\"keyward\"")
            }
            401 => response
                .head
                .set_text("WWW-Authenticate", "Bearer realm=\"keyward\", error=\"invalid_token\""),
            405 => response.head.set_text("Allow", METHODS),
            _ => {}
        }
        response.refusing(refusal)
    }

    /// Marks this response as a refusal by Keyward, whatever the format of its body. It sets
    /// `Proxy-Status`, and `Retry-After` if the refusal has a delay.
    pub fn refusing(mut self, refusal: Refusal) -> Self {
        self.head
            .set("Proxy-Status", headers::value(["keyward; error=", refusal.proxy_error].concat()));
        if let Some(seconds) = refusal.retry_after {
            self.head.set("Retry-After", seconds.into());
        }
        Self { refusal: Some(refusal), ..self }
    }

    /// Replaces the body, and sets `Content-Type` and `Content-Length` to match.
    pub fn with_body(mut self, media: &'static str, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self.head.set_text("Content-Type", media);
        self.head.set("Content-Length", self.body.len().into());
        self
    }

    pub fn method_not_allowed(allow: &'static str) -> Self {
        let mut response = Self::from(Refusal::METHOD);
        response.head.set_text("Allow", allow);
        response
    }

    /// Encodes the whole response as HTTP/1.1, with `Connection: close`. This is for a connection
    /// on which Pingora has not parsed a request, and so cannot write a response.
    pub fn into_http1_bytes(mut self) -> Vec<u8> {
        self.head.set_text("Connection", "close");
        let mut out = format!("HTTP/1.1 {}\r\n", self.head.status).into_bytes();
        self.head.header_to_h1_wire(&mut out);
        [&out[..], b"\r\n", &self.body].concat()
    }
}

impl From<Refusal> for Response {
    fn from(refusal: Refusal) -> Self {
        Self::problem(refusal, refusal.detail)
    }
}

fn json_line(body: &impl Serialize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec(body).unwrap_or_default();
    bytes.push(b'\n');
    bytes
}
