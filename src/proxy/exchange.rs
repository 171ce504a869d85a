//! One request's state, from its header to its line in the log.
//!
//! The line is written when the state is dropped, so a request that is cut short has one too.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use http::{HeaderValue, Method, Uri};
use pingora_http::{RequestHeader, ResponseHeader};
use pingora_proxy::Session;

use super::App;
use super::decision::Matched;
use super::relay::Relay;
use super::watch::{Phase, WATCH, Watch};
use crate::access::meter::Usage;
use crate::access::mirror::LiveGrant;
use crate::access::{Identity, rate_limit_fields};
use crate::message::headers::Head;
use crate::message::response::Response;
use crate::message::target::below;
use crate::refusal::Refusal;
use crate::route::forwarded;
use crate::secret::{Digest, redact};
use crate::telemetry::access_log::Line;

/// nginx's status for a client that left before any response.
const CLIENT_CLOSED: u16 = 499;

pub struct Exchange {
    pub app: &'static App,
    pub watch: Arc<Watch>,
    pub started: Instant,
    pub remote_ip: IpAddr,
    pub request_id: HeaderValue,
    pub matched: Matched<'static>,
    pub grant: Option<Arc<LiveGrant>>,
    pub usage: Vec<Usage>,
    /// Present once the request has a permit.
    pub relay: Option<Box<Relay>>,
    pub refusal: Option<Refusal>,
    /// For the log, what went wrong that is no refusal of Keyward's.
    pub remark: Option<&'static str>,
    pub status: Option<u16>,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// Kept only for the access log.
    line: Option<Box<(Method, Uri)>>,
}

impl Exchange {
    pub fn new(app: &'static App) -> Self {
        let watch = WATCH.get();
        let mut state = watch.state();
        // A pipelined request was read along with the one before it, and has had no header phase.
        let started = if state.phase == Phase::Header { state.since } else { Instant::now() };
        (state.phase, state.since) = (Phase::Local, started);
        drop(state);
        Self {
            app,
            remote_ip: watch.client.peer.ip,
            watch,
            started,
            request_id: HeaderValue::from_static(""),
            matched: Matched::default(),
            grant: None,
            usage: Vec::new(),
            relay: None,
            refusal: None,
            remark: None,
            status: None,
            bytes_in: 0,
            bytes_out: 0,
            line: None,
        }
    }

    pub fn begin(&mut self, head: &RequestHeader) {
        let config = &self.app.config;
        self.remote_ip = self.watch.client.peer.client_ip(&head.headers, &config.trusted_proxies);
        self.request_id = forwarded::request_id(
            config.request_id.as_ref().and_then(|name| head.headers.get(&name.key)),
        );
        if self.app.access_log.is_some() {
            self.line = Some(Box::new((head.method.clone(), head.uri.clone())));
        }
    }

    pub async fn identify(&mut self, shown: Result<Digest, Refusal>) -> Result<Identity, Refusal> {
        let identity = self.app.gate.identify(shown, self.remote_ip).await?;
        self.grant = Some(identity.token.grant.clone());
        Ok(identity)
    }

    /// What every final response gets, whoever made it.
    pub fn finish_head(&mut self, session: &mut Session, head: &mut ResponseHeader) {
        rate_limit_fields::add(&self.usage, head);
        if let Some(name) = &self.app.config.request_id {
            head.set(name.written(), self.request_id.clone());
        }
        if let Some(cors) = self.matched.cors {
            cors.decorate(&session.req_header().headers, head);
        }
        if self.app.draining.load(Relaxed) || self.watch.client.over_limit {
            session.set_keepalive(None);
        }
        self.status = Some(head.status.as_u16());
        self.watch.state().responded = true;
    }

    pub async fn send(
        &mut self,
        session: &mut Session,
        mut response: Response,
        preflight: Option<Method>,
    ) -> pingora::Result<()> {
        self.finish_head(session, &mut response.head);
        if let (Some(method), Some(cors)) = (preflight, self.matched.cors) {
            cors.complete_preflight(&method, &session.req_header().headers, &mut response.head);
        }
        let body = response.has_body(&session.req_header().method).then_some(response.body);
        (self.refusal, self.bytes_out) =
            (response.refusal, body.as_ref().map_or(0, |body| body.len() as u64));
        // On HTTP/1 the watch sees a client that does not read.
        if session.is_http2() {
            session.set_write_timeout(Some(self.app.config.limits.stall));
        }
        session.write_response_header(Box::new(response.head), body.is_none()).await?;
        session.write_response_body(body, true).await
    }

    fn logged_path<'a>(&self, uri: &'a Uri) -> std::borrow::Cow<'a, str> {
        let token_path = &self.app.config.token_path;
        match below(uri.path().as_bytes(), token_path.as_bytes()) {
            Some([_, _, ..]) => format!("{token_path}/***").into(),
            _ => redact(uri.path()),
        }
    }
}

fn millis(span: Duration) -> f64 {
    span.as_micros() as f64 / 1000.0
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let refusal = self.watch.state().verdict.or(self.refusal);
        if let (Some(Refusal::UPSTREAM_TIMEOUT), Some(relay)) = (refusal, &self.relay) {
            relay.timed_out();
        }
        let status = self.status.or(refusal.map(|refusal| refusal.status)).unwrap_or(CLIENT_CLOSED);
        if self.watch.client.admin
            && self.line.as_ref().is_none_or(|line| !line.1.path().starts_with("/v1/"))
        {
            return;
        }
        let took = self.started.elapsed();
        if !self.watch.client.admin {
            self.app.count(self.matched.route, status, refusal, took);
        }
        let (Some(log), Some((method, uri))) = (&self.app.access_log, self.line.as_deref()) else {
            return;
        };
        let line = Line {
            request_id: self.request_id.to_str().ok(),
            remote_ip: Some(self.remote_ip),
            method: Some(&redact(method.as_str())),
            path: Some(&self.logged_path(uri)),
            status,
            route: self.matched.route.map(|route| route.name.as_str()),
            client: self.grant.as_ref().map(|grant| grant.terms.client.as_str()),
            grant: self.grant.as_ref().map(|grant| grant.id.as_str()),
            bytes_in: self.bytes_in,
            bytes_out: self.bytes_out,
            duration_ms: millis(took),
            upstream_ms: self
                .relay
                .as_ref()
                .and_then(|relay| relay.answered_at)
                .map(|at| millis(at - self.started)),
            upstream: self
                .relay
                .as_ref()
                .and_then(|relay| relay.choice)
                .map(|(_, address)| address),
            code: refusal.map(|refusal| refusal.code).or(self.remark),
        };
        log.record(self.watch.client.thread, &line);
    }
}
