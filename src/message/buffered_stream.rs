//! A connection to a client or an upstream, with an outbox.
//!
//! Pingora's HTTP/1 sessions cannot read while a write waits, and flush after every piece. So a
//! write here never waits: what the socket does not take stays in the outbox. The owner sends the
//! outbox with `poll_sent`, and must wait for that before it writes much more.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// Up to this much is copied to save a system call. More goes out from where it lies.
const GATHER: usize = 32 << 10;

/// How many empty outboxes a thread keeps for reuse. An idle connection holds none.
const SPARE_OUTBOXES: usize = 16;

/// NAT gateways forget a silent connection, some after only four minutes.
const PROBE_AFTER: Duration = Duration::from_secs(60);

/// Turns on TCP keep-alive. The connections of a listening socket inherit it.
pub fn keep_alive(socket: &impl AsFd) -> io::Result<()> {
    SockRef::from(socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(PROBE_AFTER))
}

thread_local! {
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// A TCP connection, with or without TLS.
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

impl Transport for tokio_rustls::client::TlsStream<TcpStream> {
    fn tcp(&self) -> &TcpStream {
        self.get_ref().0
    }
}

pub struct BufferedStream {
    transport: Box<dyn Transport>,
    outbox: Vec<u8>,
    /// Whether the transport has taken bytes that it may not have sent yet.
    needs_flush: bool,
    /// While the outbox is held, its length when that began.
    held_at: Option<usize>,
    /// How many bytes the transport has taken in all.
    pub written: u64,
}

impl BufferedStream {
    pub fn new(transport: impl Transport + 'static) -> Self {
        Self {
            transport: Box::new(transport),
            outbox: Vec::new(),
            needs_flush: false,
            held_at: None,
            written: 0,
        }
    }

    pub fn tcp(&self) -> &TcpStream {
        self.transport.tcp()
    }

    /// Makes `write` only queue, until `release`.
    pub fn hold(&mut self) {
        self.held_at = Some(self.outbox.len());
    }

    /// Lets `edit` change the outbox, if anything has been written since `hold`.
    pub fn release(&mut self, edit: impl FnOnce(&mut Vec<u8>)) {
        if self.held_at.take().is_some_and(|length| length < self.outbox.len()) {
            edit(&mut self.outbox);
        }
    }

    /// Whether the owner should wait for `poll_sent` before it writes more.
    pub fn is_full(&self) -> bool {
        self.outbox.len() > GATHER
    }

    pub fn has_unsent(&self) -> bool {
        self.needs_flush || !self.outbox.is_empty()
    }

    /// Adds `bytes` to the outbox, however many they are.
    pub fn queue(&mut self, bytes: &[u8]) {
        if self.outbox.capacity() == 0 && !bytes.is_empty() {
            self.outbox = SPARE.with_borrow_mut(Vec::pop).unwrap_or_default();
        }
        self.outbox.extend_from_slice(bytes);
    }

    /// Queues `bytes`. If that would overfill the outbox, first sends what the socket takes at once.
    pub fn write(&mut self, cx: &mut Context<'_>, mut bytes: &[u8]) {
        // An error leaves bytes in the outbox, so `poll_sent` meets it again.
        while self.held_at.is_none()
            && self.outbox.len() + bytes.len() > GATHER
            && let Poll::Ready(Ok(taken)) = self.poll_write_with(cx, bytes)
        {
            bytes = &bytes[taken..];
        }
        self.queue(bytes);
    }

    /// Writes the outbox and then `more`, once. Returns how much of `more` was taken.
    fn poll_write_with(&mut self, cx: &mut Context<'_>, more: &[u8]) -> Poll<io::Result<usize>> {
        let transport = Pin::new(&mut *self.transport);
        let taken = ready!(match (&self.outbox[..], more) {
            (only, []) | ([], only) => transport.poll_write(cx, only),
            (first, second) => {
                transport.poll_write_vectored(cx, &[IoSlice::new(first), IoSlice::new(second)])
            }
        })?;
        if taken == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        self.needs_flush = true;
        self.written += taken as u64;
        let of_outbox = taken.min(self.outbox.len());
        self.outbox.drain(..of_outbox);
        Poll::Ready(Ok(taken - of_outbox))
    }

    /// Ready once the socket has taken all that was written.
    pub fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.outbox.is_empty() {
            ready!(self.poll_write_with(cx, &[]))?;
        }
        if self.needs_flush {
            let outbox = std::mem::take(&mut self.outbox);
            SPARE.with_borrow_mut(|spare| {
                if spare.len() < SPARE_OUTBOXES && (1..=4 * GATHER).contains(&outbox.capacity()) {
                    spare.push(outbox);
                }
            });
            ready!(Pin::new(&mut *self.transport).poll_flush(cx))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.transport).poll_read(cx, buf)
    }

    /// Sends all that was written, and then closes the sending side.
    pub fn poll_shutdown(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_sent(cx))?;
        Pin::new(&mut *self.transport).poll_shutdown(cx)
    }
}
