//! One try at sending a call to one address, up to the head of its final response.
//!
//! A failed attempt gives its `Call` back, with whether another may be made.

use std::net::SocketAddr;

use http::StatusCode;
use pingora_core::{Error, ErrorSource, ErrorType};
use pingora_http::{RequestHeader, ResponseHeader};

use super::call::{Call, hook_request};
use super::rewrite::{HeadNotes, Rewriter, upgrades_to_websocket};
use crate::credential::AuthRef;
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

/// Enough to get past a few pooled connections that went stale together.
const MAX_REPLAYS: u8 = 4;

/// In bytes. nginx allows 8 KiB for a field, and allowed 4 KiB before version 1.19.7.
const LONGEST_SHARED_HEAD: usize = 4 << 10;

pub struct Attempt {
    pub call: Box<Call>,
    choice: Choice,
    /// The range that the client asked for, once the request's head has been made.
    pub asked: RequestedRange,
    /// Whether the response was passed over, so that the request is sent again in another form.
    asks_again: bool,
}

/// How an attempt stood when it broke off.
#[derive(Clone, Copy)]
pub struct Breakage {
    /// Whether it went over a pooled connection, which the upstream may have closed meanwhile.
    pub reused: bool,
    /// Whether the whole body so far is still at hand, and the client has had no response.
    pub repeatable: bool,
}

/// Whether an HTTP/2 upstream has said that it did not act on the request (RFC 9113, section 8.7).
fn was_turned_away(error: &Error) -> bool {
    error.root_cause().downcast_ref::<h2::Error>().is_some_and(|cause| {
        // The `h2` crate gives a GOAWAY only to the streams above its last stream id.
        let is_refusal = matches!(
            cause.reason(),
            Some(h2::Reason::REFUSED_STREAM | h2::Reason::HTTP_1_1_REQUIRED)
        );
        cause.is_remote() && (cause.is_go_away() || is_refusal)
    })
}

/// The version in which to try a request again, if the error is HTTP/2's own.
fn downgrade(error: &Error) -> Option<HttpVersion> {
    let cause = error.root_cause().downcast_ref::<h2::Error>()?;
    match cause.reason()? {
        h2::Reason::HTTP_1_1_REQUIRED => Some(HttpVersion::Http1),
        // The `h2` crate has found a bad frame.
        _ if cause.is_library() => Some(HttpVersion::Http1IfOffered),
        _ => None,
    }
}

/// `has_odd_target` says that the target holds bytes which HTTP/2 can carry only as escapes.
fn needed_version(sent: &RequestHeader, has_odd_target: bool) -> HttpVersion {
    match () {
        () if is_websocket(sent) || has_transfer_coding(&sent.headers) => HttpVersion::Http1,
        () if grpc::is_call(sent) => HttpVersion::Http2,
        // Trailers reach only such a client, and only from HTTP/2.
        () if sent.version == http::Version::HTTP_2 => HttpVersion::Http2IfOffered,
        // HTTP/2 is faster only on a connection that is shared.
        () if has_odd_target || must_travel_alone(sent) => HttpVersion::Http1IfOffered,
        () => HttpVersion::Http2IfOffered,
    }
}

/// Whether a request could harm others on an HTTP/2 connection. An upload that the server leaves
/// unread uses up the connection's window, and nginx closes the connection over a long header.
fn must_travel_alone(sent: &RequestHeader) -> bool {
    content_length(sent).is_some_and(|length| length > FIRST_WINDOW as u64)
        || sent.raw_path().len() + headers::size(&sent.headers) > LONGEST_SHARED_HEAD
}

impl Attempt {
    pub async fn begin(mut call: Box<Call>, exchange: &mut Exchange) -> Result<Self, Refusal> {
        let choice = call.choose().await?;
        exchange.record.upstream = Some(choice.1);
        if let Some(trace) = &mut exchange.record.trace {
            trace.attempt_begins(&call.upstream().backends[choice.0].endpoint.origin, choice.1);
        }
        Ok(Self { call, choice, asked: RequestedRange::Whole, asks_again: false })
    }

