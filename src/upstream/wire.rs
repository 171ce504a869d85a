//! A connection to an upstream, as Pingora sees it.
//!
//! Pingora's HTTP/1 session cannot read while a write waits. So there a write never waits: it fills an outbox,
//! and the session's owner sends that with `poll_sent` before it writes more.

use std::io::{self, IoSlice};
use std::os::fd::RawFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::message::stream::pingora_stream;

/// A longer piece of a body is sent from where it lies, as far as the socket takes it.
const COPIED: usize = 8 << 10;

pub trait Transport: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Transport for T {}

pub struct Wire {
    /// The session lends its stream only by shared reference.
    inner: Mutex<Inner>,
    socket: RawFd,
    pub is_http2: bool,
    /// Whether TLS has agreed on the version.
    pub is_negotiated: bool,
}

struct Inner {
    transport: Box<dyn Transport>,
    outbox: BytesMut,
    needs_flush: bool,
    /// Whether the request's head has been written. That always waits, because it may be edited.
    has_head: bool,
}

pingora_stream!(Wire, id: |wire| wire.socket);

impl Wire {
    pub fn new(transport: impl Transport + 'static, socket: RawFd, is_http2: bool) -> Self {
        let inner = Inner {
            transport: Box::new(transport),
            outbox: BytesMut::new(),
            needs_flush: false,
            has_head: false,
        };
        Self { inner: inner.into(), socket, is_http2, is_negotiated: false }
    }

    pub fn poll_sent(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Inner { transport, outbox, needs_flush, .. } = &mut *self.inner.lock();
        while !outbox.is_empty() {
            match ready!(Pin::new(&mut *transport).poll_write(cx, outbox))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => outbox.advance(written),
            }
            *needs_flush = true;
        }
        if *needs_flush {
            // A pooled connection holds no buffer.
            *outbox = BytesMut::new();
            ready!(Pin::new(transport).poll_flush(cx))?;
            *needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    pub fn begin_request(&self) {
        self.inner.lock().has_head = false;
    }

    pub fn edit_outbox(&self, edit: impl FnOnce(&mut BytesMut)) {
        edit(&mut self.inner.lock().outbox);
    }

    fn transport(&mut self) -> Pin<&mut dyn Transport> {
        Pin::new(&mut *self.inner.get_mut().transport)
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.transport().poll_read(cx, buf)
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.is_http2 {
            return self.transport().poll_write(cx, bytes);
        }
        let Inner { transport, outbox, needs_flush, has_head } = self.inner.get_mut();
        let mut rest = bytes;
        // An error is met again by `poll_sent`, whose caller goes on to read the response.
        if bytes.len() > COPIED
            && *has_head
            && let Poll::Ready(Ok(written)) = Pin::new(transport)
                .poll_write_vectored(cx, &[IoSlice::new(outbox), IoSlice::new(bytes)])
        {
            let of_outbox = written.min(outbox.len());
            outbox.advance(of_outbox);
            rest = &bytes[written - of_outbox..];
            *needs_flush = true;
        }
        *has_head = true;
        outbox.extend_from_slice(rest);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.is_http2 { self.transport().poll_flush(cx) } else { Poll::Ready(Ok(())) }
    }

    /// TLS says goodbye only if that takes no wait.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let _ = self.transport().poll_shutdown(cx);
        Poll::Ready(Ok(()))
    }
}
