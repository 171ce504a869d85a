//! Serves an HTTP/2 connection. All of its requests run inside the connection's task and share one
//! timer.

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

/// The most streams that a client may have open at once.
const MAX_STREAMS: usize = 100;

/// The most streams that the client has cancelled and that the server has not processed yet. It is
/// twice `MAX_STREAMS`, so that a client can cancel all of its streams and then cancel their
/// replacements too.
const MAX_CANCELLED: usize = 2 * MAX_STREAMS;

/// After this many malformed requests, Keyward sends GOAWAY to shut the connection down gracefully.
/// After more than twice as many, it closes the connection without waiting for its open streams.
const MAX_REJECTED: usize = 32;

/// The flow-control window of each stream, in bytes. The default window would limit an upload to 64
/// KiB per round trip.
const STREAM_WINDOW: u32 = 512 << 10;

/// The connection's initial flow-control window, in bytes. It limits the memory that an
/// unauthenticated client can occupy.
const INITIAL_WINDOW: u32 = 2 << 20;

/// The connection's window, in bytes, once the client has presented a valid token or called a
/// public route. It is the sum of all stream windows, so stalled uploads cannot block other
/// streams.
const FULL_WINDOW: u32 = MAX_STREAMS as u32 * STREAM_WINDOW;

/// The minimum time that a client is given to acknowledge a GOAWAY.
const GOAWAY_WAIT: Duration = Duration::from_secs(5);

/// Roughly the most bytes that the kernel buffers on both ends can hold before the client reads
/// them.
const MAX_IN_TRANSIT: u64 = 16 << 20;

/// The slowest rate, in bytes per second, at which a client is assumed to read when Keyward decides
/// how long to keep a finished connection open. A slower client can lose the end of its last
/// response.
const MIN_READ_RATE: u64 = 16 << 10;

fn options(limits: &Limits) -> Builder {
    let mut options = Builder::new();
    options
        .max_concurrent_streams(MAX_STREAMS as u32)
        .max_pending_accept_reset_streams(MAX_CANCELLED)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(INITIAL_WINDOW)
        .data_frame_budget(SHORT_FRAME_BUDGET)
        // This is higher than Keyward's own limits, so that a client gets Keyward's explanatory
        // refusal and not the bare 431 of the `h2` crate.
        .max_header_list_size(2 * (limits.header_size + limits.target_length) as u32);
    options
}

/// Estimates how long a client may need to read the `written` bytes that were sent to it.
///
/// The socket must stay open for that long. The client acknowledges frames as it reads them. A
/// closed socket would answer an acknowledgement with a TCP reset, which discards the unread data.
fn time_to_read(written: u64) -> Duration {
    Duration::from_secs(written.min(MAX_IN_TRANSIT) / MIN_READ_RATE)
}

/// Serves the connection until it ends. The return value is the time by which the client should
/// have read everything that was sent to it.
pub async fn serve(thread: &'static Thread, transport: H2BufferedStream, watch: &Watch) -> Instant {
    let limits = &thread.app.config.limits;
    let mut handshake = pin!(options(limits).handshake(transport.clone()));
    let handshake = poll_fn(|cx| transport.run_and_send(cx, |cx| handshake.as_mut().poll(cx)));
    let Ok(Ok(connection)) = timeout(limits.header_timeout, handshake).await else {
        return Instant::now();
    };
    let mut server = Server {
        thread,
        watch,
        transport: &transport,
        connection,
        requests: FuturesUnordered::new(),
        has_full_window: false,
        rejected: 0,
        idle_since: Some(Instant::now()),
        idle_timeout: if watch.connection.over_limit { DRAIN_IDLE } else { limits.header_timeout },
        goaway_sent_at: None,
    };
    let mut lifecycle = thread.lifecycle.clone();
    let mut draining = pin!(lifecycle.wait_for(|lifecycle| *lifecycle != Lifecycle::Serving));
    let mut timer = pin!(sleep_until((Instant::now() + TICK).into()));
    poll_fn(|cx| {
        if server.goaway_sent_at.is_none() && draining.as_mut().poll(cx).is_ready() {
            server.go_away();
            timer.as_mut().reset(Instant::now().into());
        }
        while timer.as_mut().poll(cx).is_ready() {
            let Some(next) = server.check(Instant::now()) else { return Poll::Ready(()) };
            timer.as_mut().reset(next.into());
        }
        let was_idle = server.idle_since.is_some();
        let is_over = transport.run_and_send(cx, |cx| server.poll(cx));
        if was_idle && server.idle_since.is_none() {
            timer.as_mut().reset((Instant::now() + TICK).into());
        }
        is_over
    })
    .await;
    server.read_by(server.idle_since.unwrap_or_else(Instant::now))
}

/// The state of one HTTP/2 connection.
struct Server<'a> {
    thread: &'static Thread,
    watch: &'a Watch,
    transport: &'a H2BufferedStream,
    connection: Connection<H2BufferedStream, Bytes>,
    requests: FuturesUnordered<Http2Request>,
    has_full_window: bool,
    /// The number of malformed requests on this connection so far.
    rejected: usize,
    /// When the connection became idle. It is `None` while a request is in progress or part of a
    /// response is still unsent.
    idle_since: Option<Instant>,
    idle_timeout: Duration,
    /// When GOAWAY was sent, or `None` if it has not been sent.
    goaway_sent_at: Option<Instant>,
}

impl Server<'_> {
    /// Polls the requests, sends and receives frames, and accepts new streams. Returns `Ready` when
    /// the connection has ended.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            while let Poll::Ready(Some(())) = self.requests.poll_next_unpin(cx) {}
            if !self.has_full_window && self.watch.connection.is_authorized.load(Relaxed) {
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

    /// Starts the request on a newly accepted stream. `stream` is `None` if the request was
    /// malformed.
    fn start(&mut self, stream: Option<H2Stream>, cx: &mut Context<'_>) {
        let Some(mut stream) = stream else {
            self.rejected += 1;
            return if self.rejected >= MAX_REJECTED {
                self.go_away()
            };
        };
        // A cancelled request that is still connecting to its upstream has not noticed the
        // cancellation, and stays in `requests`. Limit how many such requests can pile up.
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

    /// Starts a graceful shutdown by sending GOAWAY, unless it has already been sent.
    fn go_away(&mut self) {
        self.goaway_sent_at.get_or_insert_with(|| {
            self.connection.graceful_shutdown();
            Instant::now()
        });
    }

    /// Returns the time by which the client should have read everything that was sent to it.
    fn read_by(&self, idle_since: Instant) -> Instant {
        idle_since + time_to_read(self.transport.inner.lock().written)
    }

    /// Enforces the deadlines of the requests and of the idle connection. Returns when to check
    /// again, or `None` if the connection must be closed.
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
        match self.goaway_sent_at {
            None => Some(idle_since + self.idle_timeout),
            // The client has not acknowledged the GOAWAY yet. If it had, the connection would
            // already have ended.
            Some(goaway_sent_at) => {
                let close_at =
                    (goaway_sent_at.max(idle_since) + GOAWAY_WAIT).max(self.read_by(idle_since));
                (now < close_at).then_some(close_at)
            }
        }
    }
}
