//! Formats a refusal so that the client's software can act on it and display it.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use pingora_http::RequestHeader;
use serde_json::Value;

use crate::clock;
use crate::downstream::exchange::Exchange;
use crate::message::headers::{self, Head};
use crate::message::refusal::Refusal;
use crate::message::request::sent_target;
use crate::message::response::Response;
use crate::secret::redact;
use crate::token::metadata;

/// The error code for a server error in JSON-RPC 2.0 (section 5.1).
const SERVER_ERROR: i32 = -32000;

/// The longest `Retry-After`, in seconds, for which an SDK should wait and retry by itself.
const LONGEST_RETRY: u64 = 60;

fn header_text(sent: &HeaderMap, name: HeaderName) -> &str {
    sent.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

/// Whether the request comes from a browser. Browsers send `Sec-Fetch-*` only to secure origins, so
/// `User-Agent` is checked too. PowerShell is excluded because it also calls itself Mozilla.
fn is_browser(sent: &HeaderMap) -> bool {
    let agent = header_text(sent, header::USER_AGENT);
    sent.keys().any(|name| name.as_str().starts_with("sec-fetch-"))
        || agent.starts_with("Mozilla/") && !agent.contains("PowerShell")
}

fn is_s3_sdk(sent: &HeaderMap) -> bool {
    sent.contains_key("amz-sdk-invocation-id")
        && header_text(sent, header::AUTHORIZATION).contains("/s3/aws4_request")
}

/// Whether the refusal should be a JSON-RPC error for a client of MCP (Model Context Protocol, used
/// by AI agents).
///
/// The first MCP request has no MCP header, so it is recognised by its `Accept` header, which must
/// list JSON and event streams. A client that sends `auth-token` was written for Keyward, and may
/// rely on the usual refusal format.
fn is_mcp(sent: &RequestHeader) -> bool {
    let accepted: Vec<_> = headers::items(&sent.headers, &header::ACCEPT).collect();
    let is_first = sent.method == http::Method::POST
        && accepted == [&b"application/json"[..], b"text/event-stream"];
    (is_first || sent.headers.contains_key("mcp-protocol-version"))
        && !sent.headers.contains_key("auth-token")
}

fn json_body(response: &Response) -> Value {
    serde_json::from_slice(&response.body).unwrap_or_default()
}

/// If `refusal` is for a used-up budget, returns a message with the limit and when it resets.
fn spent_budget(refusal: Refusal, exchange: &Exchange) -> Option<String> {
    let seconds = refusal.retry_after.filter(|_| refusal.detail == Refusal::BUDGET.detail)?;
    let terms = &exchange.record.grant.as_ref()?.terms;
    let limit = match (terms.budget, terms.spend) {
        (Some(units), Some(spend)) => format!("budget of {units} or its spend limit of {spend}"),
        (Some(units), None) => format!("budget of {units}"),
        (None, spend) => format!("spend limit of {}", spend?),
    };
    let resets_at = clock::rfc3339(clock::now() + seconds * 1000);
    Some(format!("The grant's {limit} is used up. It resets at {resets_at}."))
}

/// Builds the response for `refusal`, with a body in the format that the client understands.
pub fn response(refusal: Refusal, exchange: &Exchange, sent: &RequestHeader) -> Response {
    let spent = spent_budget(refusal, exchange);
    let (code, detail) = (refusal.code, spent.as_deref().unwrap_or(refusal.detail));
    let mut response = Response::problem(refusal, detail);
    // OpenAI's and Anthropic's SDKs retry a 429 unless this header forbids it. Their Node versions
    // would first sleep for the whole `Retry-After`, even if that is days.
    if spent.is_some() || refusal.retry_after.is_some_and(|seconds| seconds > LONGEST_RETRY) {
        response.head.set_text("X-Should-Retry", "false");
    }
    if refusal.status == 401 {
        challenge(&mut response, exchange, sent);
    }
    let agent = header_text(&sent.headers, header::USER_AGENT);
    // These clients would display nothing of the usual body, or only "[object Object]".
    if agent.starts_with("git/") {
        response.with_body("text/plain; charset=utf-8", format!("{code}: {detail}\n"))
    } else if is_s3_sdk(&sent.headers) {
        let [code, detail] =
            [code, detail].map(|text| text.replace('&', "&amp;").replace('<', "&lt;"));
        let xml = format!("<Error><Code>{code}</Code><Message>{detail}</Message></Error>\n");
        response.with_body("application/xml", xml)
    } else if agent.starts_with("npm/") {
        let mut problem = json_body(&response);
        problem["error"] = detail.into();
        response.with_body("application/problem+json", format!("{problem}\n"))
    } else if is_mcp(sent) {
        let mut problem = json_body(&response);
        problem["jsonrpc"] = "2.0".into();
        problem["id"] = Value::Null;
        problem["error"]["code"] = SERVER_ERROR.into();
        response.with_body("application/json", format!("{problem}\n"))
    } else if header_text(&sent.headers, header::ACCEPT).contains("application/vnd.elasticsearch+")
    {
        let body = response.body.clone();
        response.with_body("application/json", body)
    } else {
        response
    }
}

/// Completes the `WWW-Authenticate` header of a 401 with the URL of the OAuth resource metadata and
/// a Basic challenge.
///
/// Many clients send a password only after a Basic challenge. Browsers do not get that challenge,
/// because they would show a login prompt.
fn challenge(response: &mut Response, exchange: &Exchange, sent: &RequestHeader) {
    let head = &mut response.head;
    if let Some(route) = exchange.record.route {
        let url = metadata::resource_url(exchange.public(sent), route, sent_target(sent).path);
        let bearer = header_text(&head.headers, header::WWW_AUTHENTICATE);
        let bearer = format!("{bearer}, resource_metadata=\"{}\"", redact(&url));
        head.set("WWW-Authenticate", headers::value(bearer));
    }
    if !is_browser(&sent.headers) {
        head.add("WWW-Authenticate", HeaderValue::from_static("Basic realm=\"keyward\""));
    }
}
