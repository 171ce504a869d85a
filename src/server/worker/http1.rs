//! Serves the requests of an HTTP/1 connection, one after another.

use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::task::ready;

use bytes::BytesMut;
use futures_util::FutureExt;
use pingora_core::ErrorType;
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::{ReusableHttpStream, ServerSession};
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

use super::sessions;
use super::threads::Thread;
use crate::downstream::progress::Event;
use crate::downstream::watch::Watch;
use crate::message::request_line;
use crate::message::stream::complete_now;

/// The size in bytes of a request's first read. It is enough for nearly any request head, together
/// with a small body.
const FIRST_READ: usize = 4096;

pub async fn serve(thread: &'static Thread, mut stream: Stream, watch: &Watch) {
    let mut pipelined = None;
    loop {
        // Wait here for the first bytes of the next request. Pingora allocates 20 KiB for a request
        // as soon as it starts to wait for one, which would be wasted on an idle connection.
        let start = match pipelined {
            Some(start) => start,
            None => {
                let Some(start) = first_bytes(&mut stream).await else { return };
                watch.report(Event::Queued);
                thread.admission.admit().await;
                watch.report(Event::Dequeued);
                start
            }
        };
        let Some(reusable) = Box::pin(serve_request(thread, stream, start, watch)).await else {
            return;
        };
        (stream, pipelined) = reusable.into_parts();
        watch.report(Event::Finished);
    }
}

/// Reads and serves one request, whose first bytes are in `start`. Returns the stream if the
/// connection can be reused.
async fn serve_request(
    thread: &'static Thread,
    mut stream: Stream,
    mut start: BytesMut,
    watch: &Watch,
) -> Option<ReusableHttpStream> {
    // Read the rest of the request line. This loop is bounded, because `Socket` limits the size of
    // a request head.
    while request_line::is_unfinished(&start) {
        stream.read_buf(&mut start).await.ok().filter(|read| *read > 0)?;
    }
    let spelling = request_line::encode(&mut start);
    let mut session = sessions::wrap(ServerSession::new_http1(stream));
    session.set_pipelined_prefix(start);
    session.set_pipelining_enabled(true);
    // Disable Pingora's timeouts, because Keyward enforces its own deadlines through the
    // connection's `Watch`.
    session.set_keepalive(Some(0));
    session.set_read_timeout(None);
    match session.read_request().await {
        Ok(true) => {}
        // Keyward's `Socket` wrapper intercepts this 400 response from Pingora, and Keyward's own
        // refusal is sent instead.
        Err(error) if *error.etype() == ErrorType::InvalidHTTPHeader => {
            return Box::pin(session.downstream_session.respond_error(400)).await.ok().and(None);
        }
        _ => return None,
    }
    thread.handle(&mut session, spelling, watch.connection.admin).await.then_some(())?;
    if let ServerSession::H1(session) = &mut *session.downstream_session {
        complete_now(session.finish_body()).ok()?;
    }
    let may_block = !session.is_body_done() || session.get_keepalive().is_none();
    // The future from `reuse` contains the whole session. Awaiting it inline would double the size
    // of every request's future. So it is boxed if it may have to wait, and otherwise polled once.
    let reuse = || match sessions::unwrap(session) {
        ServerSession::H1(session) => Some(session.reuse()),
        _ => None,
    };
    if may_block { Box::pin(reuse()?).await.ok()? } else { pin!(reuse()?).now_or_never()?.ok()? }
}

/// Waits for the first bytes of a request, without allocating a buffer while it waits. Returns
/// `None` if the client has closed the connection or the read fails.
async fn first_bytes(stream: &mut Stream) -> Option<BytesMut> {
    poll_fn(|cx| {
        let mut space = [MaybeUninit::uninit(); FIRST_READ];
        let mut buffer = ReadBuf::uninit(&mut space);
        let read = ready!(Pin::new(&mut *stream).poll_read(cx, &mut buffer));
        (read.is_ok() && !buffer.filled().is_empty()).then(|| buffer.filled().into()).into()
    })
    .await
}
