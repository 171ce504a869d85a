//! An HTTP/2 connection to an upstream, which many calls share.
//!
//! The calls may come from different clients. The connection therefore accepts no new call while
//! one of its calls could stall the others or make the server close the connection.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::Reason;
use h2::client::{Builder, SendRequest};

use crate::message::buffered_stream::BufferedStream;
use crate::message::h2_buffered_stream::{H2BufferedStream, SHORT_FRAME_BUDGET};

/// The maximum number of concurrent calls on one connection, unless the server allows fewer.
pub const MAX_STREAMS: usize = 100;

/// The receive window of each stream: how many bytes an upstream may send ahead of a slow client.
/// The connection's window is the sum of its streams' windows, so a stalled client cannot block
/// another.
const STREAM_WINDOW: u32 = 1 << 20;

/// The number of cancelled calls after which a connection accepts no new call. Servers close a
/// connection that has had too many resets, which would also end its other calls.
const MAX_CANCELLED: usize = 150;

/// A connection is given no new calls if it may be dead. That is assumed when a call ends after at
/// least this time, and the connection has received nothing since the call began. A PING would show
/// for certain whether the connection is dead, but gRPC servers close connections that send PINGs.
const SUSPICIOUS_SILENCE: Duration = Duration::from_secs(2);

pub struct H2Connection {
    sender: SendRequest<Bytes>,
    streams: AtomicUsize,
    /// The number of calls that currently block new calls from using the connection. A call does so
    /// if it needs the connection to itself, or if its upload is stuck.
    reservations: AtomicUsize,
    cancelled: AtomicUsize,
    is_retired: AtomicBool,
    has_failed: AtomicBool,
    /// The number of completed reads, which shows whether the server has sent anything.
    reads: Arc<AtomicU64>,
}

impl H2Connection {
    /// Performs the HTTP/2 handshake, and waits until the server has said how many streams it
    /// allows. The connection closes when the returned value and all of its streams have been
    /// dropped.
    pub async fn open(stream: BufferedStream) -> Result<Arc<Self>, h2::Error> {
        let stream = H2BufferedStream::new(stream);
        let reads = stream.reads.clone();
        let mut options = Builder::new();
        options
            .enable_push(false)
            .initial_max_send_streams(0)
            .max_frame_size(64 << 10)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(MAX_STREAMS as u32 * STREAM_WINDOW)
            .data_frame_budget(SHORT_FRAME_BUDGET);
        let mut handshake = pin!(options.handshake(stream.clone()));
        let (sender, mut frames) =
            poll_fn(|cx| stream.run_and_send(cx, |cx| handshake.as_mut().poll(cx))).await?;
        let mut move_frames = move |cx: &mut Context<'_>| {
            stream.run_and_send(cx, |cx| Pin::new(&mut frames).poll(cx))
        };
        poll_fn(|cx| match move_frames(cx) {
            Poll::Ready(ended) => Poll::Ready(ended.and(Err(Reason::REFUSED_STREAM.into()))),
            Poll::Pending if sender.current_max_send_streams() > 0 => Poll::Ready(Ok(())),
            Poll::Pending => Poll::<Result<(), h2::Error>>::Pending,
        })
        .await?;
        tokio::spawn(poll_fn(move_frames));
        let (streams, reservations, cancelled, is_retired, has_failed) = Default::default();
        Ok(Arc::new(Self {
            sender,
            streams,
            reservations,
            cancelled,
            is_retired,
            has_failed,
            reads,
        }))
    }

    /// Returns how many calls the connection can carry at once.
    pub fn capacity(&self) -> usize {
        self.sender.current_max_send_streams().min(MAX_STREAMS)
    }

    pub fn is_idle(&self) -> bool {
        self.streams.load(Relaxed) == 0
    }

    /// Returns whether the connection will never accept another call, for example after a GOAWAY.
    pub fn has_ended(&self) -> bool {
        let mut cx = Context::from_waker(Waker::noop());
        self.is_retired.load(Relaxed)
            || self.cancelled.load(Relaxed) >= MAX_CANCELLED
            || matches!(self.sender.clone().poll_ready(&mut cx), Poll::Ready(Err(_)))
    }

    /// Returns whether the connection has capacity for another call now. If `alone` is true, the
    /// call needs the connection to itself, so the connection must be idle. The caller must also
    /// check `has_ended`.
    pub fn has_capacity(&self, alone: bool) -> bool {
        let streams = self.streams.load(Relaxed);
        self.reservations.load(Relaxed) == 0 && !(alone && streams > 0) && streams < self.capacity()
    }
}

/// Counts one call against a connection's capacity, until it is dropped.
pub struct StreamSlot {
    connection: Arc<H2Connection>,
    is_reserving: bool,
    /// The time at which the call began, and the connection's number of reads at that time.
    start: (Instant, u64),
    /// Whether the stream is still open, in which case dropping the call resets the stream.
    pub is_open: bool,
}

impl StreamSlot {
    pub fn new(connection: Arc<H2Connection>, alone: bool) -> Self {
        connection.streams.fetch_add(1, Relaxed);
        let start = (Instant::now(), connection.reads.load(Relaxed));
        let mut slot = Self { connection, start, is_reserving: false, is_open: false };
        slot.reserve(alone);
        slot
    }

    pub fn sender(&self) -> SendRequest<Bytes> {
        self.connection.sender.clone()
    }

    /// Sets whether this call blocks new calls from using the connection.
    pub fn reserve(&mut self, is_reserving: bool) {
        match (std::mem::replace(&mut self.is_reserving, is_reserving), is_reserving) {
            (false, true) => drop(self.connection.reservations.fetch_add(1, Relaxed)),
            (true, false) => drop(self.connection.reservations.fetch_sub(1, Relaxed)),
            _ => {}
        }
    }

    /// Records that the whole connection has failed. Of all the calls that share the connection,
    /// only the first to record the failure gets `true`.
    pub fn is_first_to_fail(&self) -> bool {
        !self.connection.has_failed.swap(true, Relaxed)
    }

    /// Permanently keeps new calls off the connection. Its open calls continue.
    pub fn retire(&self) {
        self.connection.is_retired.store(true, Relaxed);
    }
}

impl Drop for StreamSlot {
    fn drop(&mut self) {
        self.reserve(false);
        self.connection.streams.fetch_sub(1, Relaxed);
        self.connection.cancelled.fetch_add(self.is_open.into(), Relaxed);
        let (began, reads) = self.start;
        if self.connection.reads.load(Relaxed) == reads && began.elapsed() >= SUSPICIOUS_SILENCE {
            self.retire();
        }
    }
}
