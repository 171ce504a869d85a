//! An HTTP/2 connection. Its requests run inside its own task, under its one timer.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use h2::Reason;
use h2::server::{Builder, Connection};
use tokio::time::{sleep_until, timeout};

use super::Lifecycle;
use super::http2_request::Http2Request;
use super::threads::Thread;
use super::watchdog::DRAIN_IDLE;
use crate::config::Limits;
use crate::downstream::h2_stream::H2Stream;
use crate::downstream::watch::{TICK, Watch};
use crate::message::h2_buffered_stream::{H2BufferedStream, SHORT_FRAME_BUDGET};

/// Streams that a client may have open at once.
const MAX_STREAMS: usize = 100;

/// Cancelled streams that may wait to be noticed. Twice `MAX_STREAMS`, so that a client can cancel
/// all of its streams, and then their replacements too.
const MAX_CANCELLED: usize = 2 * MAX_STREAMS;

/// Malformed streams that one connection is forgiven.
const MAX_REJECTED: usize = 32;

/// The default of 64 KiB would hold an upload to that much for each round trip.
const STREAM_WINDOW: u32 = 512 << 10;

/// The connection's window at first, which bounds the memory that a stranger can take.
const FIRST_WINDOW: u32 = 2 << 20;

/// The connection's window once its client has shown a right. It is the sum of its streams'
/// windows, so stalled uploads hold up no other.
const FULL_WINDOW: u32 = MAX_STREAMS as u32 * STREAM_WINDOW;

/// The least time that a client has to acknowledge a GOAWAY.
const GOAWAY_WAIT: Duration = Duration::from_secs(5);

/// The kernel's buffers on both ends can hold about this much that the client has not read yet.
const MOST_IN_TRANSIT: u64 = 16 << 20;

/// In bytes a second. A client that reads more slowly can lose the end of its last response.
const SLOWEST_READER: u64 = 16 << 10;

fn options(limits: &Limits) -> Builder {
    let mut options = Builder::new();
    options
        .max_concurrent_streams(MAX_STREAMS as u32)
        .max_pending_accept_reset_streams(MAX_CANCELLED)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(FIRST_WINDOW)
        .data_frame_budget(SHORT_FRAME_BUDGET)
        // Above Keyward's own limits, whose refusals say more than the library's bare 431.
        .max_header_list_size(2 * (limits.header_size + limits.target_length) as u32);
    options
}

/// How long a client may need to read the `written` bytes that it was sent. It acknowledges frames
/// as it reads, and a closed socket would answer that with a reset, which discards the rest.
fn time_to_read(written: u64) -> Duration {
    Duration::from_secs(written.min(MOST_IN_TRANSIT) / SLOWEST_READER)
}

/// Returns when the client can be expected to have read all that it was sent.
pub async fn serve(thread: &'static Thread, link: H2BufferedStream, watch: &Watch) -> Instant {
    let limits = &thread.app.config.limits;
    let mut handshake = pin!(options(limits).handshake(link.clone()));
    let handshake = poll_fn(|cx| link.turn(cx, |cx| handshake.as_mut().poll(cx)));
    let Ok(Ok(connection)) = timeout(limits.header_timeout, handshake).await else {
        return Instant::now();
    };
    let mut server = Server {
        thread,
        watch,
        link: &link,
        connection,
        requests: FuturesUnordered::new(),
        has_full_window: false,
        rejected: 0,
        idle_since: Some(Instant::now()),
        idle_timeout: if watch.connection.over_limit { DRAIN_IDLE } else { limits.header_timeout },
        went_away: None,
    };
    let mut lifecycle = thread.lifecycle.clone();
    let mut draining = pin!(lifecycle.wait_for(|lifecycle| *lifecycle != Lifecycle::Serving));
    let mut timer = pin!(sleep_until((Instant::now() + TICK).into()));
    poll_fn(|cx| {
        if server.went_away.is_none() && draining.as_mut().poll(cx).is_ready() {
            server.go_away();
            timer.as_mut().reset(Instant::now().into());
        }
        while timer.as_mut().poll(cx).is_ready() {
            let Some(next) = server.check(Instant::now()) else { return Poll::Ready(()) };
            timer.as_mut().reset(next.into());
        }
        let was_idle = server.idle_since.is_some();
        let is_over = link.turn(cx, |cx| server.poll(cx));
        if was_idle && server.idle_since.is_none() {
            timer.as_mut().reset((Instant::now() + TICK).into());
        }
        is_over
    })
    .await;
    server.read_by(server.idle_since.unwrap_or_else(Instant::now))
}

