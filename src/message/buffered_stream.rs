//! A connection to a client or an upstream, with a write buffer that is called the outbox.
//!
//! Pingora's HTTP/1 sessions cannot read while a write is pending, and they flush after every piece
//! that they write. A write to this stream therefore never waits: any bytes that the socket does
//! not accept stay in the outbox. The owner sends the outbox with `poll_sent`, and must wait for
//! that to complete before it writes much more.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// Small writes are collected in the write buffer (the outbox), up to this many bytes in total, so
/// that they share one system call. Larger writes are sent directly from the caller's buffer.
const COALESCE_LIMIT: usize = 32 << 10;

/// How many empty write buffers each thread keeps for reuse. Connections borrow these buffers, so
/// that an idle connection needs none.
const MAX_SPARE_OUTBOXES: usize = 16;

/// How long a connection is idle before TCP keep-alive probes start. NAT gateways drop idle
/// connections, some after only four minutes.
const KEEP_ALIVE_IDLE: Duration = Duration::from_secs(60);

/// Enables TCP keep-alive. On a listening socket, accepted connections inherit the setting.
pub fn keep_alive(socket: &impl AsFd) -> io::Result<()> {
    SockRef::from(socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE_IDLE))
}

thread_local! {
    static SPARE_OUTBOXES: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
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
    /// Whether the transport has accepted bytes that it may still be buffering, as TLS does.
    needs_flush: bool,
    /// The length of the write buffer (`outbox`) when `hold` paused sending. It is `None` while
    /// sending is not paused.
    hold_start: Option<usize>,
    /// The total number of bytes that the transport has accepted.
    pub written: u64,
}

impl BufferedStream {
    pub fn new(transport: impl Transport + 'static) -> Self {
        Self {
            transport: Box::new(transport),
            outbox: Vec::new(),
            needs_flush: false,
            hold_start: None,
            written: 0,
        }
    }

    pub fn tcp(&self) -> &TcpStream {
        self.transport.tcp()
    }

    /// Makes `write` queue all bytes without sending any, until `release` is called. This lets the
    /// caller edit a head after Pingora has written it.
    pub fn hold(&mut self) {
        self.hold_start = Some(self.outbox.len());
    }

    /// Lets `write` send again after `hold`. If anything was written since `hold`, `edit` is called
    /// to change the write buffer before it is sent.
    pub fn release(&mut self, edit: impl FnOnce(&mut Vec<u8>)) {
        if self.hold_start.take().is_some_and(|length| length < self.outbox.len()) {
            edit(&mut self.outbox);
        }
    }

    /// Whether the owner should wait for `poll_sent` before it writes more.
    pub fn is_full(&self) -> bool {
        self.outbox.len() > COALESCE_LIMIT
    }

    pub fn has_unsent(&self) -> bool {
        self.needs_flush || !self.outbox.is_empty()
    }

    /// Appends `bytes` to the write buffer, regardless of its size limit, and sends nothing.
    pub fn queue(&mut self, bytes: &[u8]) {
        if self.outbox.capacity() == 0 && !bytes.is_empty() {
            self.outbox = SPARE_OUTBOXES.with_borrow_mut(Vec::pop).unwrap_or_default();
        }
        self.outbox.extend_from_slice(bytes);
    }

    /// Writes `bytes` without waiting. If they would overfill the write buffer, as much as the
    /// socket accepts is sent immediately. The remainder is buffered.
    pub fn write(&mut self, cx: &mut Context<'_>, mut bytes: &[u8]) {
        // An error can be ignored here. The bytes stay in the outbox, so `poll_sent` will get the
        // error again and report it.
        while self.hold_start.is_none()
            && self.outbox.len() + bytes.len() > COALESCE_LIMIT
            && let Poll::Ready(Ok(accepted)) = self.poll_write_with(cx, bytes)
        {
            bytes = &bytes[accepted..];
        }
        self.queue(bytes);
    }

    /// Makes one write to the transport, of the buffered bytes followed by `more`. Returns how many
    /// bytes of `more` the transport accepted.
    fn poll_write_with(&mut self, cx: &mut Context<'_>, more: &[u8]) -> Poll<io::Result<usize>> {
        let transport = Pin::new(&mut *self.transport);
        let accepted = ready!(match (&self.outbox[..], more) {
            (only, []) | ([], only) => transport.poll_write(cx, only),
            (first, second) => {
                transport.poll_write_vectored(cx, &[IoSlice::new(first), IoSlice::new(second)])
            }
        })?;
        if accepted == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        self.needs_flush = true;
        self.written += accepted as u64;
        let from_outbox = accepted.min(self.outbox.len());
        self.outbox.drain(..from_outbox);
        Poll::Ready(Ok(accepted - from_outbox))
    }

    /// Sends the buffered bytes, and is ready once the socket has accepted every byte that was
    /// written.
    pub fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.outbox.is_empty() {
            ready!(self.poll_write_with(cx, &[]))?;
        }
        if self.needs_flush {
            let outbox = std::mem::take(&mut self.outbox);
            SPARE_OUTBOXES.with_borrow_mut(|spare| {
                if spare.len() < MAX_SPARE_OUTBOXES
                    && (1..=4 * COALESCE_LIMIT).contains(&outbox.capacity())
                {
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

    /// Sends the buffered bytes, and then shuts down the sending side of the connection.
    pub fn poll_shutdown(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_sent(cx))?;
        Pin::new(&mut *self.transport).poll_shutdown(cx)
    }
}
