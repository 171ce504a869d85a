//! Completes the head of every final response, and sends the responses that Keyward makes itself.

use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;

use http::{HeaderName, Method};
use pingora_core::protocols::http::ServerSession;
use pingora_http::ResponseHeader;

use super::exchange::Exchange;
use super::progress::Event;
use super::respond::{self, Recipient};
use crate::access::presented::KEY_HEADERS;
use crate::access::rate_limit_fields;
use crate::message::grpc;
use crate::message::headers::{Head, HeaderLookup};
use crate::message::part::Part;
use crate::message::response::Response;
use crate::route::Route;
use crate::route::caching::{CACHE_CONTROL, PRIVATE};
use crate::secret::redact;

/// The headers in which common APIs return their own request id.
static UPSTREAM_IDS: [HeaderName; 6] = [
    HeaderName::from_static("x-request-id"),
    HeaderName::from_static("request-id"),
    HeaderName::from_static("x-amz-request-id"),
    HeaderName::from_static("x-amzn-requestid"),
    HeaderName::from_static("x-ms-request-id"),
    HeaderName::from_static("x-github-request-id"),
];

impl Exchange {
    /// Records the upstream's own request id for the access log, because the upstream's support
    /// staff will ask for it. If the upstream sent its id in the header that Keyward uses for its
    /// own request id, the upstream's id is moved to `X-Upstream-Request-Id`.
    pub fn keep_upstream_id(&mut self, response: &mut ResponseHeader) {
        let id_header = self.app.config.request_id.as_ref().map(|name| &name.key);
        let upstream_id =
            |name: &HeaderName| response.headers.get(name).filter(|id| **id != self.request_id);
        let sent = id_header.and_then(|name| response.headers.first(name)).cloned();
        let replaced = sent.clone().filter(|id| *id != self.request_id);
        if self.record.request_line.is_some() {
            let id = replaced.as_ref().or_else(|| UPSTREAM_IDS.iter().find_map(upstream_id));
            let id = id.and_then(|id| id.to_str().ok()).map(redact);
            self.record.upstream_request_id = id.map(|id| id[..id.len().min(128)].into());
        }
        if let Some(name) = id_header.filter(|_| sent.is_some()) {
            response.unset(name);
        }
        if let Some(id) = replaced {
            response.set("X-Upstream-Request-Id", id);
        }
    }

    /// Completes a final response head, whether it comes from the upstream or from Keyward. This
    /// adds the rate limit and CORS headers, and turns keep-alive off if the connection must close.
    pub fn finish_head(&mut self, session: &mut ServerSession, head: &mut ResponseHeader) {
        rate_limit_fields::add(&self.limit_statuses, head);
        if let Some(cors) = self.cors {
            let id = self.app.config.request_id.as_ref().map(|name| &name.key);
            cors.add_headers(&session.req_header().headers, head, id);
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

    /// Sends a response that Keyward has made itself. If the response answers a CORS preflight,
    /// `preflight` is the method to allow.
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
            let keys = KEY_HEADERS
                .iter()
                .chain(forward.into_iter().flat_map(|forward| &forward.key_headers));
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
}
