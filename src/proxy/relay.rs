//! Passes a final response from the upstream to the client, through the body filters.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode};
use pingora_core::protocols::http::ServerSession;
use pingora_http::ResponseHeader;

use super::attempt::Attempt;
use super::body::BodyFilters;
use super::rewrite::{self, HeadNotes};
use super::verdict::ErrorBody;
use crate::downstream::exchange::Exchange;
use crate::downstream::progress::Event;
use crate::guard::{self, Withheld};
use crate::message::headers::{self, Head, media_type};
use crate::message::part::Chunk;
use crate::message::refusal::Refusal;
use crate::message::{digests, framing};

static AUTHENTICATION_INFO: HeaderName = HeaderName::from_static("authentication-info");

pub struct Relay {
    pub attempt: Attempt,
    filters: BodyFilters,
    /// Set while the body may still show that the upstream refused the credential.
    error_body: Option<Box<ErrorBody>>,
    /// Whether the head has a digest of the body.
    has_digest: bool,
    pub is_event_stream: bool,
    /// Whether the last event was `[DONE]`, with which OpenAI's streams end.
    pub has_seen_done: bool,
}

impl Relay {
    /// Chooses the body filters, records that the backend answered, and completes the response
    /// head.
    pub fn begin(
        mut attempt: Attempt,
        notes: HeadNotes,
        exchange: &mut Exchange,
        session: &mut ServerSession,
        response: &mut ResponseHeader,
    ) -> Result<Box<Self>, Refusal> {
        let error_body = attempt.judge_head(exchange, response, notes.refuses_credential);
        if attempt.call.digest.take().is_some() {
            // This header holds a hash of the password, against which a client could test guesses.
            response.unset(&AUTHENTICATION_INFO);
        }
        let rewriter = attempt.rewriter(exchange, session.req_header());
        let filters = BodyFilters::new(
            &rewriter,
            &attempt.requested_range,
            response,
            &exchange.app.body_memory,
        )
        .map_err(|why| attempt.withhold(why))?;
        exchange.note_upstream_response();
        attempt.backend().health.succeeded();

        if framing::response(response, session.req_header()) {
            exchange.watch.report(Event::CloseDelimited);
        }
        let is_event_stream =
            media_type(&response.headers).eq_ignore_ascii_case(b"text/event-stream");
        if response.status == StatusCode::SWITCHING_PROTOCOLS || is_event_stream {
            exchange.watch.report(Event::Streaming);
        }
        exchange.needs_private = notes.needs_private;
        exchange.keep_upstream_id(response);
        exchange.finish_head(session, response);
        let has_digest = notes.has_digest && response.headers.keys().any(digests::is_digest);
        Ok(Box::new(Self {
            attempt,
            filters,
            error_body,
            has_digest,
            is_event_stream,
            has_seen_done: false,
        }))
    }

    /// Filters `chunk`, and replaces it with the bytes that may be sent now. Returns bytes that
    /// were kept back from earlier chunks, which must be sent before `chunk`.
    pub fn chunk(
        &mut self,
        exchange: &mut Exchange,
        chunk: &mut Chunk,
        last: bool,
    ) -> Result<Vec<u8>, Refusal> {
        if let Some(verdict) = self.error_body.as_mut().and_then(|body| body.push(chunk, last)) {
            self.error_body = None;
            self.attempt.record_verdict(exchange, verdict);
        }
        let had_masked = self.filters.has_masked();
        let released = self.filters.push(chunk, last).map_err(|why| self.attempt.withhold(why))?;
        if self.filters.has_masked() && !had_masked {
            self.attempt.report_echo("masked", "its body holds the credential");
        }
        exchange.record.bytes_out += (released.len() + chunk.len()) as u64;
        if self.is_event_stream
            && let events @ [_, ..] = chunk.trim_ascii_end()
        {
            self.has_seen_done = events.ends_with(b"data: [DONE]");
        }
        if !last {
            exchange.watch.report(Event::Received);
        }
        Ok(released)
    }

    /// Removes the body's digest from the head after the body has been masked. The digest would
    /// fail the client's integrity check, and would let the client test guesses of the secret.
    ///
    /// `unsent` is the head, or `None` if it has already been sent. In that case the rest of the
    /// response is withheld.
    pub fn remove_digest(&mut self, unsent: Option<&mut ResponseHeader>) -> Result<(), Refusal> {
        self.has_digest = false;
        unsent.map(digests::remove).ok_or_else(|| self.attempt.withhold(Withheld::Digest))
    }

    /// Whether the head has a digest that no longer matches the body, because of masking.
    pub fn has_stale_digest(&self) -> bool {
        self.has_digest && self.filters.has_masked()
    }

    /// Filters the trailers and ends the body. Returns the body bytes that the filters had kept
    /// back, which must be sent before the trailers.
    pub fn trailers(
        &mut self,
        exchange: &mut Exchange,
        trailers: &mut HeaderMap,
    ) -> Result<Option<Bytes>, Refusal> {
        self.attempt.judge_trailers(exchange, trailers);
        let call = &self.attempt.call;
        rewrite::trailers(call.permit.forward(), trailers);
        if call.auth.digest.is_some() {
            trailers.remove(&AUTHENTICATION_INFO);
        }
        if call.scanner().is_some_and(|scanner| guard::mask_trailers(scanner, trailers)) {
            self.attempt.report_echo("masked", "its trailers hold the credential");
        }
        let mut rest = Chunk::EMPTY;
        let released = self.chunk(exchange, &mut rest, true)?;
        if self.filters.has_changed_body() {
            headers::remove_where(trailers, digests::is_digest);
        }
        Ok(Some([&released, &rest[..]].concat().into())
            .filter(|released: &Bytes| !released.is_empty()))
    }
}
