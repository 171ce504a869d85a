//! A client's connection as Pingora sees it.
//!
//! The socket bounds the head, tells the watch when bytes move, and joins a response's head and body
//! into one write. Pingora only borrows the connection: when it lets go, the transport returns to
//! the task that owns it, which sends any last refusal and closes it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use parking_lot::Mutex;
use pingora_core::protocols::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::config::Limits;
use crate::downstream::progress::{Event, Phase, Side};
use crate::downstream::watch::Watch;
use crate::message::stream::pingora_stream;
use crate::refusal::Refusal;

/// Up to this much is copied to save a write. Anything larger goes out from where it lies.
const GATHER: usize = 8 << 10;

/// Pingora refuses more header fields than this.
const MAX_FIELDS: usize = 256;

pub trait Transport: AsyncRead + AsyncWrite + Unpin + Send + Sync {
    fn tcp(&self) -> &TcpStream;
}

impl Transport for TcpStream {
    fn tcp(&self) -> &TcpStream {
        self
    }
}

impl Transport for tokio_rustls::server::TlsStream<TcpStream> {
    fn tcp(&self) -> &TcpStream {
        self.get_ref().0
    }
}

/// Where the transport, and what is still unsent, is left when Pingora drops the socket.
pub type Returned = Arc<Mutex<Option<(Box<dyn Transport>, Vec<u8>)>>>;

pub struct Socket {
    transport: Option<Box<dyn Transport>>,
    returned: Returned,
    unsent: Vec<u8>,
    /// Whether the transport has taken bytes that it may not have sent yet.
    needs_flush: bool,
    blocked: bool,
    half_closed: bool,
    /// `None` for HTTP/2, whose streams have a watch each.
    watch: Option<Arc<Watch>>,
    limits: &'static Limits,
    header_bytes: usize,
    header_lines: usize,
}

impl Socket {
    pub fn lend(
        transport: Box<dyn Transport>,
        watch: Option<Arc<Watch>>,
        limits: &'static Limits,
    ) -> (Stream, Returned) {
        let returned = Returned::default();
        let socket = Self {
            transport: Some(transport),
            returned: returned.clone(),
            unsent: Vec::new(),
            needs_flush: false,
            blocked: false,
            half_closed: false,
            watch,
            limits,
            header_bytes: 0,
            header_lines: 0,
        };
        (Box::new(socket), returned)
    }

    fn transport(transport: &mut Option<Box<dyn Transport>>) -> Pin<&mut dyn Transport> {
        Pin::new(transport.as_deref_mut().expect("it is taken only on drop"))
    }

    /// Tells the watch when a write starts or stops waiting for the client.
    fn note<T>(&mut self, write: Poll<T>) -> Poll<T> {
        if write.is_pending() != self.blocked
            && let Some(watch) = &self.watch
        {
            self.blocked = write.is_pending();
            let event = if self.blocked { Event::WriteStarted } else { Event::WriteEnded };
            watch.report(event(Side::Client));
        }
        write
    }

    /// Writes all that is unsent, along with some of `more`. Returns how much of `more`.
    fn poll_send(&mut self, cx: &mut Context<'_>, more: &[u8]) -> Poll<io::Result<usize>> {
        while !self.unsent.is_empty() || !more.is_empty() {
            let transport = Self::transport(&mut self.transport);
            let write = match (&self.unsent[..], more) {
                (only, []) | ([], only) => transport.poll_write(cx, only),
                (first, second) => {
                    transport.poll_write_vectored(cx, &[IoSlice::new(first), IoSlice::new(second)])
                }
            };
            let written = ready!(self.note(write))?;
            self.needs_flush = true;
            let of_unsent = written.min(self.unsent.len());
            self.unsent.drain(..of_unsent);
            match written {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                _ if written > of_unsent => return Poll::Ready(Ok(written - of_unsent)),
                _ => {}
            }
        }
        Poll::Ready(Ok(0))
    }

    /// Why a header that Pingora cannot finish, or has given up on, is refused.
    fn header_fault(&self) -> Option<Refusal> {
        let Limits { target_length, header_size, .. } = *self.limits;
        const AROUND_TARGET: usize = 64;
        if self.header_lines == 0 && self.header_bytes > target_length + AROUND_TARGET {
            return Some(Refusal::TARGET_TOO_LONG);
        }
        let too_large = self.header_bytes > target_length + header_size + AROUND_TARGET
            || self.header_lines > MAX_FIELDS + 1;
        too_large.then_some(Refusal::HEADER_TOO_LARGE)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // A request reads whenever it waits, so nothing written lingers here during a silence.
        if self.watch.is_some()
            && (self.needs_flush || !self.unsent.is_empty())
            && let Poll::Ready(Err(error)) = self.as_mut().poll_flush(cx)
        {
            return Poll::Ready(Err(error));
        }
        let this = &mut *self;
        // Pingora asks for more of a head only while that is incomplete.
        if let (Some(fault), Some(watch)) = (this.header_fault(), &this.watch)
            && watch.progress().phase() == Phase::Head
        {
            watch.report(Event::HeadRefused(fault));
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        let before = buf.filled().len();
        ready!(Self::transport(&mut this.transport).poll_read(cx, buf))?;
        let Some(watch) = &this.watch else { return Poll::Ready(Ok(())) };
        let read = &buf.filled()[before..];
        let progress = *watch.progress();
        if read.is_empty() && progress.awaits_response() {
            // Pingora would take a half-close for a hang-up, so the end of the input is kept from
            // it until it reads for the next request.
            this.half_closed |= progress.allows_half_close(Instant::now());
            // A client that has gone altogether answers the response's first bytes with a reset.
            let is_reset = Self::transport(&mut this.transport).tcp().take_error()?.is_some();
            return if this.half_closed && !is_reset { Poll::Pending } else { Poll::Ready(Ok(())) };
        }
        if progress.is_between_requests() && !read.is_empty() {
            watch.report(Event::HeadStarted);
            this.header_bytes = 0;
            this.header_lines = 0;
        } else if progress.phase() != Phase::Head {
            return Poll::Ready(Ok(()));
        }
        this.header_bytes += read.len();
        this.header_lines += memchr::memchr_iter(b'\n', read).count();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        // With no request yet, this is Pingora's own bare 400. Ours takes its place.
        if let Some(watch) = &self.watch
            && matches!(watch.progress().phase(), Phase::Idle | Phase::Head)
        {
            watch.report(Event::HeadRefused(self.header_fault().unwrap_or(Refusal::MALFORMED)));
            return Poll::Ready(Ok(bytes.len()));
        }
        if self.unsent.len() + bytes.len() > GATHER {
            return self.poll_send(cx, bytes);
        }
        if self.unsent.capacity() == 0 {
            self.unsent.reserve(GATHER);
        }
        self.unsent.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx, &[]))?;
        if self.needs_flush {
            // An idle connection holds no buffer.
            self.unsent = Vec::new();
            let flush = Self::transport(&mut self.transport).poll_flush(cx);
            ready!(self.note(flush))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        *self.returned.lock() =
            self.transport.take().map(|transport| (transport, std::mem::take(&mut self.unsent)));
    }
}

pingora_stream!(Socket, id: |_| -1);
