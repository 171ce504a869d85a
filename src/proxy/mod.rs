//! The one `ProxyHttp`. A request reads from top to bottom here; each hook hands over to a stage.

mod app;
mod body;
pub mod decision;
mod exchange;
pub mod local;
mod relay;
pub mod rewrite;
mod stages;
mod token;
pub mod watch;

use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use pingora::{Error, ErrorSource, ErrorType, Result};
use pingora_core::modules::http::HttpModules;
use pingora_core::protocols::Digest;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_http::{RequestHeader, ResponseHeader};
use pingora_proxy::{FailToProxy, ProxyHttp, ProxyWarnLogContext, Session};

pub use self::app::App;
use self::decision::Destination;
use self::exchange::Exchange;
use crate::admin;
use crate::message::request::has_fragment;
use crate::message::response::Response;
use crate::refusal::Refusal;

pub struct Proxy(pub &'static App);

impl Exchange {
    /// Carries a refusal through Pingora's error path to `fail_to_proxy`.
    fn raise<T>(&mut self, result: Result<T, Refusal>) -> Result<T> {
        result.map_err(|refusal| {
            self.refusal = Some(refusal);
            Error::new_in(ErrorType::HTTPStatus(refusal.status))
        })
    }

    /// Answers every request but one to forward. Kept apart so that those stay small in memory.
    async fn answer(
        &mut self,
        session: &mut Session,
        destination: Result<Destination<'_>, Refusal>,
    ) -> Result<()> {
        let (response, preflight) = match destination {
            Ok(Destination::Token(secret)) => {
                (self.serve_token_path(session, secret.as_deref()).await, None)
            }
            Ok(Destination::Preflight(method)) => (Ok(Response::empty()), Some(method)),
            Ok(Destination::Admin) => (admin::serve(self.app, session, self.remote_ip).await, None),
            Ok(Destination::Upstream(_)) => (Err(Refusal::INTERNAL), None),
            Err(refusal) => (Err(refusal), None),
        };
        self.send(session, response.unwrap_or_else(Response::from), preflight).await
    }
}

#[async_trait]
impl ProxyHttp for Proxy {
    type CTX = Exchange;

    fn new_ctx(&self) -> Exchange {
        Exchange::new(self.0)
    }

    /// None: the default is a compression module, made for each request and never used.
    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    async fn request_filter(&self, session: &mut Session, exchange: &mut Exchange) -> Result<bool> {
        let (config, head) = (&self.0.config, session.req_header());
        exchange.begin(head);
        let mut destination = match &*exchange.watch.client {
            client if client.over_limit && !(client.admin && admin::is_health_check(head)) => {
                Err(Refusal::OVERLOADED)
            }
            // The connection was evicted as this request arrived.
            _ if exchange.watch.state().verdict.is_some() => Err(Refusal::OVERLOADED),
            _ if session.as_http1().is_some_and(|h1| has_fragment(&h1.get_headers_raw_bytes())) => {
                Err(Refusal::MALFORMED)
            }
            client if client.admin => {
                decision::screen(head, &config.limits).map(|()| Destination::Admin)
            }
            _ => decision::decide(config, head, &mut exchange.matched).map_err(Refusal::from),
        };
        if let Ok(Destination::Upstream(plan)) = destination {
            match exchange.admit(head, plan).await {
                Ok(()) => return Ok(false),
                Err(refusal) => destination = Err(refusal),
            }
        }
        Box::pin(exchange.answer(session, destination)).await.map_err(Error::into_down)?;
        Ok(true)
    }

    async fn upstream_peer(
        &self,
        session: &mut Session,
        exchange: &mut Exchange,
    ) -> Result<Box<HttpPeer>> {
        let peer = match exchange.relay() {
            Ok(relay) => relay.next_peer(session.req_header()).await.map(Box::new),
            Err(refusal) => Err(refusal),
        };
        exchange.raise(peer)
    }

    fn fail_to_connect(
        &self,
        _: &mut Session,
        _: &HttpPeer,
        exchange: &mut Exchange,
        mut error: Box<Error>,
    ) -> Box<Error> {
        // `upstream_peer` ends the request once every address has been tried.
        let noted = exchange.relay().map(|relay| relay.could_not_connect(&error));
        error.set_retry(noted.is_ok());
        error
    }

    async fn connected_to_upstream(
        &self,
        session: &mut Session,
        _reused: bool,
        _: &HttpPeer,
        socket: RawFd,
        digest: Option<&Digest>,
        exchange: &mut Exchange,
    ) -> Result<()> {
        let address = digest
            .and_then(|digest| digest.socket_digest.as_ref()?.local_addr()?.as_inet().copied());
        let uploading = !session.is_body_done();
        exchange.connected(uploading, address.map(|address| (socket, address)));
        if uploading {
            Box::pin(local::invite_body(session)).await.map_err(Error::into_down)?;
        }
        Ok(())
    }

    async fn upstream_request_filter(
        &self,
        session: &mut Session,
        out: &mut RequestHeader,
        exchange: &mut Exchange,
    ) -> Result<()> {
        let rewritten = exchange.rewrite_request(session.req_header(), out);
        exchange.raise(rewritten)
    }

    async fn request_body_filter(
        &self,
        session: &mut Session,
        body: &mut Option<Bytes>,
        last: bool,
        exchange: &mut Exchange,
    ) -> Result<()> {
        let passed = exchange.request_chunk(body, last, session.was_upgraded());
        exchange.raise(passed)
    }

    async fn response_filter(
        &self,
        session: &mut Session,
        response: &mut ResponseHeader,
        exchange: &mut Exchange,
    ) -> Result<()> {
        if exchange.asks_again(session, response) {
            return Err(Error::new_up(ErrorType::HTTPStatus(response.status.as_u16())));
        }
        let rewritten = exchange.response_head(session, response);
        exchange.raise(rewritten)
    }

    fn response_body_filter(
        &self,
        session: &mut Session,
        body: &mut Option<Bytes>,
        last: bool,
        exchange: &mut Exchange,
    ) -> Result<Option<Duration>> {
        let passed = exchange.response_chunk(body, last, session.is_http2());
        exchange.raise(passed).map(|()| None)
    }

    async fn response_trailer_filter(
        &self,
        session: &mut Session,
        trailers: &mut http::HeaderMap,
        exchange: &mut Exchange,
    ) -> Result<Option<Bytes>> {
        let held = exchange.response_trailers(trailers, session.is_http2());
        exchange.raise(held)
    }

    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        session: &mut Session,
        mut error: Box<Error>,
        exchange: &mut Exchange,
        reused: bool,
    ) -> Box<Error> {
        let again = exchange.attempt_failed(session, &error, reused);
        error.set_retry(again);
        error
    }

    async fn fail_to_proxy(
        &self,
        session: &mut Session,
        error: &Error,
        exchange: &mut Exchange,
    ) -> FailToProxy {
        let verdict = exchange.watch.state().verdict;
        let refusal = verdict.or(exchange.refusal).or(match (error.esource(), error.etype()) {
            (ErrorSource::Upstream, _) => Some(Refusal::UPSTREAM_FAILED),
            (
                _,
                ErrorType::ReadError
                | ErrorType::WriteError
                | ErrorType::ConnectionClosed
                | ErrorType::H2Error,
            ) => None,
            (ErrorSource::Downstream, _) => Some(Refusal::MALFORMED),
            _ => Some(Refusal::INTERNAL),
        });
        exchange.refusal = refusal;
        if refusal.is_none() {
            exchange.remark = Some("client_closed");
        }
        let has_responded = session
            .response_written()
            .is_some_and(|head| head.status == 101 || !head.status.is_informational());
        match refusal {
            Some(refusal) if !has_responded => {
                session.set_keepalive(None);
                let _ = exchange.send(session, refusal.into(), None).await;
            }
            // The response is left unfinished, so that it cannot be taken for whole.
            _ => exchange.watch.state().broken = true,
        }
        FailToProxy {
            error_code: refusal.map_or(0, |refusal| refusal.status),
            can_reuse_downstream: false,
        }
    }

    /// The log's line is written when the exchange is dropped.
    async fn logging(&self, session: &mut Session, _: Option<&Error>, exchange: &mut Exchange) {
        if let Some(http1) = session.as_http1() {
            let length = http1.get_headers_raw_bytes().len() + http1.body_bytes_read();
            exchange.watch.read_ahead.fetch_sub(length as i64, Relaxed);
        }
    }

    // Pingora's own words about a request would quote its path, which can be a grant's secret.

    fn request_summary(&self, _: &Session, _: &Exchange) -> String {
        String::new()
    }

    fn suppress_error_log(&self, _: &Session, _: &Exchange, _: &Error) -> bool {
        true
    }

    fn suppress_proxy_warn_log(
        &self,
        _: &Session,
        _: &Exchange,
        _: &Error,
        _: ProxyWarnLogContext,
    ) -> bool {
        true
    }
}
