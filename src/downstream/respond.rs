//! Writing a response to the client, in either HTTP version.
//!
//! `write` never waits. The caller waits with `poll_sent` before it writes much more.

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
use crate::message::stream::{at_once, poll_once};

/// What writing a response needs to know of its request.
#[derive(Clone, Copy)]
pub struct Recipient<'a> {
    pub watch: &'a Arc<Watch>,
    /// The fields that a final head gets. Appending them is much cheaper than inserting them.
    pub added: Added<'a>,
}

type Added<'a> = [Option<(&'a CasedName, &'a HeaderValue)>; 2];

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
            // On HTTP/1 it is the socket that reports a client that does not read.
            Part::Body(chunk) => {
                HttpTask::Body(Some(to.watch.track(chunk.into_bytes(), Side::Client)), last)
            }
            Part::Trailers(trailers) => HttpTask::Trailer(Some(trailers)),
        });
        return Ok(());
    };
    write_http1(http1, part, added, last).map_err(Error::into_down)
}

fn write_http1(http1: &mut HttpSession, part: Part, added: &Added, last: bool) -> Result<()> {
    match part {
        Part::Head(head) => {
            // Pingora would take an interim response for an early one, and close after it.
            http1.set_close_on_response_before_downstream_finish(head.status >= StatusCode::OK);
            Socket::of(http1.stream()).hold();
            let written = at_once(http1.write_response_header(head));
            Socket::of(http1.stream()).release(|head| {
                extend_head(head, |head| {
                    added.iter().flatten().for_each(|(name, value)| push_field(head, name, value));
                });
            });
            written?;
        }
        // An empty chunk would be written as the end of a chunked body.
        Part::Body(chunk) if !chunk.is_empty() => drop(at_once(http1.write_body(&chunk))?),
        Part::Body(_) | Part::Trailers(_) => {}
    }
    if last {
        at_once(http1.finish_body())?;
    }
    Ok(())
}

/// Ready once all that was written has been handed on to the client's connection.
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

/// Whether an HTTP/1 client has been written as much of a body as the head promised.
pub fn is_complete(client: &mut ServerSession) -> bool {
    // Nothing is ever queued on such a session, so this only asks Pingora's body writer.
    let ServerSession::H1(http1) = client else { return false };
    matches!(http1.write_proxy_tasks().now_or_never(), Some(Ok(true)))
}
