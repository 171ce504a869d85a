//! Records OpenTelemetry traces: one span for each request, and one for each attempt to send it
//! upstream.
//!
//! A span never contains a query or the upstream's path, because either may hold a secret. The only
//! headers that it quotes are `Host` and the request id.

pub mod context;
mod export;

use std::net::SocketAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use http::{HeaderMap, Method};
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value};
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{Span, SpanFlags, Status};

use self::context::TraceContext;
pub use self::export::Exporter;
use crate::message::headers::Head;
use crate::message::origin::Origin;
use crate::secret::redact;

/// The maximum length of a text attribute, in bytes. Longer text is truncated.
const LONGEST_TEXT: usize = 1024;

pub struct Tracing {
    /// The fraction of new traces that are sampled, from 0 to 1. A trace that a client started
    /// keeps the client's sampling decision.
    pub sample: f64,
    /// The methods that may name a span. Any other method is recorded as `_OTHER`.
    pub known_methods: Vec<String>,
    pub exporter: Exporter,
}

/// The spans that one request adds to a trace.
pub struct Trace {
    /// The context of the span that was started last.
    context: TraceContext,
    /// Whether the request continues a trace that the client started.
    has_parent: bool,
    method: Method,
    is_known_method: bool,
    /// The request's span, followed by one span for each attempt. It is empty if the trace is not
    /// sampled.
    spans: Vec<Span>,
}

/// Returns the current time in nanoseconds since the Unix epoch.
fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64
}

fn attribute(key: &str, value: any_value::Value) -> KeyValue {
    KeyValue { key: key.into(), value: Some(AnyValue { value: Some(value) }), ..<_>::default() }
}

/// Builds a text attribute, with Keyward's secrets redacted and the length limited.
fn text(key: &str, text: &str) -> KeyValue {
    let text = redact(text);
    attribute(
        key,
        any_value::Value::StringValue(text[..text.floor_char_boundary(LONGEST_TEXT)].into()),
    )
}

fn number(key: &str, number: u16) -> KeyValue {
    attribute(key, any_value::Value::IntValue(number.into()))
}

/// Gives `span` an error status, unless it already has a status.
fn mark_failed(span: &mut Span, kind: &str) {
    if span.status.is_none() {
        span.attributes.push(text("error.type", kind));
        span.status = Some(Status { code: StatusCode::Error.into(), message: String::new() });
    }
}

impl Tracing {
    /// Starts a request's span. It continues the client's trace if there is a valid `traceparent`.
    pub fn begin(&self, method: &Method, request_headers: &HeaderMap) -> Box<Trace> {
        let parent = TraceContext::from_headers(request_headers);
        let mut trace = Box::new(Trace {
            context: parent.unwrap_or_else(|| TraceContext::new(fastrand::f64() < self.sample)),
            has_parent: parent.is_some(),
            method: method.clone(),
            is_known_method: self.known_methods.iter().any(|known| method.as_str() == known),
            spans: Vec::new(),
        });
        trace.start_span(
            SpanKind::Server,
            parent.map(|parent| parent.span.into()).unwrap_or_default(),
        );
        trace
    }
}

impl Trace {
    fn start_span(&mut self, kind: SpanKind, parent_span_id: Vec<u8>) {
        self.context = self.context.child();
        if self.context.is_sampled {
            let method = self.method.as_str();
            let (name, attributes) = match self.is_known_method {
                true => (method, vec![text("http.request.method", method)]),
                false => (
                    "HTTP",
                    vec![
                        text("http.request.method", "_OTHER"),
                        text("http.request.method_original", method),
                    ],
                ),
            };
            let mut flags =
                u32::from(self.context.flags()) | SpanFlags::ContextHasIsRemoteMask as u32;
            if kind == SpanKind::Server && self.has_parent {
                flags |= SpanFlags::ContextIsRemoteMask as u32;
            }
            self.spans.push(Span {
                flags,
                trace_id: self.context.trace.into(),
                span_id: self.context.span.into(),
                parent_span_id,
                name: name.into(),
                kind: kind.into(),
                start_time_unix_nano: now(),
                attributes,
                ..Span::default()
            });
        }
    }

    /// Returns the span of the latest attempt, unless that attempt has ended.
    fn open_attempt(&mut self) -> Option<&mut Span> {
        self.spans.iter_mut().skip(1).last().filter(|span| span.end_time_unix_nano == 0)
    }

    pub fn start_attempt(&mut self, origin: &Origin, address: SocketAddr) {
        let earlier_attempts = self.spans.len().saturating_sub(1) as u16;
        self.start_span(
            SpanKind::Client,
            self.spans.first().map(|server_span| server_span.span_id.clone()).unwrap_or_default(),
        );
        let Some(span) = self.open_attempt() else { return };
        span.attributes.extend([
            text("server.address", origin.host.to_string().trim_matches(['[', ']'])),
            number("server.port", origin.port),
            text("url.full", &origin.to_string()),
            text("network.peer.address", &address.ip().to_string()),
            number("network.peer.port", address.port()),
        ]);
        span.attributes.extend(
            (earlier_attempts > 0).then(|| number("http.request.resend_count", earlier_attempts)),
        );
    }

    /// Replaces the client's `traceparent` in the upstream request `out` with the attempt's
    /// context. If the route has `forwarded: false`, both trace headers are removed instead.
    pub fn propagate(&self, out: &mut impl Head, forwarded: bool) {
        out.unset(&context::TRACEPARENT);
        if !forwarded || !self.has_parent {
            out.unset(&context::TRACESTATE);
        }
        if forwarded {
            out.set("traceparent", self.context.header());
        }
    }

    pub fn record_attempt_status(&mut self, status: u16) {
        let Some(span) = self.open_attempt() else { return };
        span.attributes.push(number("http.response.status_code", status));
        if status >= 400 {
            mark_failed(span, &status.to_string());
        }
    }

    /// Ends the span of the open attempt. `kind` is the error code, or `None` if the upstream was
    /// not at fault.
    pub fn end_attempt(&mut self, kind: Option<&str>) {
        let Some(span) = self.open_attempt() else { return };
        kind.inspect(|kind| mark_failed(span, kind));
        span.end_time_unix_nano = now();
    }

    pub fn is_sampled(&self) -> bool {
        self.context.is_sampled
    }

    /// Adds a text attribute to the request's span, unless `value` is `None`.
    pub fn note(&mut self, key: &str, value: Option<&str>) {
        if let Some((span, value)) = self.spans.first_mut().zip(value) {
            span.attributes.push(text(key, value));
        }
    }

    /// Ends the open spans and returns all spans for export. `failure` is the error code if the
    /// request failed through no fault of the client.
    pub fn finish(mut self, route: Option<&str>, status: u16, failure: Option<&str>) -> Vec<Span> {
        self.end_attempt(failure);
        self.note("http.route", route);
        if let Some(span) = self.spans.first_mut() {
            span.name.extend(route.into_iter().flat_map(|route| [" ", route]));
            span.attributes.push(number("http.response.status_code", status));
            if status >= 500 || failure.is_some() {
                mark_failed(span, failure.unwrap_or(&status.to_string()));
            }
            span.end_time_unix_nano = now();
        }
        self.spans
    }
}
