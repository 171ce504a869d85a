//! A `BufferedStream` as the `h2` crate sees it.
//!
//! The crate flushes after every DATA frame. Here a flush does nothing, and the connection's task
//! sends at the end of its `turn`. So the frames of many streams share one write.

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

/// After reading this much, a connection lets its streams run. They take their frames out of the
/// `h2` crate, which needs about 256 bytes for each, however short it is.
const READ_AT_ONCE: usize = 128 << 10;

/// The memory that the `h2` crate may use for short frames that no stream has taken yet. One read
/// of `READ_AT_ONCE` needs at most a twentieth of this.
pub const SHORT_FRAME_BUDGET: usize = 64 << 20;

#[derive(Clone)]
pub struct H2BufferedStream {
    pub link: Arc<Mutex<BufferedStream>>,
    /// What has been read since the connection last paused.
    read: usize,
    /// How many reads have brought bytes, which shows that the peer is alive.
    pub reads: Arc<AtomicU64>,
}

impl H2BufferedStream {
    pub fn new(link: BufferedStream) -> Self {
        Self { link: Arc::new(link.into()), read: 0, reads: Arc::default() }
    }

    /// Runs `work`, and then sends as much as the socket takes. The task is woken when the socket
    /// takes more.
    pub fn turn<T>(&self, cx: &mut Context<'_>, work: impl FnOnce(&mut Context<'_>) -> T) -> T {
        let result = work(cx);
        // A failure needs no report, because the next read fails too.
        let _ = self.link.lock().poll_sent(cx);
        result
    }
}

impl AsyncRead for H2BufferedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.read >= READ_AT_ONCE {
            self.read = 0;
            return poll_once(tokio::task::yield_now(), cx).map(Ok);
        }
        let before = buf.filled().len();
        let read = self.link.lock().poll_read(cx, buf);
        self.read = if read.is_ready() { self.read + buf.filled().len() - before } else { 0 };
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
        let mut link = self.link.lock();
        if link.is_full() {
            ready!(link.poll_sent(cx))?;
        }
        link.write(cx, bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// The connection's task closes the link itself.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
