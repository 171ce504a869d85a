//! An HTTP/1 connection to an upstream, as Pingora sees it.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use parking_lot::Mutex;
use pingora_core::protocols::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::unconstrained;

use crate::message::buffered_stream::BufferedStream;
use crate::message::stream::pingora_stream;

pub struct Wire {
    /// Pingora's session lends its stream only by shared reference.
    pub link: Mutex<BufferedStream>,
    response: ResponseProgress,
}

enum ResponseProgress {
    Awaited,
    Arriving,
    /// It has paused once, and what had come by then has been acknowledged.
    Acknowledged,
}

pingora_stream!(Wire, id: |wire| wire.link.lock().tcp().as_raw_fd());

impl Wire {
    pub fn new(link: BufferedStream) -> Self {
        Self { link: link.into(), response: ResponseProgress::Awaited }
    }

    pub fn of(stream: &Stream) -> &Self {
        (**stream).as_any().downcast_ref().expect("every session is opened on a Wire")
    }

    /// Whether an idle connection has neither been closed nor sent anything. This makes no system
    /// call unless the runtime has seen the socket become readable.
    pub fn is_quiet(&self) -> bool {
        let read = poll_fn(|cx| self.link.lock().poll_read(cx, &mut ReadBuf::new(&mut [0])));
        // Once a task has used its budget of reads, the runtime would call every socket quiet.
        unconstrained(read).now_or_never().is_none()
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = self.link.get_mut().poll_read(cx, buf);
        match self.response {
            ResponseProgress::Awaited if read.is_ready() => {
                self.response = ResponseProgress::Arriving
            }
            // A server may hold back the rest until it has an ACK, which Linux delays for 40 ms.
            ResponseProgress::Arriving if read.is_pending() => {
                let _ = self.link.get_mut().tcp().set_quickack(true);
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
        self.link.get_mut().write(cx, bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    /// Only the link's `poll_sent` sends.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// TLS says goodbye only if that takes no wait.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let _ = self.link.get_mut().poll_shutdown(cx);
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