struct Server<'a> {
    thread: &'static Thread,
    watch: &'a Watch,
    link: &'a H2BufferedStream,
    connection: Connection<H2BufferedStream, Bytes>,
    requests: FuturesUnordered<Http2Request>,
    has_full_window: bool,
    rejected: usize,
    /// `None` while a request is under way, or part of a response is unsent.
    idle_since: Option<Instant>,
    idle_timeout: Duration,
    /// When GOAWAY was sent.
    went_away: Option<Instant>,
}

impl Server<'_> {
    /// Runs the requests and moves frames. Ready when the connection has ended.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            while let Poll::Ready(Some(())) = self.requests.poll_next_unpin(cx) {}
            if !self.has_full_window && self.watch.connection.has_shown_right.load(Relaxed) {
                self.connection.set_target_window_size(FULL_WINDOW);
                self.has_full_window = true;
            }
            let running = self.requests.len();
            while let Poll::Ready(accepted) = self.connection.poll_accept(cx) {
                let Some(Ok(accepted)) = accepted else { return Poll::Ready(()) };
                self.start(H2Stream::new(accepted), cx);
                if self.rejected > 2 * MAX_REJECTED {
                    return Poll::Ready(());
                }
            }
            if self.requests.len() == running {
                return Poll::Pending;
            }
        }
    }

    /// `stream` is `None` if its request was malformed.
    fn start(&mut self, stream: Option<H2Stream>, cx: &mut Context<'_>) {
        let Some(mut stream) = stream else {
            self.rejected += 1;
            return if self.rejected >= MAX_REJECTED {
                self.go_away()
            };
        };
        // A request that is still connecting has not noticed its cancellation, and counts on.
        if stream.is_cancelled(cx) || self.requests.len() >= MAX_STREAMS + MAX_CANCELLED {
            return stream.reset(Reason::REFUSED_STREAM);
        }
        self.requests.push(Http2Request::new(self.thread, stream, self.watch.new_stream()));
        self.idle_since = None;
        self.idle_timeout = self.thread.app.config.limits.keepalive;
        if self.watch.connection.over_limit {
            self.go_away();
        }
    }

    fn go_away(&mut self) {
        self.went_away.get_or_insert_with(|| {
            self.connection.graceful_shutdown();
            Instant::now()
        });
    }

    fn read_by(&self, idle_since: Instant) -> Instant {
        idle_since + time_to_read(self.link.link.lock().written)
    }

    /// Enforces the deadlines. Returns when to look again, or `None` if the connection must end.
    fn check(&mut self, now: Instant) -> Option<Instant> {
        let app = self.thread.app;
        let next = self.requests.iter_mut().filter_map(|request| request.check(app, now)).min();
        if !self.requests.is_empty() || self.watch.is_sending(app, now) {
            return Some(next.unwrap_or(now + TICK));
        }
        let idle_since = *self.idle_since.get_or_insert(now);
        if now >= idle_since + self.idle_timeout {
            self.go_away();
        }
        match self.went_away {
            None => Some(idle_since + self.idle_timeout),
            // The client has not acknowledged the GOAWAY, or the connection would have ended.
            Some(went_away) => {
                let last = (went_away.max(idle_since) + GOAWAY_WAIT).max(self.read_by(idle_since));
                (now < last).then_some(last)
            }
        }
    }
}
