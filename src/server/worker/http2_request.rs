//! One request on an HTTP/2 connection, as a future that the connection's task polls.

use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pingora_core::protocols::http::ServerSession;

use super::sessions;
use super::threads::Thread;
use crate::app::App;
use crate::downstream::h2_stream::H2Stream;
use crate::downstream::watch::{WATCH, Watch};
use crate::message::h2_inbox::H2Inbox;

pub struct Http2Request {
    /// The future that serves the request. It is `None` once the request has been aborted, for
    /// example after a timeout.
    work: Option<BoxFuture<'static, ()>>,
    watch: Arc<Watch>,
    /// Collects the frames of the request body, if there is a body.
    upload: Option<Arc<Mutex<H2Inbox>>>,
    waker: Option<Waker>,
}

impl Http2Request {
    /// Creates the future that serves `stream`.
    ///
    /// HTTP/2 requests skip the `Admission` queue, which starts HTTP/1 requests in small batches. A
    /// client that keeps opening and resetting streams could otherwise queue an unlimited number of
    /// requests there.
    pub fn new(thread: &'static Thread, stream: H2Stream, watch: Arc<Watch>) -> Self {
        let upload = stream.upload();
        let mut session = sessions::wrap(ServerSession::new_custom(Box::new(stream)));
        let admin = watch.connection.admin;
        let work = WATCH.scope(watch.clone(), async move {
            if !thread.handle(&mut session, None, admin).await {
                // Dropping the session resets the stream, which discards unsent data. Yield first,
                // so that the connection can send what is already queued.
                tokio::task::yield_now().await;
            }
            drop(sessions::unwrap(session));
        });
        // Catch panics, so that a panic ends only this request and not the whole connection.
        let work = AssertUnwindSafe(work).catch_unwind().map(drop).boxed();
        Self { work: Some(work), watch, upload, waker: None }
    }

    /// Asks the request's `Watch`, which checks its deadlines and its token, whether the request
    /// may continue. Returns when to check again, or `None` if the request has been aborted.
    ///
    /// The request is woken in both cases, so that a request with no traffic also notices a change
    /// such as a revoked token.
    pub fn check(&mut self, app: &App, now: Instant) -> Option<Instant> {
        let next = self.watch.check(app, now);
        if next.is_none() {
            self.work = None;
        }
        self.waker.iter().for_each(Waker::wake_by_ref);
        next
    }
}

impl Future for Http2Request {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if self.work.as_mut().is_none_or(|work| work.as_mut().poll(cx).is_ready()) {
            return Poll::Ready(());
        }
        self.waker.get_or_insert_with(|| cx.waker().clone());
        if let Some(upload) = &self.upload {
            upload.lock().gather(cx);
        }
        Poll::Pending
    }
}
