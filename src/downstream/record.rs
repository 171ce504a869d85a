//! Records a request in the access log and the metrics.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderValue, Method, Uri};

use super::connection::Connection;
use super::watch::Watch;
use crate::access::mirror::LiveGrant;
use crate::app::App;
use crate::config::Config;
use crate::message::refusal::Refusal;
use crate::message::target::below;
use crate::meter::Charge;
use crate::route::Route;
use crate::secret::redact;
use crate::telemetry::access_log::AccessLogLine;
use crate::trace::Trace;

/// The facts about a request for the access log and the metrics, filled in as they become known.
#[derive(Default)]
pub struct RequestRecord {
    pub route: Option<&'static Route>,
    pub grant: Option<Arc<LiveGrant>>,
    pub refusal: Option<Refusal>,
    /// A code to log for a problem that is not a refusal by Keyward, such as `client_closed`.
    pub note: Option<&'static str>,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub upstream: Option<SocketAddr>,
    pub(super) upstream_answered: Option<Instant>,
    pub(super) upstream_request_id: Option<Box<str>>,
    pub is_admitted: bool,
    pub trace: Option<Box<Trace>>,
    pub(super) charge: Option<Charge>,
    pub(super) status: Option<u16>,
    /// The method and URI for the access log, or `None` if the request is not to be logged.
    pub(super) request_line: Option<Box<(Method, Uri)>>,
}

/// The facts for a request's access log line that are not in `RequestRecord`. They are supplied
/// when the request ends.
pub struct RequestEnd<'a> {
    pub request_id: &'a HeaderValue,
    pub remote_ip: IpAddr,
    pub started: Instant,
    pub status: u16,
    pub refusal: Option<Refusal>,
}

impl RequestRecord {
    /// Adds the request to the metrics, and writes its line in the access log.
    #[inline]
    pub fn publish(&self, app: &App, connection: &Connection, end: &RequestEnd) {
        let RequestEnd { request_id, remote_ip, started, status, refusal } = *end;
        let took = started.elapsed();
        if !connection.admin {
            app.count(self.route, status, refusal, took);
        }
        let (Some(log), Some((method, uri))) = (&app.access_log, self.request_line.as_deref())
        else {
            return;
        };
        let line = AccessLogLine {
            request_id: request_id.to_str().ok(),
            remote_ip: Some(remote_ip),
            method: Some(&redact(method.as_str())),
            path: Some(&logged_path(&app.config, uri)),
            status,
            route: self.route.map(|route| route.name.as_str()),
            client: self.grant.as_ref().map(|grant| grant.terms.client.as_str()),
            grant: self.grant.as_ref().map(|grant| &*grant.id),
            bytes_in: self.bytes_in,
            bytes_out: self.bytes_out,
            duration_ms: millis(took),
            upstream_ms: self.upstream_answered.map(|at| millis(at - started)),
            upstream: self.upstream,
            upstream_request_id: self.upstream_request_id.as_deref(),
            units: self.charge.map(|charge| charge.units),
            estimated: self.charge.is_some_and(|charge| charge.is_estimate),
            unpriced: self.charge.is_some_and(Charge::is_unpriced),
            code: refusal.map(|refusal| refusal.code).or(self.note),
        };
        log.record(connection.thread, &line);
    }
}

/// Returns the path of `uri` with secrets masked, such as the secret in a grant's URL.
pub fn logged_path<'a>(config: &Config, uri: &'a Uri) -> Cow<'a, str> {
    let token_path = &config.token_path;
    match below(uri.path().as_bytes(), token_path.as_bytes()) {
        Some([_, _, ..]) => format!("{token_path}/***").into(),
        _ => redact(uri.path()),
    }
}

/// Counts and logs a request that was refused before its head could be read.
pub fn record_unreadable(app: &App, watch: &Watch, refusal: Refusal) {
    let took = watch.progress().since().elapsed();
    app.count(None, refusal.status, Some(refusal), took);
    if let Some(log) = &app.access_log {
        let line = AccessLogLine {
            remote_ip: Some(watch.connection.peer.ip),
            status: refusal.status,
            duration_ms: took.as_millis() as f64,
            code: Some(refusal.code),
            ..AccessLogLine::default()
        };
        log.record(watch.connection.thread, &line);
    }
}

fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}
