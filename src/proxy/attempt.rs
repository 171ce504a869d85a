//! One attempt to send a call to one upstream address, up to the head of the final response.
//!
//! A failed attempt returns its `Call` if the call may be retried.

use std::net::SocketAddr;

use http::StatusCode;
use pingora_core::{Error, ErrorSource, ErrorType};
use pingora_http::{RequestHeader, ResponseHeader};

use super::call::{Call, hook_request};
use super::rewrite::{HeadNotes, Rewriter, upgrades_to_websocket};
use crate::downstream::exchange::Exchange;
use crate::downstream::progress::Event;
use crate::guard::range::{self, RequestedRange};
use crate::guard::{self, Withheld};
use crate::message::draft::Draft;
use crate::message::framing::{coding_fault, has_transfer_coding};
use crate::message::refusal::Refusal;
use crate::message::request::{content_length, is_websocket};
use crate::message::{grpc, headers};
use crate::telemetry::OncePerSecond;
use crate::telemetry::metrics::METRICS;
use crate::upstream::client::{describe, is_tls_error};
use crate::upstream::endpoint::{HttpVersion, Offer};
use crate::upstream::http2::{FIRST_WINDOW, SHARED_FAILURE};
use crate::upstream::pool::ConnectionRequest;
use crate::upstream::{Backend, Choice};

/// The most times that a request is resent after a failure. This is enough to get past a few pooled
/// connections that went stale together.
const MAX_REPLAYS: u8 = 4;

/// The size in bytes of the largest request head that is sent on a shared HTTP/2 connection. nginx
/// allows 8 KiB for a header field, and allowed 4 KiB before version 1.19.7.
const MAX_SHARED_HEAD: usize = 4 << 10;

pub struct Attempt {
    pub call: Box<Call>,
    pub choice: Choice,
    /// The range that the client requested. It is set when the upstream request head is built.
    pub requested_range: RequestedRange,
    /// Whether the response was discarded in order to retry with a wider range, a new access token
    /// or a Digest nonce.
    will_retry: bool,
}

/// The circumstances of a failed attempt, which decide whether it can be retried.
#[derive(Clone, Copy)]
pub struct FailureContext {
    /// Whether the attempt used a pooled connection, which the upstream may already have closed.
    pub reused: bool,
    /// Whether all of the body read so far is still buffered, and no final response has begun.
    pub repeatable: bool,
}

/// Whether an HTTP/2 upstream reported that it did not process the request (RFC 9113, section 8.7).
fn was_unprocessed(error: &Error) -> bool {
    error.root_cause().downcast_ref::<h2::Error>().is_some_and(|cause| {
        // The `h2` crate reports a GOAWAY only to the streams above the frame's last stream id,
        // which are the unprocessed streams.
        let is_refusal = matches!(
            cause.reason(),
            Some(h2::Reason::REFUSED_STREAM | h2::Reason::HTTP_1_1_REQUIRED)
        );
        cause.is_remote() && (cause.is_go_away() || is_refusal)
    })
}

/// Returns the HTTP version for a retry, if the error is specific to HTTP/2.
fn downgrade(error: &Error) -> Option<HttpVersion> {
    let cause = error.root_cause().downcast_ref::<h2::Error>()?;
    match cause.reason()? {
        h2::Reason::HTTP_1_1_REQUIRED => Some(HttpVersion::Http1),
        // The `h2` crate received an invalid frame.
        _ if cause.is_library() => Some(HttpVersion::Http1IfOffered),
        _ => None,
    }
}

/// Chooses the HTTP version for the upstream request. `target_needs_escapes` is true if the target
/// has bytes that HTTP/2 can carry only in percent-encoded form.
fn needed_version(sent: &RequestHeader, target_needs_escapes: bool) -> HttpVersion {
    match () {
        () if is_websocket(sent) || has_transfer_coding(&sent.headers) => HttpVersion::Http1,
        () if grpc::is_call(sent) => HttpVersion::Http2,
        // An HTTP/2 client can receive trailers, but only from an HTTP/2 upstream.
        () if sent.version == http::Version::HTTP_2 => HttpVersion::Http2IfOffered,
        // HTTP/1 can carry the raw target, and HTTP/2 is faster only on a shared connection.
        () if target_needs_escapes || needs_own_connection(sent) => HttpVersion::Http1IfOffered,
        () => HttpVersion::Http2IfOffered,
    }
}

/// Whether a request could harm other requests on a shared HTTP/2 connection. An upload that the
/// server leaves unread uses up the connection's flow-control window, and nginx closes the whole
/// connection when a header is too long.
fn needs_own_connection(sent: &RequestHeader) -> bool {
    content_length(sent).is_some_and(|length| length > FIRST_WINDOW as u64)
        || sent.raw_path().len() + headers::size(&sent.headers) > MAX_SHARED_HEAD
}

