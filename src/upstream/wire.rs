//! Adapts an HTTP/1 connection to an upstream to the stream interface that Pingora needs.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use parking_lot::Mutex;
use pingora_core::protocols::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::unconstrained;

use super::egress::Forwarding;
use crate::message::buffered_stream::BufferedStream;
use crate::message::stream::pingora_stream;

pub struct Wire {
    /// The connection. It is in a mutex because Pingora's session lends out its stream only by
    /// shared reference.
    pub stream: Mutex<BufferedStream>,
    /// Set if the peer is an egress proxy that forwards each request, rather than the upstream.
    pub forwarding: Option<Arc<Forwarding>>,
    response: ResponseProgress,
}

enum ResponseProgress {
    Awaited,
    Arriving,
    /// The response has paused once, and the bytes received until then were acknowledged at once.
    Acknowledged,
}

pingora_stream!(Wire, id: |wire| wire.stream.lock().tcp().as_raw_fd());

impl Wire {
    pub fn new(stream: BufferedStream) -> Self {
        Self { stream: stream.into(), forwarding: None, response: ResponseProgress::Awaited }
    }

    pub fn of(stream: &Stream) -> &Self {
        (**stream).as_any().downcast_ref().expect("every session is opened on a Wire")
    }

    /// Returns whether an idle connection is still open and has received nothing. This makes no
    /// system call unless the runtime has seen the socket become readable.
    pub fn is_quiet(&self) -> bool {
        let read = poll_fn(|cx| self.stream.lock().poll_read(cx, &mut ReadBuf::new(&mut [0])));
        // Once a task has used up its Tokio budget, every read returns `Pending`. Without
        // `unconstrained`, a closed socket would then look quiet.
        unconstrained(read).now_or_never().is_none()
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = self.stream.get_mut().poll_read(cx, buf);
        match self.response {
            ResponseProgress::Awaited if read.is_ready() => {
                self.response = ResponseProgress::Arriving
            }
            // The server may hold back the rest of the response until it gets an ACK, which Linux
            // delays for 40 ms.
            ResponseProgress::Arriving if read.is_pending() => {
                let _ = self.stream.get_mut().tcp().set_quickack(true);
                self.response = ResponseProgress::Acknowledged;
            }
            _ => {}
        }
        read
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.response = ResponseProgress::Awaited;
        self.stream.get_mut().write(cx, bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    /// Does nothing, because queued bytes are sent by `BufferedStream::poll_sent`.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Shuts the stream down without waiting. TLS's `close_notify` is sent only if the socket
    /// accepts it at once.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let _ = self.stream.get_mut().poll_shutdown(cx);
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpStream};
    use tokio::task::coop::{consume_budget, has_budget_remaining};

    use super::*;

    #[tokio::test]
    async fn a_closed_connection_is_noticed_by_a_task_that_has_used_its_budget() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let tcp = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        drop(listener.accept().await);
        tcp.readable().await.unwrap();
        while has_budget_remaining() {
            consume_budget().await;
        }
        assert!(!Wire::new(BufferedStream::new(tcp)).is_quiet());
    }
}