    pub fn backend(&self) -> &'static Backend {
        &self.call.upstream().backends[self.choice.0]
    }

    pub fn address(&self) -> SocketAddr {
        self.choice.1
    }

    /// The connection on which to send what the client has `sent`. `is_respelt` says that its target
    /// was encoded before it was parsed.
    pub fn wanted(&self, sent: &RequestHeader, is_respelt: bool) -> ConnectionRequest<'static> {
        let endpoint = &self.backend().endpoint;
        let version = match self.call.history.downgrade {
            Some(version) => version,
            // Only gRPC could still choose HTTP/2, and this is no gRPC call.
            None if sent.version != http::Version::HTTP_2
                && endpoint.offer(HttpVersion::Http2IfOffered) == Offer::Http1 =>
            {
                HttpVersion::Http1
            }
            None => needed_version(sent, is_respelt || !sent.raw_path_is_utf8()),
        };
        let is_alone = endpoint.offer(version) != Offer::Http1 && must_travel_alone(sent);
        ConnectionRequest { endpoint, address: self.address(), version, is_alone }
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
            widening: history.widening,
        }
    }

    /// Completes and signs `out`, which the rewriter has drafted from what was `sent`.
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
        if !rewriter.revisits_own_fields() {
            out.write_own_as_lines();
        }
        self.asked = rewriter.request(out)?;
        if let Some(signature) = self.call.auth.sign(out, self.call.body_hash)? {
            self.call.auth = AuthRef::Shared(self.call.auth.with_signature(signature).into());
        }
        Ok(())
    }

    /// Prepares to send the request again in another form, if `response` calls for that. Returns
    /// whether it does.
    pub async fn prepares_retry(&mut self, response: &ResponseHeader, repeatable: bool) -> bool {
        let needed = range::needs(&self.asked, response);
        if repeatable && needed > self.call.history.widening {
            self.call.history.widening = needed;
            self.asks_again = true;
        } else if repeatable && response.status == StatusCode::UNAUTHORIZED {
            self.asks_again = Box::pin(self.call.replace_token()).await;
        }
        self.asks_again
    }

    /// Edits the head of a response, an interim one too.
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
        if self
            .call
            .auth
            .scanner
            .as_ref()
            .is_some_and(|scanner| guard::mask_head(scanner, response))
        {
            self.report_echo("masked", "its header holds the credential");
        }
        exchange.watch.report(Event::Received);
        Ok(self.rewriter(exchange, sent).response(response))
    }

    /// Nothing was sent, so any request may try the next address.
    pub fn could_not_connect(mut self, error: &Error) -> Box<Call> {
        let failure = match error.etype() {
            ErrorType::ConnectTimedout => Refusal::CONNECT_TIMEOUT,
            ErrorType::ConnectProxyFailure => Refusal::EGRESS,
            _ if is_tls_error(error) => Refusal::UPSTREAM_TLS,
            // A certificate that failed at one address says more than a refusal at the next.
            _ if self.call.history.failure == Refusal::UPSTREAM_TLS => Refusal::UPSTREAM_TLS,
            _ => Refusal::UPSTREAM_UNREACHABLE,
        };
        self.call.history.failure = failure;
        self.report(failure.code, &describe(error));
        self.call.history.failed.push(self.choice);
        self.call.history.unreachable = Some(self.choice);
        self.call
    }

    /// Notes a failure after connecting. Returns the call, if another attempt is to be made.
    pub fn broke_off(mut self, error: &Error, breakage: Breakage) -> Option<Box<Call>> {
        if self.asks_again {
            return Some(self.call);
        }
        if *error.esource() != ErrorSource::Upstream {
            return None;
        }
        let downgrade = downgrade(error).filter(|_| self.call.history.downgrade.is_none());
        self.call.history.downgrade = self.call.history.downgrade.or(downgrade);
        // Three things follow. Replay: only what cannot have had an effect, and may fare better.
        // Health: a stale pooled connection is not the backend's fault, if the replay hides it.
        // Exclusion: a fresh connection that failed rules its address out.
        let turned_away = was_turned_away(error);
        let stale = breakage.reused || turned_away || downgrade.is_some();
        let has_other = self.call.upstream().backends.len() > 1;
        let replay = (self.call.plan.readings.is_safe() && (stale || has_other) || turned_away)
            && breakage.repeatable
            && self.call.history.replays < MAX_REPLAYS;
        match (replay && stale, *error.etype() == SHARED_FAILURE) {
            (true, _) => {}
            // One lost connection counts once against the backend, however many calls it carried.
            (false, true) => self.report(Refusal::UPSTREAM_FAILED.code, &describe(error)),
            (false, false) => self.backend_failed(Refusal::UPSTREAM_FAILED, &describe(error)),
        }
        let history = &mut self.call.history;
        // A server that is going down has many stale connections. The last try goes elsewhere.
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

    pub fn withhold(&self, why: Withheld) -> Refusal {
        self.report_echo("withheld", &why.to_string());
        match why {
            Withheld::Match | Withheld::Digest => Refusal::ECHO,
            Withheld::Unreadable => Refusal::ECHO_UNREADABLE,
            Withheld::TooLarge => Refusal::ECHO_TOO_LARGE,
            Withheld::Piece => Refusal::ECHO_PIECE,
            Withheld::NoRoom => Refusal::NO_ROOM,
        }
    }

    pub fn report_echo(&self, action: &str, why: &str) {
        static LOG_LIMIT: OncePerSecond = OncePerSecond::new();
        let route = &self.call.permit.route().name;
        METRICS.echoes.with_label_values(&[route, action]).inc();
        self.call.needs_attention("echo", &format!("the echo guard {action} a response, as {why}"));
        if LOG_LIMIT.is_due() {
            log::warn!("route {route}: the echo guard {action} a reply: {why}");
        }
    }
}
