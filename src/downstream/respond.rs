//! Writes a response to an HTTP/1 or HTTP/2 client.
//!
//! `write` never blocks, and buffers whatever the connection cannot accept. To bound that buffer,
//! the caller must wait on `poll_sent` before it writes much more.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use http::{HeaderValue, StatusCode};
use pingora_core::protocols::http::v1::server::HttpSession;
use pingora_core::protocols::http::{HttpTask, ServerSession};
use pingora_core::{Error, ErrorType, OrErr, Result};

use super::progress::Side;
use super::socket::Socket;
use super::watch::Watch;
use crate::message::head_patch::{extend_head, push_field};
use crate::message::headers::{CasedName, Head};
use crate::message::part::Part;
use crate::message::stream::{complete_now, poll_once};

/// The per-request state that is needed to write a response.
#[derive(Clone, Copy)]
pub struct Recipient<'a> {
    pub watch: &'a Arc<Watch>,
    /// Headers to add to the head of the final response, but not to a 1xx interim response. On
    /// HTTP/1 they are appended to the serialised head, which is much cheaper than inserting them
    /// into the header map.
    pub added: AddedHeaders<'a>,
}

type AddedHeaders<'a> = [Option<(&'a CasedName, &'a HeaderValue)>; 2];

/// Queues one part of a response. `last` is true if the part ends the response.
pub fn write(client: &mut ServerSession, to: Recipient, part: Part, last: bool) -> Result<()> {
    let is_final =
        matches!(&part, Part::Head(head) if head.status == 101 || !head.status.is_informational());
    let added = if is_final { &to.added } else { &[None; 2] };
    let ServerSession::H1(http1) = client else {
        client.send_downstream_proxy_task(match part {
            Part::Head(mut head) => {
                for (name, value) in added.iter().flatten() {
                    head.set(name.written(), (*value).clone());
                }
                HttpTask::Header(head, last)
            }
            Part::Body(chunk) if chunk.is_empty() => HttpTask::Body(None, last),
            // `track` counts the chunk as a pending write until it is sent, which detects an HTTP/2
            // client that has stopped reading. On HTTP/1, `Socket` detects that.
            Part::Body(chunk) => {
                HttpTask::Body(Some(to.watch.track(chunk.into_bytes(), Side::Client)), last)
            }
            Part::Trailers(trailers) => HttpTask::Trailer(Some(trailers)),
        });
        return Ok(());
    };
    write_http1(http1, part, added, last).map_err(Error::into_down)
}

fn write_http1(
    http1: &mut HttpSession,
    part: Part,
    added: &AddedHeaders,
    last: bool,
) -> Result<()> {
    match part {
        Part::Head(head) => {
            // The close-on-response setting is turned off for a 1xx response. Otherwise Pingora
            // would mistake it for a final response sent during the upload, and would close the
            // connection.
            http1.set_close_on_response_before_downstream_finish(head.status >= StatusCode::OK);
            Socket::of(http1.stream()).hold();
            let written = complete_now(http1.write_response_header(head));
            Socket::of(http1.stream()).release(|head| {
                extend_head(head, |head| {
                    added.iter().flatten().for_each(|(name, value)| push_field(head, name, value));
                });
            });
            written?;
        }
        // An empty chunk is skipped, because in chunked encoding it would end the body.
        Part::Body(chunk) if !chunk.is_empty() => drop(complete_now(http1.write_body(&chunk))?),
        Part::Body(_) | Part::Trailers(_) => {}
    }
    if last {
        complete_now(http1.finish_body())?;
    }
    Ok(())
}

/// Polls until the client's connection has accepted everything that was written.
pub fn poll_sent(client: &mut ServerSession, cx: &mut Context<'_>) -> Poll<Result<()>> {
    match client.stream().map(Socket::of) {
        Some(socket) => socket
            .poll_sent(cx)
            .map(|sent| sent.or_err(ErrorType::WriteError, "").map_err(Error::into_down)),
        None if client.has_pending_downstream_proxy_tasks() => {
            poll_once(client.write_downstream_proxy_tasks(), cx).map_ok(drop)
        }
        None => Poll::Ready(Ok(())),
    }
}

/// Whether as many body bytes have been written to an HTTP/1 client as the head declared.
pub fn is_complete(client: &mut ServerSession) -> bool {
    // Keyward never queues tasks on an HTTP/1 session, so this call writes nothing. It only reports
    // whether Pingora's body writer has finished.
    let ServerSession::H1(http1) = client else { return false };
    matches!(http1.write_proxy_tasks().now_or_never(), Some(Ok(true)))
}
