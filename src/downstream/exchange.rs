//! The client-facing state of one request, from reading its head to writing its access log line.
//!
//! The line is written when the `Exchange` is dropped, so a cancelled request is logged too.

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
use crate::meter::call::{Metering, Settlement};
use crate::meter::ledger::{Counted, Traffic};
use crate::route::cors::Cors;
use crate::route::forwarded;
use crate::route::public::PublicUrls;
use crate::store::Tally;

/// The status that is logged, as in nginx, if the client disconnects before any response.
const CLIENT_CLOSED: u16 = 499;

pub struct Exchange {
    pub app: &'static App,
    pub watch: Arc<Watch>,
    pub remote_ip: IpAddr,
    pub request_id: HeaderValue,
    /// The CORS policy for every response to this request, including a refusal.
    pub cors: Option<&'static Cors>,
    /// The current state of the grant's limits, which each response reports in its headers.
    pub limit_statuses: Vec<LimitStatus>,
    /// Whether the final response gets `Cache-Control: private`.
    pub needs_private: bool,
    pub record: RequestRecord,
    /// How much of this request's traffic has already been added to the ledger, which collects
    /// usage in memory before it is written to the store.
    counted: Counted,
    started: Instant,
    /// Whether `hand_over` has made another `Exchange` responsible for logging the request.
    is_handed_over: bool,
}

impl Exchange {
    /// Creates the exchange for the request whose head the current task has just read.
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

    /// Determines the client's address and the request id, and starts the trace. The request gets
    /// an access log line only if `is_logged` is true.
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

    /// Refuses a request if its connection is over the connection limit, or has been evicted to
    /// make room for another. Also refuses an HTTP/1 request whose target has a `#fragment`, which
    /// is visible only in the unparsed head.
    pub fn check_connection(&self, session: &ServerSession) -> Result<(), Refusal> {
        // A request can arrive just as its connection is evicted to make room for a new connection.
        if self.watch.connection.over_limit || self.watch.progress().aborted().is_some() {
            return Err(Refusal::OVERLOADED);
        }
        match session.as_http1().is_some_and(|http1| has_fragment(&http1.get_headers_raw_bytes())) {
            true => Err(Refusal::MALFORMED),
            false => Ok(()),
        }
    }

    pub fn public<'a>(&self, head: &'a RequestHeader) -> PublicUrls<'a> {
        self.app.config.public(host(head), self.watch.connection.peer.tls)
    }

    /// Returns the reason why the request has failed, if it has.
    pub fn refusal(&self) -> Option<Refusal> {
        self.watch.progress().aborted().or(self.record.refusal)
    }

    /// Records for the access log when the upstream's final response began.
    pub fn note_upstream_response(&mut self) {
        self.record.upstream_answered = self.record.request_line.as_ref().map(|_| Instant::now());
    }

    /// Ends the metering of the call, unless it has already ended.
    pub fn settle(&mut self, metering: &mut Metering) {
        let gate = &self.app.gate;
        match (metering.settle(), self.record.route, &self.record.grant) {
            (Some(Settlement::Charged(charge)), ..) => self.charge(charge),
            (Some(Settlement::JobAccepted(job, reservation)), Some(route), Some(grant)) => {
                gate.start_job(*job, reservation, &grant.id, &route.name);
            }
            (Some(Settlement::JobFinished(job)), Some(route), _) => {
                gate.finish_job(job, &route.name)
            }
            _ => {}
        }
    }

    /// Records the call's cost for the access log, and adds it to the usage ledger.
    pub fn charge(&mut self, charge: Charge) {
        // A WebSocket is charged once for each turn, but it is one call.
        let earlier = self.record.charge.replace(charge);
        let mut tally = charge.tally();
        if let Some(earlier) = earlier {
            let units = earlier.units.saturating_add(charge.units);
            self.record.charge =
                Some(Charge { units, spend: earlier.spend.and(charge.spend), ..charge });
            tally.unpriced &= u64::from(!earlier.is_unpriced());
        }
        self.count(tally);
    }

    /// Moves the request's record into a new `Exchange`, for work that continues after the client
    /// has gone, such as reading the rest of a response to learn its cost. Only the new `Exchange`
    /// writes the access log line.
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

    /// Adds the request's traffic so far to the usage counts, if the next periodic update is due.
    /// Usage reports therefore include a long request before it ends.
    pub fn count_if_due(&mut self) {
        if self.app.gate.ledger.as_ref().is_some_and(|ledger| self.counted.is_due(ledger)) {
            self.count(Tally::default());
        }
    }

    /// Adds `tally` to the usage counts of the request's grant and route, together with any of the
    /// request's traffic that has not been counted yet.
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
            span::SpanEnd { route: *route, grant: grant.as_deref(), status, refusal, note: *note }
                .export(*trace, tracing);
        }
        let Self { app, watch, request_id, remote_ip, started, .. } = &*self;
        let end =
            RequestEnd { request_id, remote_ip: *remote_ip, started: *started, status, refusal };
        self.record.publish(app, &watch.connection, &end);
    }
}
