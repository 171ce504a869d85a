//! A permitted request on its way: the attempts at its upstreams, and when another may be made.

use std::time::Instant;

use pingora::{Error, ErrorSource, ErrorType};
use pingora_core::upstreams::peer::HttpPeer;
use pingora_http::RequestHeader;

use super::body::BodyFilters;
use super::decision::Plan;
use crate::access::Permit;
use crate::message::request::is_websocket;
use crate::refusal::Refusal;
use crate::telemetry::OncePerSecond;
use crate::telemetry::metrics::METRICS;
use crate::upstream::call::{describe, is_tls_error};
use crate::upstream::credential::AuthRef;
use crate::upstream::echo::range::Asked;
use crate::upstream::{Backend, Choice, Upstream};

/// Enough to get past a few pooled connections that went stale together.
const MAX_REPLAYS: u8 = 4;

pub struct Relay {
    pub permit: Permit<'static>,
    pub plan: Plan<'static>,
    pub auth: AuthRef<'static>,
    pub choice: Option<Choice>,
    pub answered_at: Option<Instant>,
    pub asked: Asked,
    pub range_to_the_end: bool,
    /// Set when a response is passed over, so that the request is sent again.
    pub asks_again: bool,
    pub filters: BodyFilters,
    failed: Vec<Choice>,
    /// Why the last attempt failed.
    failure: Refusal,
    /// Whether that attempt could not connect, which the next one learns from.
    unreachable: bool,
    replays: u8,
}

/// Whether an HTTP/2 upstream has said that it did not act on the request (RFC 9113, section 8.7).
fn was_turned_away(error: &Error) -> bool {
    error.root_cause().downcast_ref::<h2::Error>().is_some_and(|cause| {
        cause.is_remote()
            && match cause.reason() {
                Some(h2::Reason::NO_ERROR) => cause.is_go_away(),
                reason => matches!(
                    reason,
                    Some(h2::Reason::REFUSED_STREAM | h2::Reason::HTTP_1_1_REQUIRED)
                ),
            }
    })
}

impl Relay {
    pub fn new(permit: Permit<'static>, plan: Plan<'static>, auth: AuthRef<'static>) -> Box<Self> {
        Box::new(Self {
            permit,
            plan,
            auth,
            choice: None,
            answered_at: None,
            asked: Asked::Whole,
            range_to_the_end: false,
            asks_again: false,
            filters: BodyFilters::default(),
            failed: Vec::new(),
            failure: Refusal::UPSTREAM_FAILED,
            unreachable: false,
            replays: 0,
        })
    }

    fn upstream(&self) -> &'static Upstream {
        &self.permit.forward().upstream
    }

    pub fn backend(&self) -> &'static Backend {
        &self.upstream().backends[self.choice.map_or(0, |(index, _)| index)]
    }

    pub async fn next_peer(&mut self, head: &RequestHeader) -> Result<HttpPeer, Refusal> {
        if let Some(choice) = self.choice.filter(|_| std::mem::take(&mut self.unreachable)) {
            Box::pin(self.learn_unreachable(choice)).await;
        }
        let chosen = self
            .upstream()
            .choose(&self.failed)
            .await
            .inspect_err(|refusal| self.report(refusal.code, "no address"))?;
        let (_, address) = *self.choice.insert(chosen.ok_or(self.failure)?);
        // Pingora would chunk an HTTP/2 response even for a client too old to read chunks.
        let needs_http1 = is_websocket(head) || head.version == http::Version::HTTP_10;
        Ok(self.backend().endpoint.peer(address, needs_http1))
    }

    async fn learn_unreachable(&self, (index, address): Choice) {
        let backend = self.backend();
        backend.endpoint.address_failed(address).await;
        if !matches!(
            backend.endpoint.address(|other| self.failed.contains(&(index, other))).await,
            Ok(Some(_))
        ) {
            backend.health.failed(&self.upstream().health, true);
        }
    }

    /// Counts and logs a failed attempt.
    pub fn report(&self, kind: &str, why: &str) {
        static LOG_LIMIT: OncePerSecond = OncePerSecond::new();
        let route = &self.permit.route().name;
        METRICS.upstream_errors.with_label_values(&[route, kind]).inc();
        if LOG_LIMIT.is_due() {
            log::warn!("route {route}: {kind}: {}: {why}", self.backend().endpoint.origin);
        }
    }

    /// Nothing was sent, so any request may try the next address.
    pub fn could_not_connect(&mut self, error: &Error) {
        self.failure = match error.etype() {
            ErrorType::ConnectTimedout | ErrorType::TLSHandshakeTimedout => {
                Refusal::CONNECT_TIMEOUT
            }
            _ if is_tls_error(error) => Refusal::UPSTREAM_TLS,
            // A certificate that failed at one address says more than a refusal at the next.
            _ if self.failure == Refusal::UPSTREAM_TLS => Refusal::UPSTREAM_TLS,
            _ => Refusal::UPSTREAM_UNREACHABLE,
        };
        // A pooled HTTP/2 connection that has just been closed says nothing about its address.
        if *error.etype() == ErrorType::H2Error && self.replays < MAX_REPLAYS {
            self.replays += 1;
            return;
        }
        self.report(self.failure.code, &describe(error));
        self.failed.extend(self.choice);
        self.unreachable = true;
    }

    /// Notes an attempt that failed after connecting. Returns whether to make another.
    pub fn broke_off(&mut self, error: &Error, attempt: Attempt) -> bool {
        if *error.esource() != ErrorSource::Upstream {
            return false;
        }
        let turned_away = was_turned_away(error);
        let stale = attempt.reused || turned_away;
        let has_other = self.upstream().backends.len() > 1;
        let replay = (attempt.harmless && (stale || has_other) || turned_away)
            && attempt.repeatable
            && self.answered_at.is_none()
            && self.replays < MAX_REPLAYS;
        if !(replay && stale) {
            self.report(Refusal::UPSTREAM_FAILED.code, &describe(error));
            self.backend().health.failed(&self.upstream().health, false);
        }
        // A server that is going down has many stale connections. The last try goes elsewhere.
        if !stale || has_other && self.replays > 0 {
            self.failed.extend(self.choice);
        }
        self.failure = Refusal::UPSTREAM_FAILED;
        self.replays += 1;
        replay
    }

    pub fn timed_out(&self) {
        self.report(Refusal::UPSTREAM_TIMEOUT.code, "it was silent for too long");
        self.backend().health.failed(&self.upstream().health, false);
    }
}

#[derive(Clone, Copy)]
pub struct Attempt {
    /// Whether it went over a pooled connection, which the upstream may have closed meanwhile.
    pub reused: bool,
    /// Whether the method is safe, so that sending it twice has no effect.
    pub harmless: bool,
    /// Whether the whole body so far is still at hand.
    pub repeatable: bool,
}
