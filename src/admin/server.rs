//! Passes each request on the admin listener to the axum router, and sends the response back.
//!
//! Pingora reads the request and writes the response, and the connection is handled by the same
//! code as a proxy connection. Limits, deadlines, draining and the access log therefore work in the
//! same way on both listeners.

use std::convert::Infallible;
use std::pin::pin;

use axum::Router;
use axum::body::Body;
use pingora_core::protocols::http::ServerSession;
use tokio::sync::oneshot;
use tower_service::Service;

use super::extract::RemoteIp;
use crate::app::App;
use crate::downstream::exchange::Exchange;
use crate::downstream::progress::Event;
use crate::downstream::screen::screen;
use crate::message::headers;
use crate::message::refusal::Refusal;
use crate::message::response::Response;
use crate::route::forwarded::is_forwarding_header;

/// The largest request body that the admin listener accepts, in bytes.
const MAX_BODY: usize = 64 << 10;

/// Serves the requests of the admin listener. Each proxy thread has its own instance.
pub struct Admin {
    app: &'static App,
    router: Router,
}

impl Admin {
    pub fn new(app: &'static App) -> Self {
        Self { app, router: super::router(app) }
    }

    /// Checks the request against the limits, and returns the router's response to it.
    async fn route_request(
        &self,
        exchange: &Exchange,
        session: &mut ServerSession,
    ) -> Result<Response, Refusal> {
        let head = session.req_header();
        match exchange.check_connection(session) {
            // Health checks are answered even on a connection that is over the connection limit.
            Err(Refusal::OVERLOADED) if matches!(head.uri.path(), "/healthz" | "/readyz") => {}
            checked => checked?,
        }
        screen(head, &self.app.config.limits)?;

        // The body is read from the client only when the router polls it, which on the API happens
        // after the token check. When polled, this stream requests the body from the `select!`
        // below, which has access to the session.
        let (request_body, body_requested) = oneshot::channel();
        let body = futures_util::stream::once(async {
            let (body_sender, body_receiver) = oneshot::channel::<Vec<u8>>();
            let _ = request_body.send(body_sender);
            body_receiver.await
        });
        let mut request = http::Request::from_parts(head.as_owned_parts(), Body::from_stream(body));
        if !exchange.watch.connection.peer.trusted {
            headers::remove_where(request.headers_mut(), is_forwarding_header);
        }
        request.extensions_mut().insert(RemoteIp(exchange.remote_ip));
        let mut routing = pin!(self.router.clone().call(request));
        let Ok::<_, Infallible>(response) = tokio::select! {
            response = &mut routing => response,
            Ok(body_sender) = body_requested => {
                let timeout = self.app.config.limits.header_timeout;
                let _ = body_sender.send(exchange.read_body(session, MAX_BODY, timeout).await?);
                routing.await
            }
        };
        let (head, body) = response.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.map_err(|_| Refusal::INTERNAL)?;
        Ok(Response { refusal: head.extensions.get().copied(), head: head.into(), body })
    }

    /// Serves one request. Returns whether the complete response was sent.
    pub async fn serve(&self, session: &mut ServerSession) -> bool {
        let mut exchange = Exchange::new(self.app);
        let head = session.req_header();
        // Monitoring systems poll these paths often, so they are left out of the access log.
        let is_polled = matches!(head.uri.path(), "/healthz" | "/readyz" | "/metrics");
        exchange.begin(head, !is_polled);
        let response = self.route_request(&exchange, session).await.unwrap_or_else(Response::from);
        let sent = exchange.send(session, response, None).await;
        if sent.is_err() {
            exchange.record.note = Some("client_closed");
            exchange.watch.report(Event::BrokeOff);
        }
        sent.is_ok()
    }
}
