//! One request as its client sees it, from its head to its line in the log.
//!
//! The line is written when the `Exchange` is dropped, so a request that is cut short has one too.

use std::borrow::Cow;
use std::future::poll_fn;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use http::{HeaderName, HeaderValue, Method, Uri, Version, header};
use pingora_core::protocols::http::ServerSession;
use pingora_http::{RequestHeader, ResponseHeader};
use tokio::time::timeout;

use super::progress::{Event, Phase};
use super::respond::{self, Recipient};
use super::span;
use super::watch::{WATCH, Watch};
use crate::access::limiter::LimitStatus;
use crate::access::mirror::LiveGrant;
use crate::access::presented::KEY_HEADERS;
use crate::access::rate_limit_fields;
use crate::app::App;
use crate::message::grpc;
use crate::message::headers::{Head, HeaderLookup};
use crate::message::part::Part;
use crate::message::refusal::Refusal;
use crate::message::request::{content_length, has_fragment, host};
use crate::message::response::Response;
use crate::message::target::below;
use crate::meter::Charge;
use crate::meter::ledger::{Counted, Traffic};
use crate::route::caching::{CACHE_CONTROL, PRIVATE};
use crate::route::cors::Cors;
use crate::route::public::Public;
use crate::route::{Route, forwarded};
use crate::secret::redact;
use crate::store::Tally;
use crate::telemetry::access_log::Line;
use crate::trace::Trace;

/// nginx's status for a client that left before any response.
const CLIENT_CLOSED: u16 = 499;

static UPSTREAM_IDS: [HeaderName; 6] = [
    HeaderName::from_static("x-request-id"),
    HeaderName::from_static("request-id"),
    HeaderName::from_static("x-amz-request-id"),
    HeaderName::from_static("x-amzn-requestid"),
    HeaderName::from_static("x-ms-request-id"),
    HeaderName::from_static("x-github-request-id"),
];

/// What the log and the metrics will say of a request, filled in as it becomes known.
#[derive(Default)]
pub struct RequestRecord {
    pub route: Option<&'static Route>,
    pub grant: Option<Arc<LiveGrant>>,
    pub refusal: Option<Refusal>,
    /// What went wrong that is no refusal of Keyward's.
    pub note: Option<&'static str>,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub upstream: Option<SocketAddr>,
    upstream_answered: Option<Instant>,
    upstream_request_id: Option<Box<str>>,
    pub is_admitted: bool,
    pub trace: Option<Box<Trace>>,
    charge: Option<Charge>,
    status: Option<u16>,
    /// `None` if the request is not to be logged.
    request_line: Option<Box<(Method, Uri)>>,
}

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
            let path = self.logged_path(&head.uri);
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

    /// Reads a whole body, for a request that Keyward answers itself.
    pub async fn read_body(
        &self,
        session: &mut ServerSession,
        limit: usize,
        within: Duration,
    ) -> Result<Vec<u8>, Refusal> {
        if content_length(session.req_header()).is_some_and(|length| length > limit as u64) {
            return Err(Refusal::BODY_TOO_LARGE);
        }
        let mut body = Vec::new();
        match self.read_past(session, &mut body, limit, within).await? {
            true => Ok(body),
            false => Err(Refusal::BODY_TOO_LARGE),
        }
    }

    /// Reads on until `body` is longer than `limit`. Returns whether it has ended before that.
    pub async fn read_past(
        &self,
        session: &mut ServerSession,
        body: &mut Vec<u8>,
        limit: usize,
        within: Duration,
    ) -> Result<bool, Refusal> {
        let read = async {
            if body.is_empty() && waits_to_continue(session) {
                send_continue(session).await.map_err(|_| Refusal::MALFORMED)?;
            }
            while body.len() <= limit {
                let chunk =
                    timeout(self.app.config.limits.stall, session.read_request_body()).await;
                match chunk.map_err(|_| Refusal::CLIENT_TIMEOUT)?.map_err(|_| Refusal::MALFORMED)? {
                    Some(chunk) => body.extend_from_slice(&chunk),
                    None => return Ok(true),
                }
            }
            Ok(false)
        };
        self.watch.report(Event::UploadStarted);
        let has_ended = timeout(within, read).await;
        self.watch.report(Event::UploadEnded);
        has_ended.unwrap_or(Err(Refusal::CLIENT_TIMEOUT))
    }

    /// Notes for the log that the upstream's final response has begun.
    pub fn note_answer(&mut self) {
        self.record.upstream_answered = self.record.request_line.as_ref().map(|_| Instant::now());
    }

    /// Keeps the upstream's own id for the request, which its support will ask for. Keyward's
    /// id takes its place when the head is written.
    pub fn keep_upstream_id(&mut self, response: &mut ResponseHeader) {
        let ours = self.app.config.request_id.as_ref().map(|name| &name.key);
        let own_id =
            |name: &HeaderName| response.headers.get(name).filter(|id| **id != self.request_id);
        let sent = ours.and_then(|name| response.headers.first(name)).cloned();
        let replaced = sent.clone().filter(|id| *id != self.request_id);
        if self.record.request_line.is_some() {
            let id = replaced.as_ref().or_else(|| UPSTREAM_IDS.iter().find_map(own_id));
            let id = id.and_then(|id| id.to_str().ok()).map(redact);
            self.record.upstream_request_id = id.map(|id| id[..id.len().min(128)].into());
        }
        if let Some(name) = ours.filter(|_| sent.is_some()) {
            response.unset(name);
        }
        if let Some(id) = replaced {
            response.set("X-Upstream-Request-Id", id);
        }
    }

    /// Adds what every final response gets, whoever made it.
    pub fn finish_head(&mut self, session: &mut ServerSession, head: &mut ResponseHeader) {
        rate_limit_fields::add(&self.limit_statuses, head);
        if let Some(cors) = self.cors {
            let id = self.app.config.request_id.as_ref().map(|name| &name.key);
            cors.decorate(&session.req_header().headers, head, id);
        }
        if self.app.draining.load(Relaxed) || self.watch.connection.over_limit {
            session.set_keepalive(None);
        }
        self.record.status = Some(head.status.as_u16());
        self.watch.report(Event::Responded);
    }

    pub fn recipient(&self) -> Recipient<'_> {
        let id = self.app.config.request_id.as_ref().map(|name| (name, &self.request_id));
        let private = self.needs_private.then_some((&CACHE_CONTROL, &PRIVATE));
        Recipient { watch: &self.watch, added: [id, private] }
    }

    /// Sends a response of Keyward's own. `preflight` is the method that it allows, if it is one.
    pub async fn send(
        &mut self,
        session: &mut ServerSession,
        mut response: Response,
        preflight: Option<Method>,
    ) -> pingora_core::Result<()> {
        self.needs_private = false;
        self.finish_head(session, &mut response.head);
        if let (Some(method), Some(cors)) = (preflight, self.cors) {
            let forward = self.record.route.and_then(Route::forward);
            let keys =
                KEY_HEADERS.iter().chain(forward.into_iter().flat_map(|own| &own.key_headers));
            cors.complete_preflight(
                &method,
                &session.req_header().headers,
                keys,
                &mut response.head,
            );
        }
        if session.req_header().method == Method::HEAD {
            response.body.clear();
        }
        self.record.refusal = response.refusal;
        if let Some(refusal) = response.refusal.filter(|_| grpc::is_call(session.req_header())) {
            grpc::refuse(&mut response.head, refusal);
            respond::write(session, self.recipient(), Part::Head(response.head.into()), true)?;
        } else {
            self.record.bytes_out = response.body.len() as u64;
            respond::write(session, self.recipient(), Part::Head(response.head.into()), false)?;
            respond::write(session, self.recipient(), Part::Body(response.body.into()), true)?;
        }
        poll_fn(|cx| respond::poll_sent(session, cx)).await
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

    fn logged_path<'a>(&self, uri: &'a Uri) -> Cow<'a, str> {
        let token_path = &self.app.config.token_path;
        match below(uri.path().as_bytes(), token_path.as_bytes()) {
            Some([_, _, ..]) => format!("{token_path}/***").into(),
            _ => redact(uri.path()),
        }
    }
}

