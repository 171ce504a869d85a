//! An HTTP/1 connection to an upstream, as Pingora sees it.

use std::io;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;
use pingora_core::protocols::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::message::link::Link;
use crate::message::stream::pingora_stream;

pub struct Wire {
    /// Pingora's session lends its stream only by shared reference.
    pub link: Mutex<Link>,
}

pingora_stream!(Wire, id: |wire| wire.link.lock().tcp().as_raw_fd());

impl Wire {
    pub fn of(stream: &Stream) -> &Self {
        (**stream).as_any().downcast_ref().expect("every session is opened on a Wire")
    }

    /// Whether an idle connection has neither been closed nor sent anything. This makes no system
    /// call unless the runtime has seen the socket become readable.
    pub fn is_quiet(&self) -> bool {
        let mut cx = Context::from_waker(Waker::noop());
        self.link.lock().poll_read(&mut cx, &mut ReadBuf::new(&mut [0])).is_pending()
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.link.get_mut().poll_read(cx, buf)
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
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
