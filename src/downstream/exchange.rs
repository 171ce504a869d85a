//! One request as its client sees it, from its head to its line in the log.
//!
//! The line is written when the `Exchange` is dropped, so a request that is cut short has one too.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use http::HeaderValue;
use pingora_core::protocols::http::ServerSession;
use pingora_http::RequestHeader;

use super::progress::{Event, Phase};
use super::record::{RequestEnd, RequestRecord, logged_path};
use super::span;
use super::watch::{WATCH, Watch};
use crate::access::limiter::LimitStatus;
use crate::app::App;
use crate::message::headers::HeaderLookup;
use crate::message::refusal::Refusal;
use crate::message::request::{has_fragment, host};
use crate::meter::Charge;
use crate::meter::ledger::{Counted, Traffic};
use crate::route::cors::Cors;
use crate::route::forwarded;
use crate::route::public::Public;
use crate::store::Tally;

/// nginx's status for a client that left before any response.
const CLIENT_CLOSED: u16 = 499;

pub struct Exchange {
    pub app: &'static App,
    pub watch: Arc<Watch>,
    pub remote_ip: IpAddr,
    pub request_id: HeaderValue,
    /// The policy for every response to this request, a refusal too.
    pub cors: Option<&'static Cors>,
    /// How the grant's limits stand, which every response says too.
    pub limit_statuses: Vec<LimitStatus>,
    /// Whether the final response gets `Cache-Control: private`.
    pub needs_private: bool,
    pub record: RequestRecord,
    counted: Counted,
    started: Instant,
    is_handed_over: bool,
}

impl Exchange {
    /// For the request whose head the present task has just read.
    pub fn new(app: &'static App) -> Self {
        let watch = WATCH.get();
        watch.report(Event::HeadRead);
        let started = watch.progress().since();
        Self {
            app,
            remote_ip: watch.connection.peer.ip,
            watch,
            request_id: HeaderValue::from_static(""),
            cors: None,
            limit_statuses: Vec::new(),
            needs_private: false,
            record: RequestRecord::default(),
            counted: Counted::new(app.gate.ledger.as_ref()),
            started,
            is_handed_over: false,
        }
    }

    /// Learns who is asking.
    pub fn begin(&mut self, head: &RequestHeader, is_logged: bool) {
        let config = &self.app.config;
        self.remote_ip =
            self.watch.connection.peer.client_ip(&head.headers, &config.trusted_proxies);
        self.request_id = forwarded::request_id(
            config.request_id.as_ref().and_then(|name| head.headers.first(&name.key)),
        );
        if let Some(tracing) = config.tracing.as_ref().filter(|_| !self.watch.connection.admin) {
            let mut trace = tracing.begin(&head.method, &head.headers);
            let path = logged_path(config, &head.uri);
            span::describe(&mut trace, head, &path, &self.watch.connection.peer, self.remote_ip);
            trace.note("keyward.request_id", self.request_id.to_str().ok());
            self.record.trace = Some(trace);
        }
        if is_logged && self.app.access_log.is_some() {
            self.record.request_line = Some(Box::new((head.method.clone(), head.uri.clone())));
        }
    }

    /// Refuses a request for what only its connection shows.
    pub fn check_connection(&self, session: &ServerSession) -> Result<(), Refusal> {
        // A request can arrive just as its connection is evicted.
        if self.watch.connection.over_limit || self.watch.progress().aborted().is_some() {
            return Err(Refusal::OVERLOADED);
        }
        match session.as_http1().is_some_and(|http1| has_fragment(&http1.get_headers_raw_bytes())) {
            true => Err(Refusal::MALFORMED),
            false => Ok(()),
        }
    }

    pub fn public<'a>(&self, head: &'a RequestHeader) -> Public<'a> {
        self.app.config.public(host(head), self.watch.connection.peer.tls)
    }

    /// Why the request has failed, if it has.
    pub fn refusal(&self) -> Option<Refusal> {
        self.watch.progress().aborted().or(self.record.refusal)
    }

    /// Notes for the log that the upstream's final response has begun.
    pub fn note_answer(&mut self) {
        self.record.upstream_answered = self.record.request_line.as_ref().map(|_| Instant::now());
    }

    pub fn charge(&mut self, charge: Option<Charge>) {
        let Some(Charge { units, spend, is_estimate }) = charge else { return };
        self.record.charge = charge;
        self.count(Tally {
            units,
            spend: spend.unwrap_or_default(),
            estimated: is_estimate.into(),
            ..<_>::default()
        });
    }

    /// The same request, for work that goes on after its connection. That writes the log's line.
    pub fn hand_over(&mut self) -> Self {
        self.count(Tally::default());
        self.record.refusal = self.refusal();
        self.is_handed_over = true;
        Self {
            watch: Watch::new(self.watch.connection.clone(), Phase::Local),
            request_id: self.request_id.clone(),
            limit_statuses: Vec::new(),
            record: std::mem::take(&mut self.record),
            is_handed_over: false,
            ..*self
        }
    }

    /// Keeps the usage of a long request from waiting for its end.
    pub fn count_if_due(&mut self) {
        if self.app.gate.ledger.as_ref().is_some_and(|ledger| self.counted.is_due(ledger)) {
            self.count(Tally::default());
        }
    }

    /// Adds `tally` to the ledger, with the call and the bytes that are not yet there.
    fn count(&mut self, tally: Tally) {
        let RequestRecord { route, grant, is_admitted, bytes_in, bytes_out, .. } = &self.record;
        let (Some(ledger), Some(route), Some(grant)) = (&self.app.gate.ledger, route, grant) else {
            return;
        };
        let total = match is_admitted {
            true => Traffic { calls: 1, bytes_in: *bytes_in, bytes_out: *bytes_out },
            false => Traffic::default(),
        };
        let tally = self.counted.catch_up(total, tally);
        ledger.add(self.watch.connection.thread, &grant.id, route.id, &tally);
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if self.is_handed_over {
            return;
        }
        let refusal = self.refusal();
        let status =
            self.record.status.or(refusal.map(|refusal| refusal.status)).unwrap_or(CLIENT_CLOSED);
        let is_admitted = self.record.is_admitted;
        self.count(Tally {
            refused: (!is_admitted && refusal.is_some()).into(),
            errors: (is_admitted && (status >= 500 || refusal.is_some())).into(),
            ..Tally::default()
        });
        if let Some((trace, tracing)) =
            self.record.trace.take().zip(self.app.config.tracing.as_ref())
        {
            let RequestRecord { route, grant, note, .. } = &self.record;
            span::Ending { route: *route, grant: grant.as_deref(), status, refusal, note: *note }
                .export(*trace, tracing);
        }
        let Self { app, watch, request_id, remote_ip, started, .. } = &*self;
        let end =
            RequestEnd { request_id, remote_ip: *remote_ip, started: *started, status, refusal };
        self.record.publish(app, &watch.connection, &end);
    }
}
