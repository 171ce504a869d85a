//! Takes a request on the admin listener to the router, and its response back.
//!
//! Pingora reads and writes it, on the same connections as the proxy's. So limits, deadlines,
//! draining and the log are the same on both listeners.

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
use crate::message::refusal::Refusal;
use crate::message::response::Response;

const MAX_BODY: usize = 64 << 10;

pub struct Admin {
    app: &'static App,
    router: Router,
}

impl Admin {
    pub fn new(app: &'static App) -> Self {
        Self { app, router: super::router(app) }
    }

    async fn answer(
        &self,
        exchange: &Exchange,
        session: &mut ServerSession,
    ) -> Result<Response, Refusal> {
        let head = session.req_header();
        match exchange.check_connection(session) {
            // Health checks are answered even past the limit on connections.
            Err(Refusal::OVERLOADED) if matches!(head.uri.path(), "/healthz" | "/readyz") => {}
            checked => checked?,
        }
        screen(head, &self.app.config.limits)?;

        // The body is read only once the router asks for it, which is after the token check.
        let (ask, asked) = oneshot::channel();
        let body = futures_util::stream::once(async {
            let (give, given) = oneshot::channel::<Vec<u8>>();
            let _ = ask.send(give);
            given.await
        });
        let mut request = http::Request::from_parts(head.as_owned_parts(), Body::from_stream(body));
        request.extensions_mut().insert(RemoteIp(exchange.remote_ip));
        let mut answering = pin!(self.router.clone().call(request));
        let Ok::<_, Infallible>(answer) = tokio::select! {
            answer = &mut answering => answer,
            Ok(give) = asked => {
                let within = self.app.config.limits.header_timeout;
                let _ = give.send(exchange.read_body(session, MAX_BODY, within).await?);
                answering.await
            }
        };
        let (head, body) = answer.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.map_err(|_| Refusal::INTERNAL)?;
        Ok(Response { refusal: head.extensions.get().copied(), head: head.into(), body })
    }

    /// Returns whether the response was sent whole.
    pub async fn serve(&self, session: &mut ServerSession) -> bool {
        let mut exchange = Exchange::new(self.app);
        let head = session.req_header();
        let is_polled = matches!(head.uri.path(), "/healthz" | "/readyz" | "/metrics");
        exchange.begin(head, !is_polled);
        let response = self.answer(&exchange, session).await.unwrap_or_else(Response::from);
        let sent = exchange.send(session, response, None).await;
        if sent.is_err() {
            exchange.record.note = Some("client_closed");
            exchange.watch.report(Event::BrokeOff);
        }
        sent.is_ok()
    }
}