/// Whether the client has sent `Expect: 100-continue`, and has a body to send.
pub fn waits_to_continue(session: &mut ServerSession) -> bool {
    let head = session.req_header();
    let expected = head.headers.first(&header::EXPECT);
    expected.is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
        && head.version >= Version::HTTP_11
        && !session.is_body_done()
}

/// Answers `Expect: 100-continue` (RFC 9110, section 10.1.1).
pub async fn send_continue(session: &mut ServerSession) -> pingora_core::Result<()> {
    // Pingora would take an interim response for an early one, and give up the connection.
    session.set_close_on_response_before_downstream_finish(false);
    let sent = session.write_continue_response().await;
    session.set_close_on_response_before_downstream_finish(true);
    sent
}

/// Counts and logs a request that was refused before its head could be read.
pub fn record_unreadable(app: &App, watch: &Watch, refusal: Refusal) {
    let took = watch.progress().since().elapsed();
    app.count(None, refusal.status, Some(refusal), took);
    if let Some(log) = &app.access_log {
        let line = Line {
            remote_ip: Some(watch.connection.peer.ip),
            status: refusal.status,
            duration_ms: took.as_millis() as f64,
            code: Some(refusal.code),
            ..Line::default()
        };
        log.record(watch.connection.thread, &line);
    }
}

fn millis(span: Duration) -> f64 {
    span.as_micros() as f64 / 1000.0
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
        let record = &self.record;
        let took = self.started.elapsed();
        if !self.watch.connection.admin {
            self.app.count(record.route, status, refusal, took);
        }
        let (Some(log), Some((method, uri))) =
            (&self.app.access_log, record.request_line.as_deref())
        else {
            return;
        };
        let line = Line {
            request_id: self.request_id.to_str().ok(),
            remote_ip: Some(self.remote_ip),
            method: Some(&redact(method.as_str())),
            path: Some(&self.logged_path(uri)),
            status,
            route: record.route.map(|route| route.name.as_str()),
            client: record.grant.as_ref().map(|grant| grant.terms.client.as_str()),
            grant: record.grant.as_ref().map(|grant| &*grant.id),
            bytes_in: record.bytes_in,
            bytes_out: record.bytes_out,
            duration_ms: millis(took),
            upstream_ms: record.upstream_answered.map(|at| millis(at - self.started)),
            upstream: record.upstream,
            upstream_request_id: record.upstream_request_id.as_deref(),
            units: record.charge.map(|charge| charge.units),
            estimated: record.charge.is_some_and(|charge| charge.is_estimate),
            code: refusal.map(|refusal| refusal.code).or(record.note),
        };
        log.record(self.watch.connection.thread, &line);
    }
}