impl Attempt {
    pub async fn begin(mut call: Box<Call>, exchange: &mut Exchange) -> Result<Self, Refusal> {
        let choice = call.choose().await?;
        exchange.record.upstream = Some(choice.1);
        if let Some(trace) = &mut exchange.record.trace {
            trace.start_attempt(&call.upstream().backends[choice.0].endpoint.origin, choice.1);
        }
        Ok(Self { call, choice, requested_range: RequestedRange::Whole, will_retry: false })
    }

    pub fn backend(&self) -> &'static Backend {
        &self.call.upstream().backends[self.choice.0]
    }

    pub fn address(&self) -> SocketAddr {
        self.choice.1
    }

    /// Describes the upstream connection that the request `sent` needs. `is_reencoded` is true if
    /// Keyward had to percent-encode the target in order to parse it.
    pub fn connection_request(
        &self,
        sent: &RequestHeader,
        is_reencoded: bool,
    ) -> ConnectionRequest<'static> {
        let endpoint = &self.backend().endpoint;
        let version = match self.call.history.downgrade {
            Some(version) => version,
            // A shortcut: only gRPC would use HTTP/2 with this endpoint, and a request from an
            // HTTP/1 client is not gRPC.
            None if sent.version != http::Version::HTTP_2
                && endpoint.offer(HttpVersion::Http2IfOffered) == Offer::Http1 =>
            {
                HttpVersion::Http1
            }
            None => needed_version(sent, is_reencoded || !sent.raw_path_is_utf8()),
        };
        let is_exclusive = endpoint.offer(version) != Offer::Http1 && needs_own_connection(sent);
        ConnectionRequest { endpoint, address: self.address(), version, is_exclusive }
    }

    pub fn rewriter<'a>(&'a self, exchange: &'a Exchange, sent: &'a RequestHeader) -> Rewriter<'a> {
        let Call { permit, plan, auth, history, .. } = &*self.call;
        Rewriter {
            config: &exchange.app.config,
            hooks: exchange.app.hooks,
            peer: &exchange.watch.connection.peer,
            request: hook_request(plan, exchange, sent),
            readings: &plan.readings,
            secrets: &plan.secrets,
            request_id: &exchange.request_id,
            forward: permit.forward(),
            backend: self.backend(),
            template: &permit.forward().templates[self.choice.0],
            auth,
            scanner: self.call.scanner(),
            widening: history.widening,
        }
    }

    /// Completes and signs `out`, the upstream head that the rewriter has drafted from `sent`.
    pub fn complete_head(
        &mut self,
        exchange: &Exchange,
        sent: &RequestHeader,
        out: &mut Draft,
    ) -> Result<(), Refusal> {
        if let Some(trace) = &exchange.record.trace {
            trace.propagate(out, self.call.permit.forward().forwarded);
        }
        let rewriter = self.rewriter(exchange, sent);
        if !rewriter.may_revisit_added_headers() {
            out.write_own_as_lines();
        }
        self.requested_range = rewriter.request(out)?;
        if let Some(signature) = self.call.auth.sign(out, self.call.body_hash)? {
            // Anyone who learns a signature can replay its request for 15 minutes.
            self.call.guard_also([signature]);
        }
        if let Some(digest) = &mut self.call.digest {
            let proof = digest.handshake.sign(out)?;
            self.call.history.may_skip_login = proof.is_none();
            self.call.guard_also(proof);
        }
        Ok(())
    }

    /// Prepares a retry if `response` calls for a wider range or a new login. Returns
    /// whether the request is to be retried.
    pub async fn prepare_retry(
        &mut self,
        response: &ResponseHeader,
        repeatable: bool,
    ) -> Result<bool, Refusal> {
        let needed = range::needs(&self.requested_range, response);
        if repeatable && needed > self.call.history.widening {
            self.call.history.widening = needed;
            self.will_retry = true;
        } else if self.call.digest.is_some() {
            self.will_retry = self.answer_digest(response, repeatable)?;
        } else if repeatable && response.status == StatusCode::UNAUTHORIZED {
            self.will_retry = Box::pin(self.call.replace_token()).await;
        }
        Ok(self.will_retry)
    }

    /// Validates the head of a final or interim response, masks any echo of the credential in it,
    /// and rewrites it for the client.
    pub fn response_head(
        &self,
        exchange: &Exchange,
        sent: &RequestHeader,
        response: &mut ResponseHeader,
    ) -> Result<HeadNotes, Refusal> {
        let upgrades = response.status == StatusCode::SWITCHING_PROTOCOLS;
        let fault = match upgrades && !(is_websocket(sent) && upgrades_to_websocket(response)) {
            true => Some("it switched to a protocol that was not asked for"),
            false => coding_fault(response, sent),
        };
        if let Some(why) = fault {
            self.report(Refusal::UPSTREAM_FAILED.code, why);
            return Err(Refusal::UPSTREAM_FAILED);
        }
        if self.call.scanner().is_some_and(|scanner| guard::mask_head(scanner, response)) {
            self.report_echo("masked", "its header holds the credential");
        }
        exchange.watch.report(Event::Received);
        Ok(self.rewriter(exchange, sent).response(response))
    }

    /// Records a failure to connect, and returns the call. Nothing was sent, so any request may be
    /// retried at the next address.
    pub fn could_not_connect(mut self, error: &Error) -> Box<Call> {
        let failure = match error.etype() {
            ErrorType::ConnectTimedout => Refusal::CONNECT_TIMEOUT,
            ErrorType::ConnectProxyFailure => Refusal::EGRESS,
            _ if is_tls_error(error) => Refusal::UPSTREAM_TLS,
            // A TLS failure at an earlier address is more informative than this failure.
            _ if self.call.history.failure == Refusal::UPSTREAM_TLS => Refusal::UPSTREAM_TLS,
            _ => Refusal::UPSTREAM_UNREACHABLE,
        };
        self.call.history.failure = failure;
        self.report(failure.code, &describe(error));
        self.call.history.failed.push(self.choice);
        self.call.history.unreachable = Some(self.choice);
        self.call
    }

    /// Records a failure after connecting. Returns the call if it is to be retried.
    pub fn fail_after_connect(
        mut self,
        error: &Error,
        context: FailureContext,
    ) -> Option<Box<Call>> {
        if self.will_retry {
            return Some(self.call);
        }
        if *error.esource() != ErrorSource::Upstream {
            return None;
        }
        let downgrade = downgrade(error).filter(|_| self.call.history.downgrade.is_none());
        self.call.history.downgrade = self.call.history.downgrade.or(downgrade);
        // Three decisions follow. The request is retried only if it cannot have had an effect and a
        // retry may succeed. The backend's health is not marked down for a stale connection if the
        // request is retried. The address is excluded from retries if a new connection failed.
        let unprocessed = was_unprocessed(error);
        let stale = context.reused || unprocessed || downgrade.is_some();
        let has_other = self.call.upstream().backends.len() > 1;
        let replay = (self.call.plan.readings.is_safe() && (stale || has_other) || unprocessed)
            && context.repeatable
            && self.call.history.replays < MAX_REPLAYS;
        match (replay && stale, *error.etype() == SHARED_FAILURE) {
            (true, _) => {}
            // One lost connection counts once against the backend, however many calls it carried.
            (false, true) => self.report(Refusal::UPSTREAM_FAILED.code, &describe(error)),
            (false, false) => self.backend_failed(Refusal::UPSTREAM_FAILED, &describe(error)),
        }
        let history = &mut self.call.history;
        // A server that is shutting down leaves many stale connections. So after a repeated
        // failure, the retry goes to another backend if there is one.
        if !stale || has_other && history.replays > 0 {
            history.failed.push(self.choice);
        }
        history.failure = Refusal::UPSTREAM_FAILED;
        history.replays += 1;
        replay.then_some(self.call)
    }

    /// Reports a failure that counts against the backend's health.
    pub fn backend_failed(&self, refusal: Refusal, why: &str) {
        self.report(refusal.code, why);
        self.backend().health.failed(&self.call.upstream().health, false);
    }

    pub fn report(&self, kind: &str, why: &str) {
        self.call.report(self.backend(), kind, why);
    }

    /// Reports that the echo guard withheld a response, and returns the refusal for the client.
    pub fn withhold(&self, why: Withheld) -> Refusal {
        self.report_echo("withheld", &why.to_string());
        match why {
            Withheld::Match | Withheld::Digest => Refusal::ECHO,
            Withheld::Unreadable => Refusal::ECHO_UNREADABLE,
            Withheld::TooLarge => Refusal::ECHO_TOO_LARGE,
            Withheld::Piece => Refusal::ECHO_PIECE,
            Withheld::NoMemory => Refusal::BODY_MEMORY_FULL,
        }
    }

    pub fn report_echo(&self, action: &str, why: &str) {
        static LOG_LIMIT: OncePerSecond = OncePerSecond::new();
        let route = &self.call.permit.route().name;
        METRICS.echoes.with_label_values(&[route, action]).inc();
        self.call.needs_attention("echo", &format!("the echo guard {action} a response, as {why}"));
        if LOG_LIMIT.is_due() {
            log::warn!("route {route}: the echo guard {action} a response: {why}");
        }
    }
}
