//! What a connection or stream is waiting for, and how long it may wait.
//!
//! Pingora's timeouts are fixed before a response's type is known, cannot tell a slow client from a
//! silent upstream, and know nothing of revocation. So the socket and the hooks note progress
//! here, and the task that runs the request asks now and then whether it may go on.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use nix::sys::socket::{Shutdown, SockaddrStorage, getsockname, shutdown};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::App;
use crate::config::Limits;
use crate::refusal::Refusal;
use crate::route::Timeouts;
use crate::route::forwarded::Peer;
use crate::secret::Digest;

/// How often a request in progress is looked at. With the feed's 250 ms, this ends a revoked
/// stream within a second.
pub const TICK: Duration = Duration::from_millis(400);

/// An upload that has been silent for this long counts as half-sent.
const STALLED: Duration = Duration::from_secs(1);

tokio::task_local! {
    /// How the hooks find the watch of the request that they are running for.
    pub static WATCH: Arc<Watch>;
}

/// What stays the same for a whole connection.
pub struct Client {
    pub peer: Peer,
    pub admin: bool,
    /// Accepted past the limit, only to be told so.
    pub over_limit: bool,
    /// The proxy thread that serves it.
    pub thread: usize,
    /// The requests of an HTTP/2 connection, for as long as any of their response is unsent.
    streams: Mutex<Vec<Weak<Watch>>>,
    /// Told when the connection has to make room for another.
    pub eviction: Notify,
}

impl Client {
    pub fn new(peer: Peer, admin: bool, over_limit: bool, thread: usize) -> Arc<Self> {
        Arc::new(Self {
            peer,
            admin,
            over_limit,
            thread,
            streams: Mutex::default(),
            eviction: Notify::new(),
        })
    }

    pub fn new_stream(self: &Arc<Self>) -> Arc<Watch> {
        let watch = Watch::new(self.clone(), Phase::Local);
        let mut streams = self.streams.lock();
        streams.retain(|stream| stream.strong_count() > 0);
        streams.push(Arc::downgrade(&watch));
        watch
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// Nothing has been received yet.
    Fresh,
    /// Between requests.
    Idle,
    Header,
    /// Deciding, or answering locally. Each wait here has its own bound.
    Local,
    Forwarding,
}

pub struct State {
    pub phase: Phase,
    /// When the phase began or, in a request, when bytes last moved.
    pub since: Instant,
    /// Whether it is waiting for its thread to start on it, which is no fault of the client's.
    pub queued: bool,
    /// Why the request is being ended early.
    pub verdict: Option<Refusal>,
    /// Whether the client has been sent the start of a final response.
    pub responded: bool,
    /// Whether that response broke off.
    pub broken: bool,
    /// Whether only the end of the connection marks the end of that response.
    pub close_delimited: bool,
    /// Writes that are waiting for the client to read, and for the upstream to.
    pub unread_by_client: u32,
    pub unread_by_upstream: u32,
    pub uploading: bool,
    /// Whether the response is a WebSocket or an event stream, where silence is normal.
    pub streaming: bool,
    pub token: Option<Digest>,
    pub timeouts: Timeouts,
    /// The upstream connection in use, with its local address to tell it from a later one.
    pub upstream: Option<(RawFd, SocketAddr)>,
}

impl State {
    pub fn new(phase: Phase, since: Instant) -> Self {
        Self {
            phase,
            since,
            queued: false,
            verdict: None,
            responded: false,
            broken: false,
            close_delimited: false,
            unread_by_client: 0,
            unread_by_upstream: 0,
            uploading: false,
            streaming: false,
            token: None,
            timeouts: Timeouts::default(),
            upstream: None,
        }
    }

    /// How long the present wait may last, and whose fault it is then.
    fn patience(&self, limits: &Limits) -> Option<(Duration, Refusal)> {
        let (client, upstream) = (Refusal::CLIENT_TIMEOUT, Refusal::UPSTREAM_TIMEOUT);
        Some(match self.phase {
            _ if self.queued => return None,
            Phase::Fresh | Phase::Header => (limits.header_timeout, client),
            Phase::Idle => (limits.keepalive, client),
            _ if self.unread_by_client > 0 => (limits.stall, client),
            Phase::Local => return None,
            Phase::Forwarding if self.unread_by_upstream > 0 => (self.timeouts.write, upstream),
            Phase::Forwarding if self.streaming => (self.timeouts.idle, upstream),
            Phase::Forwarding if self.uploading => (limits.stall, client),
            Phase::Forwarding => (self.timeouts.read, upstream),
        })
    }

