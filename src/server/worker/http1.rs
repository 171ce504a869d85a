//! An HTTP/1 connection: one request after another.

use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::pin::Pin;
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
use crate::message::stream::at_once;

/// Holds nearly any header, and a small body with it.
const FIRST_READ: usize = 4096;

pub async fn serve(thread: &'static Thread, mut stream: Stream, watch: &Watch) {
    let mut pipelined = None;
    loop {
        // Pingora takes 20 KiB for a request even while it only waits for one, so the waiting is
        // done here.
        let start = match pipelined {
            Some(start) => start,
            None => {
                let Some(start) = first_bytes(&mut stream).await else { return };
                watch.report(Event::Queued);
                thread.admission.pass().await;
                watch.report(Event::Dequeued);
                start
            }
        };
        let Some(reusable) = Box::pin(request(thread, stream, start, watch)).await else { return };
        (stream, pipelined) = reusable.into_parts();
        watch.report(Event::Finished);
    }
}

async fn request(
    thread: &'static Thread,
    mut stream: Stream,
    mut start: BytesMut,
    watch: &Watch,
) -> Option<ReusableHttpStream> {
    // The socket bounds this.
    while request_line::is_unfinished(&start) {
        stream.read_buf(&mut start).await.ok().filter(|read| *read > 0)?;
    }
    let spelling = request_line::encode(&mut start);
    let mut session = sessions::wrap(ServerSession::new_http1(stream));
    session.set_pipelined_prefix(start);
    session.set_pipelining_enabled(true);
    // No timeouts of Pingora's: the watch has the deadlines.
    session.set_keepalive(Some(0));
    session.set_read_timeout(None);
    match session.read_request().await {
        Ok(true) => {}
        // The socket puts Keyward's own refusal in the place of this one.
        Err(error) if *error.etype() == ErrorType::InvalidHTTPHeader => {
            return Box::pin(session.downstream_session.respond_error(400)).await.ok().and(None);
        }
        _ => return None,
    }
    thread.handle(&mut session, spelling, watch.connection.admin).await.then_some(())?;
    if let ServerSession::H1(session) = &mut *session.downstream_session {
        at_once(session.finish_body()).ok()?;
    }
    let can_wait = !session.is_body_done() || session.get_keepalive().is_none();
    // This future holds the whole session. Left inline, it would double the size of every request's.
    let reuse = || match sessions::unwrap(session) {
        ServerSession::H1(session) => Some(session.reuse()),
        _ => None,
    };
    if can_wait { Box::pin(reuse()?).await.ok()? } else { reuse()?.now_or_never()?.ok()? }
}

/// Waits without a buffer. `None` when the client has closed the connection.
async fn first_bytes(stream: &mut Stream) -> Option<BytesMut> {
    poll_fn(|cx| {
        let mut space = [MaybeUninit::uninit(); FIRST_READ];
        let mut buffer = ReadBuf::uninit(&mut space);
        let read = ready!(Pin::new(&mut *stream).poll_read(cx, &mut buffer));
        (read.is_ok() && !buffer.filled().is_empty()).then(|| buffer.filled().into()).into()
    })
    .await
}
