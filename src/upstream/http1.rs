//! One request to an upstream over HTTP/1.1, built on Pingora's client session.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderMap, HeaderName, StatusCode};
use pingora_core::Result;
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::v1::client::HttpSession;
use pingora_http::RequestHeader;

use super::egress::Forwarding;
use super::wire::Wire;
use crate::message::framing::stated_length;
use crate::message::head_patch::HeadPatch;
use crate::message::headers::items;
use crate::message::part::{Chunk, Part};
use crate::message::request_line::OriginalTarget;
use crate::message::stream::{complete_now, poll_once};

static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

pub struct Http1Session {
    session: HttpSession,
    /// The most recently queued chunk of the request body. It is kept until it has been sent,
    /// because the request's `Progress` treats a write as unfinished until its chunk is dropped.
    unsent: Option<Bytes>,
    response: Http1Response,
    /// A copy of `Wire::forwarding`, which is slower to reach through Pingora's session.
    forwarding: Option<Arc<Forwarding>>,
}

enum Http1Response {
    /// The connection is being reused, and nothing has arrived on it yet.
    Awaited,
    /// The final response's head has not been read yet.
    Head,
    /// The body is being read. The value is the number of bytes left, if the head stated a length.
    Body(Option<u64>),
}

/// Returns how long a connection can safely stay idle, if the server announced a timeout in
/// `Keep-Alive`. A margin is subtracted for the time that the response and the next request spend
/// in transit.
fn idle_limit(response: &HeaderMap) -> Option<Duration> {
    let seconds = items(response, &KEEP_ALIVE).find_map(|item| {
        let (name, value) = str::from_utf8(item).ok()?.split_once('=')?;
        let value = value.trim().trim_matches('"');
        name.trim().eq_ignore_ascii_case("timeout").then(|| value.parse().ok())?
    });
    let timeout = Duration::from_secs(seconds?);
    Some(timeout - (timeout / 2).min(Duration::from_secs(1)))
}

impl Http1Session {
    pub fn new(wire: Stream) -> Box<Self> {
        Box::new(Self {
            forwarding: Wire::of(&wire).forwarding.clone(),
            session: HttpSession::new(wire),
            unsent: None,
            response: Http1Response::Head,
        })
    }

    /// Returns whether the idle connection is still open and has received nothing.
    pub fn is_quiet(&self) -> bool {
        self.wire().is_quiet()
    }

    fn wire(&self) -> &Wire {
        Wire::of(self.session.stream())
    }

    pub fn write_head(
        &mut self,
        head: RequestHeader,
        patch: HeadPatch,
        target: Option<&OriginalTarget>,
    ) -> Result<()> {
        self.wire().stream.lock().hold();
        let written = complete_now(self.session.write_request_header(head.into()));
        self.wire().stream.lock().release(|head| {
            patch.apply(head);
            if let Some(target) = target {
                *head = target.restore(head).into();
            }
            if let Some(forwarding) = &self.forwarding {
                forwarding.address(head);
            }
        });
        written.map(drop)
    }

    pub fn write_body(&mut self, chunk: Option<Bytes>, last: bool) -> Result<()> {
        // Pingora would write an empty chunk as the terminator of a chunked body.
        if let Some(chunk) = chunk.filter(|chunk| !chunk.is_empty()) {
            complete_now(self.session.write_body(self.unsent.insert(chunk)))?;
        }
        if last {
            complete_now(self.session.finish_body())?;
        }
        Ok(())
    }

    pub fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let sent = ready!(self.wire().stream.lock().poll_sent(cx));
        self.unsent = None;
        Poll::Ready(sent.is_ok())
    }

    pub fn poll_part(&mut self, cx: &mut Context<'_>) -> Poll<Result<(Part<'_>, bool)>> {
        // Wait for the socket to be readable before calling Pingora. Pingora would hold a buffer
        // for the whole wait, and the buffer would have left the CPU caches by the time data
        // arrived.
        if let Http1Response::Awaited = self.response {
            let _ = ready!(self.wire().stream.lock().tcp().poll_read_ready(cx));
            self.response = Http1Response::Head;
        }
        let Http1Response::Body(left) = &mut self.response else {
            let head = ready!(poll_once(self.session.read_resp_header_parts(), cx))?;
            if let Some(forwarding) = &self.forwarding {
                forwarding.check(&head)?;
            }
            if head.status == StatusCode::SWITCHING_PROTOCOLS {
                self.response = Http1Response::Body(None);
            } else if !head.status.is_informational() {
                // If the response has a transfer coding, Pingora has already removed
                // `Content-Length`.
                self.response = Http1Response::Body(stated_length(&head.headers));
            }
            return Poll::Ready(Ok((Part::Head(head), self.session.is_body_done())));
        };
        let Some(chunk) = ready!(poll_once(self.session.read_body_ref(), cx))? else {
            return Poll::Ready(Ok((Part::Body(Chunk::EMPTY), true)));
        };
        // `is_body_done` cannot be called while the chunk borrows from the session, so the
        // remaining length is counted here.
        *left = left.map(|left| left.saturating_sub(chunk.len() as u64));
        Poll::Ready(Ok((Part::Body(Chunk::Borrowed(chunk)), *left == Some(0))))
    }

    pub fn upgrade(&mut self) -> bool {
        self.session.maybe_upgrade_body_writer();
        self.session.was_upgraded()
    }

    /// Prepares the connection for another request. Returns the new session and the server's idle
    /// limit, if it gave one. Returns `None` if the connection cannot be reused.
    pub fn reuse(mut self: Box<Self>) -> Option<(Box<Self>, Option<Duration>)> {
        self.session.respect_keepalive();
        let limit = self.session.resp_header().and_then(|head| idle_limit(&head.headers));
        // The future contains the whole session. Pinning it here saves a copy of it.
        self.session = HttpSession::new(pin!(self.session.reuse()).now_or_never()??);
        (self.unsent, self.response) = (None, Http1Response::Awaited);
        Some((self, limit))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_keep_alive_hint_leaves_a_margin() {
        for (hint, millis) in [
            ("timeout=5, max=100", Some(4000)),
            ("max=9,Timeout = \"1\"", Some(500)),
            ("timeout=0", Some(0)),
            ("timeout=-1", None),
            ("max=5", None),
        ] {
            let headers = HeaderMap::from_iter([(KEEP_ALIVE.clone(), hint.parse().unwrap())]);
            assert_eq!(idle_limit(&headers), millis.map(Duration::from_millis), "{hint}");
        }
    }
}
