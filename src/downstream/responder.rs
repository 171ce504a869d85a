//! Writing a forwarded response to a client, in either HTTP version, without ever waiting.

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::StatusCode;
use pingora_core::protocols::http::{HttpTask, ServerSession};
use pingora_core::{Error, ErrorType, OrErr, Result};

use crate::message::h2_body::H2Body;
use crate::message::stream::poll_once;
use crate::upstream::session::Part;

#[derive(Default)]
pub struct Responder {
    /// An HTTP/2 response's body, once its head has gone.
    http2: Option<H2Body>,
    /// Whether an HTTP/1 client has had as much as it was promised.
    pub is_complete: bool,
}

impl Responder {
    pub fn queue(&mut self, session: &mut ServerSession, part: Part, last: bool) -> Result<()> {
        match (session, part, &mut self.http2) {
            (ServerSession::H1(session), Part::Head(head), _) => {
                // Pingora would take an interim response for an early one, and close after it.
                let is_final = head.status >= StatusCode::OK;
                session.set_close_on_response_before_downstream_finish(is_final);
                session.send_proxy_task(HttpTask::Header(head, last));
            }
            (ServerSession::H1(session), Part::Body(chunk), _) => {
                let kind =
                    if session.was_upgraded() { HttpTask::UpgradedBody } else { HttpTask::Body };
                session.send_proxy_task(kind(chunk, last));
            }
            (ServerSession::H1(session), Part::Trailers(_), _) => {
                session.send_proxy_task(HttpTask::Done);
            }
            (ServerSession::H2(session), Part::Head(head), body) => {
                session.write_response_header(head, last).map_err(Error::into_down)?;
                *body = session.take_response_body_writer().map(H2Body::new);
            }
            (_, Part::Body(chunk), Some(body)) => {
                body.push(chunk.unwrap_or_default());
                if last {
                    body.end(Default::default());
                }
            }
            (_, Part::Trailers(trailers), Some(body)) => body.end(*trailers),
            _ => return Error::err(ErrorType::InternalError),
        }
        Ok(())
    }

    pub fn poll_sent(
        &mut self,
        session: &mut ServerSession,
        cx: &mut Context<'_>,
    ) -> Poll<Result<()>> {
        match (session, &mut self.http2) {
            (ServerSession::H1(session), _) if session.has_pending_proxy_tasks() => {
                self.is_complete = ready!(poll_once(session.write_proxy_tasks(), cx))?;
            }
            (_, Some(body)) => ready!(body.poll_sent(cx))
                .or_err(ErrorType::WriteError, "")
                .map_err(Error::into_down)?,
            _ => {}
        }
        Poll::Ready(Ok(()))
    }

    /// The next chunk of the request's body. Once that has `ended`, only the client's leaving.
    pub fn poll_request(
        &mut self,
        session: &mut ServerSession,
        ended: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>>> {
        let read = match &mut self.http2 {
            _ if !ended => poll_once(session.read_request_body(), cx),
            Some(body) => body.poll_reset(cx).map(|_| Error::err(ErrorType::H2Error)),
            None => poll_once(session.read_body_or_idle(true), cx),
        };
        read.map_err(Error::into_down)
    }
}