    /// Whether nothing is under way but a wait for the client to send, or to read a refusal.
    fn waits_for_client(&self, grace: Duration, now: Instant) -> bool {
        let quiet = now.saturating_duration_since(self.since);
        match self.phase {
            _ if self.queued => false,
            Phase::Fresh | Phase::Idle => quiet >= grace,
            Phase::Header => true,
            Phase::Local => self.uploading || self.unread_by_client > 0,
            Phase::Forwarding => {
                self.uploading
                    && !self.responded
                    && self.unread_by_upstream == 0
                    && quiet >= STALLED
            }
        }
    }

    /// Breaks the upstream connection, so that Pingora fails the request while the client can
    /// still be told why. Returns whether there was one.
    fn cut_upstream(&mut self) -> bool {
        self.upstream.take().is_some_and(|(socket, address)| {
            getsockname::<SockaddrStorage>(socket).is_ok_and(|own| own == address.into())
                && shutdown(socket, Shutdown::Both).is_ok()
        })
    }
}

pub struct Watch {
    pub client: Arc<Client>,
    state: Mutex<State>,
    /// Bytes read from an HTTP/1 client, less those of its finished requests. Above zero, Pingora
    /// may be holding the start of a pipelined request.
    pub read_ahead: AtomicI64,
}

/// Which peer a chunk is on its way to.
#[derive(Clone, Copy)]
pub enum Direction {
    ToClient,
    ToUpstream,
}

/// A chunk that counts as unread until Pingora has written and dropped it.
struct InFlight(Bytes, Direction, Arc<Watch>);

impl AsRef<[u8]> for InFlight {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.2.count_unread(self.1, -1);
    }
}

impl Watch {
    pub fn new(client: Arc<Client>, phase: Phase) -> Arc<Self> {
        Arc::new(Self {
            client,
            state: Mutex::new(State::new(phase, Instant::now())),
            read_ahead: 0.into(),
        })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    fn count_unread(&self, bound: Direction, change: i32) {
        let mut state = self.state();
        state.since = Instant::now();
        let unread = match bound {
            Direction::ToClient => &mut state.unread_by_client,
            Direction::ToUpstream => &mut state.unread_by_upstream,
        };
        *unread = unread.saturating_add_signed(change);
    }

    pub fn track(self: &Arc<Self>, chunk: Bytes, bound: Direction) -> Bytes {
        self.count_unread(bound, 1);
        Bytes::from_owner(InFlight(chunk, bound, self.clone()))
    }

    /// Ends this connection if it only waits for its client, and returns whether it did. One that is
    /// between requests must have been quiet for `grace`.
    pub fn evict_if_waiting(&self, grace: Duration, now: Instant) -> bool {
        let streams = self.client.streams.lock();
        let streams: Vec<_> = streams.iter().filter_map(Weak::upgrade).collect();
        let all = [self].into_iter().chain(streams.iter().map(|stream| &**stream));
        let mut states: Vec<_> = all.map(Watch::state).collect();
        if !states.iter().all(|state| state.waits_for_client(grace, now)) {
            return false;
        }
        states.iter_mut().for_each(|state| state.verdict = Some(Refusal::OVERLOADED));
        self.client.eviction.notify_one();
        true
    }

    /// When to look again; `None` if the request must be dropped now.
    pub fn check(&self, app: &App, now: Instant) -> Option<Instant> {
        let mut state = self.state();
        if state.verdict.is_some() {
            return None;
        }
        let patience =
            state.patience(&app.config.limits).map(|(wait, blame)| (state.since + wait, blame));
        let late = patience.filter(|(deadline, _)| *deadline <= now).map(|(_, blame)| blame);
        let evicted = app.out_of_time.load(Relaxed).then_some(Refusal::DRAIN_TIMEOUT);
        state.verdict =
            state.token.and_then(|token| app.gate.recheck(&token).err()).or(late).or(evicted);
        if state.verdict.is_some() {
            return (!state.responded && state.cut_upstream()).then_some(now + TICK);
        }
        Some(match patience {
            Some((deadline, _)) if matches!(state.phase, Phase::Fresh | Phase::Idle) => deadline,
            Some((deadline, _)) => deadline.min(now + TICK),
            None => now + TICK,
        })
    }
}
