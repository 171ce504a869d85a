//! Adapts a `BufferedStream` to the I/O traits that the `h2` crate needs.
//!
//! The `h2` crate flushes after every DATA frame. This adapter ignores those flushes. Instead, the
//! connection's task sends the write buffer at the end of each call to `run_and_send`. The frames
//! of many streams therefore share one write.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::buffered_stream::BufferedStream;
use super::stream::poll_once;

/// After reading this many bytes, a connection yields so that its streams can take their frames out
/// of the `h2` crate. The crate needs about 256 bytes for each buffered frame, however short the
/// frame is.
const MAX_READ_BEFORE_YIELD: usize = 128 << 10;

/// The maximum memory, in bytes, that the `h2` crate may use for short frames that no stream has
/// consumed yet. The frames in `MAX_READ_BEFORE_YIELD` bytes of input use at most a twentieth of
/// this budget.
pub const SHORT_FRAME_BUDGET: usize = 64 << 20;

#[derive(Clone)]
pub struct H2BufferedStream {
    pub inner: Arc<Mutex<BufferedStream>>,
    /// The number of bytes read since the connection last yielded or waited for the socket.
    read_since_yield: usize,
    /// The number of completed reads. An increase shows that the peer is alive.
    pub reads: Arc<AtomicU64>,
}

impl H2BufferedStream {
    pub fn new(stream: BufferedStream) -> Self {
        Self { inner: Arc::new(stream.into()), read_since_yield: 0, reads: Arc::default() }
    }

    /// Runs `work`, and then sends as much of the write buffer as the socket accepts. If bytes
    /// remain, the task is woken when the socket becomes writable.
    pub fn run_and_send<T>(
        &self,
        cx: &mut Context<'_>,
        work: impl FnOnce(&mut Context<'_>) -> T,
    ) -> T {
        let result = work(cx);
        // A write error can be ignored here, because the next read fails too.
        let _ = self.inner.lock().poll_sent(cx);
        result
    }
}

impl AsyncRead for H2BufferedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.read_since_yield >= MAX_READ_BEFORE_YIELD {
            self.read_since_yield = 0;
            return poll_once(tokio::task::yield_now(), cx).map(Ok);
        }
        let before = buf.filled().len();
        let read = self.inner.lock().poll_read(cx, buf);
        self.read_since_yield =
            if read.is_ready() { self.read_since_yield + buf.filled().len() - before } else { 0 };
        self.reads.fetch_add(read.is_ready().into(), Relaxed);
        read
    }
}

impl AsyncWrite for H2BufferedStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut stream = self.inner.lock();
        if stream.is_full() {
            ready!(stream.poll_sent(cx))?;
        }
        stream.write(cx, bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Does nothing, because the connection's task shuts down the `BufferedStream` itself.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
