//! An HTTP/1 client's connection as Pingora sees it.
//!
//! The socket bounds the head, and tells the watch when bytes move. Pingora only borrows the
//! connection: when it lets go, the link returns to the task that owns it, which sends any last
//! refusal and closes it.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use parking_lot::Mutex;
use pingora_core::protocols::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::progress::{Event, Phase, Side};
use super::watch::Watch;
use crate::config::Limits;
use crate::message::buffered_stream::BufferedStream;
use crate::message::refusal::Refusal;
use crate::message::stream::pingora_stream;

/// Pingora refuses more header fields than this.
const MAX_FIELDS: usize = 256;

/// Where the link is left when Pingora drops the socket.
pub type Returned = Arc<Mutex<Option<BufferedStream>>>;

pub struct Socket {
    /// Pingora's session lends its stream only by shared reference.
    sender: Mutex<SocketWriter>,
    returned: Returned,
    half_closed: bool,
    watch: Arc<Watch>,
    limits: &'static Limits,
    header_bytes: usize,
    header_lines: usize,
}

struct SocketWriter {
    link: Option<BufferedStream>,
    /// While a write waits for the client: how much had been written when the wait began.
    blocked_at: Option<u64>,
}

impl SocketWriter {
    fn link(&mut self) -> &mut BufferedStream {
        self.link.as_mut().expect("it is taken only on drop")
    }

    /// Tells `watch` when a write starts or stops waiting for the client.
    fn poll_sent(&mut self, watch: &Watch, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let sent = self.link().poll_sent(cx);
        let blocked_at = sent.is_pending().then_some(self.link().written);
        if blocked_at != self.blocked_at {
            self.blocked_at.inspect(|_| watch.report(Event::WriteEnded(Side::Client)));
            blocked_at.inspect(|_| watch.report(Event::WriteStarted(Side::Client)));
            self.blocked_at = blocked_at;
        }
        sent
    }
}

impl Socket {
    pub fn lend(
        link: BufferedStream,
        watch: Arc<Watch>,
        limits: &'static Limits,
    ) -> (Stream, Returned) {
        let returned = Returned::default();
        let socket = Self {
            sender: SocketWriter { link: Some(link), blocked_at: None }.into(),
            returned: returned.clone(),
            half_closed: false,
            watch,
            limits,
            header_bytes: 0,
            header_lines: 0,
        };
        (Box::new(socket), returned)
    }

    pub fn of(stream: &Stream) -> &Self {
        (**stream).as_any().downcast_ref().expect("every HTTP/1 session is opened on a Socket")
    }

    pub fn poll_sent(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.sender.lock().poll_sent(&self.watch, cx)
    }

    /// Keeps what is written from now on in the outbox, until `release`.
    pub fn hold(&self) {
        self.sender.lock().link().hold();
    }

    /// Lets `edit` change the outbox, if anything has been written since `hold`.
    pub fn release(&self, edit: impl FnOnce(&mut Vec<u8>)) {
        self.sender.lock().link().release(edit);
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

/// Sums of single bytes are vectorised, and start faster than `memchr` does.
fn count_lines(text: &[u8]) -> usize {
    let count = |block: &[u8]| block.iter().map(|byte| u8::from(*byte == b'\n')).sum::<u8>();
    text.chunks(128).map(|block| usize::from(count(block))).sum()
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let fault = self.header_fault();
        let this = &mut *self;
        let (sender, watch) = (this.sender.get_mut(), &*this.watch);
        // A client may wait for `100 Continue` before it sends what is to be read.
        if sender.link().has_unsent()
            && let Poll::Ready(Err(error)) = sender.poll_sent(watch, cx)
        {
            return Poll::Ready(Err(error));
        }
        // Pingora asks for more of a head only while that is incomplete.
        if let Some(fault) = fault.filter(|_| watch.progress().phase() == Phase::Head) {
            watch.report(Event::HeadRefused(fault));
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        let before = buf.filled().len();
        ready!(sender.link().poll_read(cx, buf))?;
        let read = &buf.filled()[before..];
        let progress = *watch.progress();
        if read.is_empty() && progress.awaits_response() {
            // Pingora would take a half-close for a hang-up, so the end of the input is kept from
            // it until it reads for the next request.
            this.half_closed |= progress.allows_half_close(Instant::now());
            // A client that has gone altogether answers the response's first bytes with a reset.
            let is_reset = sender.link().tcp().take_error()?.is_some();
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
        this.header_lines += count_lines(read);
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
        if matches!(self.watch.progress().phase(), Phase::Idle | Phase::Head) {
            self.watch
                .report(Event::HeadRefused(self.header_fault().unwrap_or(Refusal::MALFORMED)));
        } else {
            self.sender.get_mut().link().write(cx, bytes);
        }
        Poll::Ready(Ok(bytes.len()))
    }

    /// Only `poll_sent` sends.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_sent(cx)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        *self.returned.lock() = self.sender.get_mut().link.take();
    }
}

pingora_stream!(Socket, id: |_| -1);
