//! An HTTP/1 connection: one request after another, each handed to Pingora.

use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::ready;

use bytes::BytesMut;
use pingora_core::apps::HttpPersistentSettings;
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::ServerSession;
use tokio::io::{AsyncRead, ReadBuf};

use super::threads::Thread;
use crate::downstream::progress::Event;
use crate::downstream::watch::Watch;

/// Holds nearly any header, and a small body with it.
const FIRST_READ: usize = 4096;

pub async fn serve(thread: &'static Thread, mut stream: Stream, watch: &Watch) {
    let mut settings: Option<HttpPersistentSettings> = None;
    loop {
        // Pingora takes 20 KiB for a request even while it only waits for one, so the waiting is
        // done here, unless it may hold the start of the next request already.
        let mut start = None;
        if watch.read_ahead.load(Relaxed) == 0 {
            let Some(bytes) = first_bytes(&mut stream).await else { return };
            start = Some(bytes);
            watch.report(Event::Queued);
            thread.admission.pass().await;
            watch.report(Event::Dequeued);
        }
        let exchange = {
            let mut session = ServerSession::new_http1(stream);
            match (start, settings) {
                (Some(start), _) => session.set_pipelined_prefix(start),
                (None, Some(settings)) => settings.apply_to_session(&mut session),
                (None, None) => {}
            }
            session.set_pipelining_enabled(true);
            // No timeouts of Pingora's: the watch has the deadlines.
            session.set_keepalive(Some(0));
            session.set_read_timeout(None);
            thread.handle(session, watch.connection.admin)
        };
        let Some(reusable) = exchange.await else { return };
        (stream, settings) = reusable.consume();
        watch.report(Event::Finished);
        watch.set_upstream(None);
    }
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
