//! One request to an upstream and its response, in either HTTP version.
//!
//! Writes only queue their data and never wait. The response can therefore be read even while the
//! upload is blocked.

use std::task::{Context, Poll};

use bytes::Bytes;
use http::Version;
use pingora_core::{Error, Result};
use pingora_http::RequestHeader;

use super::endpoint::{Dialled, Endpoint};
use super::http1::Http1Session;
use super::http2::Http2Session;
use crate::message::head_patch::HeadPatch;
use crate::message::part::Part;
use crate::message::request_line::OriginalTarget;

pub enum UpstreamSession {
    Http1(Box<Http1Session>),
    Http2(Box<Http2Session>),
}

impl UpstreamSession {
    /// Starts the first request on a new connection. `is_exclusive` keeps other calls off an HTTP/2
    /// connection until the response begins.
    pub fn new(connection: Dialled, is_exclusive: bool) -> Self {
        match connection {
            Dialled::Http1 { wire, .. } => Self::Http1(Http1Session::new(wire)),
            Dialled::Http2(connection) => Self::Http2(Http2Session::new(connection, is_exclusive)),
        }
    }

    pub fn version(&self) -> Version {
        match self {
            Self::Http1(_) => Version::HTTP_11,
            Self::Http2(_) => Version::HTTP_2,
        }
    }

    /// Queues `head`, which must already have its `Host` and framing headers.
    ///
    /// `patch` and `target` apply only to HTTP/1. `patch` edits the serialised head. `target`
    /// restores the bytes of the client's target that Keyward percent-encoded in order to parse it.
    pub fn write_head(
        &mut self,
        head: RequestHeader,
        (patch, target): (HeadPatch, Option<&OriginalTarget>),
        endpoint: &Endpoint,
        has_body: bool,
    ) -> Result<()> {
        let written = match self {
            Self::Http1(session) => session.write_head(head, patch, target),
            Self::Http2(session) => session.write_head(head, &endpoint.pseudo_origin, has_body),
        };
        written.map_err(Error::into_up)
    }

    /// Queues `chunk`. The caller should wait for `poll_sent` before it queues much more.
    pub fn write_body(&mut self, chunk: Option<Bytes>, last: bool) -> Result<()> {
        let written = match self {
            Self::Http1(session) => session.write_body(chunk, last),
            Self::Http2(session) => session.write_body(chunk, last),
        };
        written.map_err(Error::into_up)
    }

    /// Sends the queued data. Returns false if the upstream has stopped accepting data, in which
    /// case its response may say why.
    pub fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        match self {
            Self::Http1(session) => session.poll_sent(cx),
            Self::Http2(session) => session.poll_sent(cx),
        }
    }

    /// Returns the next part of the response, and whether it is the last part.
    pub fn poll_part(&mut self, cx: &mut Context<'_>) -> Poll<Result<(Part<'_>, bool)>> {
        let part = match self {
            Self::Http1(session) => session.poll_part(cx),
            Self::Http2(session) => session.poll_part(cx),
        };
        part.map_err(Error::into_up)
    }

    /// Buffers the HTTP/2 frames that have arrived. Call this instead of `poll_part` while the
    /// client is not reading. See `H2Inbox::gather`.
    pub fn gather(&mut self, cx: &mut Context<'_>) {
        if let Self::Http2(session) = self {
            session.gather(cx);
        }
    }

    /// Switches to relaying unframed bytes after a 101 response. Returns whether the protocol was
    /// switched.
    pub fn upgrade(&mut self) -> bool {
        match self {
            Self::Http1(session) => session.upgrade(),
            Self::Http2(_) => false,
        }
    }

    /// Keeps later calls off this session's HTTP/2 connection, which may be dead.
    pub fn retire(&self) {
        if let Self::Http2(session) = self {
            session.slot.retire();
        }
    }
}
