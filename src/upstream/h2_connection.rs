//! An HTTP/2 connection to an upstream, which many calls share.
//!
//! The calls may be those of different clients. So a connection takes no new call while one of its
//! calls could stall the others, or make the server close it.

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

/// The most calls on one connection, unless the server allows fewer.
pub const MAX_STREAMS: usize = 100;

/// What an upstream may send ahead of a slow client. The connection's window is the sum of its
/// streams', so stalled clients hold up no other.
const STREAM_WINDOW: u32 = 1 << 20;

/// A connection takes no new call after this many were cancelled. Servers close a connection on
/// which they count too many resets, and would end its other calls with it.
const MAX_CANCELLED: usize = 150;

/// A connection may be dead if a call is given up after this long, with nothing at all received.
/// A PING would tell, but gRPC servers close a connection over PINGs.
const SUSPICIOUS_SILENCE: Duration = Duration::from_secs(2);

pub struct H2Connection {
    sender: SendRequest<Bytes>,
    streams: AtomicUsize,
    /// How many of its streams keep new calls off it.
    reservations: AtomicUsize,
    cancelled: AtomicUsize,
    is_retired: AtomicBool,
    has_failed: AtomicBool,
    reads: Arc<AtomicU64>,
}

impl H2Connection {
    /// Returns once the server has said how many streams it allows. The connection closes when this
    /// and all of its streams have been dropped.
    pub async fn open(link: BufferedStream) -> Result<Arc<Self>, h2::Error> {
        let link = H2BufferedStream::new(link);
        let reads = link.reads.clone();
        let mut options = Builder::new();
        options
            .enable_push(false)
            .initial_max_send_streams(0)
            .max_frame_size(64 << 10)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(MAX_STREAMS as u32 * STREAM_WINDOW)
            .data_frame_budget(SHORT_FRAME_BUDGET);
        let mut handshake = pin!(options.handshake(link.clone()));
        let (sender, mut frames) =
            poll_fn(|cx| link.turn(cx, |cx| handshake.as_mut().poll(cx))).await?;
        let mut move_frames =
            move |cx: &mut Context<'_>| link.turn(cx, |cx| Pin::new(&mut frames).poll(cx));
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

    /// How many calls it can carry at once.
    pub fn capacity(&self) -> usize {
        self.sender.current_max_send_streams().min(MAX_STREAMS)
    }

    pub fn is_idle(&self) -> bool {
        self.streams.load(Relaxed) == 0
    }

    /// Whether it will never take another call, as after a GOAWAY.
    pub fn has_ended(&self) -> bool {
        let mut cx = Context::from_waker(Waker::noop());
        self.is_retired.load(Relaxed)
            || self.cancelled.load(Relaxed) >= MAX_CANCELLED
            || matches!(self.sender.clone().poll_ready(&mut cx), Poll::Ready(Err(_)))
    }

    /// Whether it can take a call now, apart from `has_ended`. One that is `alone` needs it idle.
    pub fn has_room(&self, alone: bool) -> bool {
        let streams = self.streams.load(Relaxed);
        self.reservations.load(Relaxed) == 0 && !(alone && streams > 0) && streams < self.capacity()
    }
}

/// One call's place on a connection.
pub struct StreamSlot {
    connection: Arc<H2Connection>,
    is_reserving: bool,
    /// When the call began, and how many reads the connection had made by then.
    start: (Instant, u64),
    /// Whether the stream is open, so that dropping it resets it.
    pub is_open: bool,
}

impl StreamSlot {
    pub fn new(connection: Arc<H2Connection>, alone: bool) -> Self {
        connection.streams.fetch_add(1, Relaxed);
        let start = (Instant::now(), connection.reads.load(Relaxed));
        let mut lease = Self { connection, start, is_reserving: false, is_open: false };
        lease.reserve(alone);
        lease
    }

    pub fn sender(&self) -> SendRequest<Bytes> {
        self.connection.sender.clone()
    }

    /// Starts or stops keeping new calls off the connection.
    pub fn reserve(&mut self, is_reserving: bool) {
        match (std::mem::replace(&mut self.is_reserving, is_reserving), is_reserving) {
            (false, true) => drop(self.connection.reservations.fetch_add(1, Relaxed)),
            (true, false) => drop(self.connection.reservations.fetch_sub(1, Relaxed)),
            _ => {}
        }
    }

    /// Notes that the whole connection has failed. Returns whether no other call has noted that.
    pub fn is_first_to_fail(&self) -> bool {
        !self.connection.has_failed.swap(true, Relaxed)
    }

    /// Keeps new calls off the connection for good. Its open calls go on.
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
