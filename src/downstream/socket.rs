//! Wraps an HTTP/1 client's connection as the stream that Pingora reads and writes.
//!
//! The socket limits the size of a request head. It also reports reads and writes to the `Watch`,
//! which enforces the timeouts. Pingora only borrows the connection. When Pingora drops the socket,
//! the connection returns to the task that owns it, which sends any final refusal and closes it.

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

/// The slot that receives the connection when Pingora drops the socket.
pub type ReturnSlot = Arc<Mutex<Option<BufferedStream>>>;

pub struct Socket {
    /// This is in a mutex because Pingora's session exposes its stream only by shared reference.
    writer: Mutex<SocketWriter>,
    returned: ReturnSlot,
    half_closed: bool,
    watch: Arc<Watch>,
    limits: &'static Limits,
    header_bytes: usize,
    header_lines: usize,
}

struct SocketWriter {
    stream: Option<BufferedStream>,
    /// The number of bytes that had been written when the current write blocked. `None` if no write
    /// is waiting for the client.
    blocked_at: Option<u64>,
}

impl SocketWriter {
    fn stream(&mut self) -> &mut BufferedStream {
        self.stream.as_mut().expect("it is taken only on drop")
    }

    /// Sends buffered output, and reports to `watch` when a write starts or stops being blocked.
    fn poll_sent(&mut self, watch: &Watch, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let sent = self.stream().poll_sent(cx);
        let blocked_at = sent.is_pending().then_some(self.stream().written);
        if blocked_at != self.blocked_at {
            self.blocked_at.inspect(|_| watch.report(Event::WriteEnded(Side::Client)));
            blocked_at.inspect(|_| watch.report(Event::WriteStarted(Side::Client)));
            self.blocked_at = blocked_at;
        }
        sent
    }
}

impl Socket {
    /// Wraps a connection for Pingora. Also returns the slot through which the connection comes
    /// back.
    pub fn lend(
        stream: BufferedStream,
        watch: Arc<Watch>,
        limits: &'static Limits,
    ) -> (Stream, ReturnSlot) {
        let returned = ReturnSlot::default();
        let socket = Self {
            writer: SocketWriter { stream: Some(stream), blocked_at: None }.into(),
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
        self.writer.lock().poll_sent(&self.watch, cx)
    }

    /// Keeps all further output in the connection's write buffer until `release` is called.
    pub fn hold(&self) {
        self.writer.lock().stream().hold();
    }

    /// Ends the buffering that `hold` began. If anything was written since `hold`, `edit` is called
    /// to change the write buffer before it is sent.
    pub fn release(&self, edit: impl FnOnce(&mut Vec<u8>)) {
        self.writer.lock().stream().release(edit);
    }

    /// Returns the refusal for the request head read so far, if it exceeds a size limit.
    fn header_fault(&self) -> Option<Refusal> {
        let Limits { target_length, header_size, .. } = *self.limits;
        const REQUEST_LINE_OVERHEAD: usize = 64;
        if self.header_lines == 0 && self.header_bytes > target_length + REQUEST_LINE_OVERHEAD {
            return Some(Refusal::TARGET_TOO_LONG);
        }
        let too_large = self.header_bytes > target_length + header_size + REQUEST_LINE_OVERHEAD
            || self.header_lines > MAX_FIELDS + 1;
        too_large.then_some(Refusal::HEADER_TOO_LARGE)
    }
}

/// Counts line feeds. The compiler vectorises these `u8` sums, which have a lower start-up cost
/// than `memchr`.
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
        let (writer, watch) = (this.writer.get_mut(), &*this.watch);
        // Send pending output first, because the client may be waiting for `100 Continue`.
        if writer.stream().has_unsent()
            && let Poll::Ready(Err(error)) = writer.poll_sent(watch, cx)
        {
            return Poll::Ready(Err(error));
        }
        // A read in the `Head` phase means that the head is still incomplete, so all the bytes
        // counted so far belong to it.
        if let Some(fault) = fault.filter(|_| watch.progress().phase() == Phase::Head) {
            watch.report(Event::HeadRefused(fault));
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        let before = buf.filled().len();
        ready!(writer.stream().poll_read(cx, buf))?;
        let read = &buf.filled()[before..];
        let progress = *watch.progress();
        if read.is_empty() && progress.awaits_response() {
            // A client may close only its sending side and still want the response. Pingora would
            // treat that as a disconnect, so the end of the input is hidden from Pingora until it
            // reads the next request.
            this.half_closed |= progress.allows_half_close(Instant::now());
            // A client that has closed both directions answers the first response bytes with a TCP
            // reset. That shows up here as an error on the socket.
            let is_reset = writer.stream().tcp().take_error()?.is_some();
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
        // If Pingora writes before it has parsed a request, it is sending its own 400 response with
        // no body. Discard those bytes, so that Keyward's refusal can be sent instead.
        if matches!(self.watch.progress().phase(), Phase::Idle | Phase::Head) {
            self.watch
                .report(Event::HeadRefused(self.header_fault().unwrap_or(Refusal::MALFORMED)));
        } else {
            self.writer.get_mut().stream().write(cx, bytes);
        }
        Poll::Ready(Ok(bytes.len()))
    }

    /// Does nothing, because `poll_sent` flushes the buffered output.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_sent(cx)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        *self.returned.lock() = self.writer.get_mut().stream.take();
    }
}

pingora_stream!(Socket, id: |_| -1);
