//! One thread's pool of upstream connections: idle HTTP/1 connections and shared HTTP/2
//! connections.
//!
//! No task watches an idle connection. The connection is checked when it is taken from the pool,
//! and by a sweep every second.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pingora_core::{Error, ErrorType, Result};
use pingora_pool::PoolNode;
use tokio::sync::Notify;

use super::endpoint::{Dialled, Endpoint, HttpVersion, Offer};
use super::h2_connection::{H2Connection, MAX_STREAMS};
use super::http1::Http1Session;
use super::http2::Http2Session;
use super::session::UpstreamSession;

/// The maximum number of idle HTTP/1 connections per thread. It is high so that the connections
/// from one burst can be reused for the next.
const MAX_IDLE_CONNECTIONS: usize = 4096;

/// How long a connection may stay idle. Most load balancers drop an idle connection after a minute,
/// so this is shorter.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

const SWEEP_EVERY: Duration = Duration::from_secs(1);

/// Describes the connection that a call needs.
#[derive(Clone, Copy)]
pub struct ConnectionRequest<'a> {
    pub endpoint: &'a Endpoint,
    pub address: SocketAddr,
    pub version: HttpVersion,
    /// Whether the call needs an HTTP/2 connection to itself until its response begins.
    pub is_exclusive: bool,
}

/// An endpoint's id and one of its addresses. Endpoints never share a connection, because each has
/// its own trusted roots and client certificate.
type PoolKey = (u64, SocketAddr);

impl ConnectionRequest<'_> {
    fn key(&self) -> PoolKey {
        (self.endpoint.id, self.address)
    }
}

struct IdleConnection {
    session: Box<Http1Session>,
    until: Instant,
}

impl IdleConnection {
    fn is_usable(&self, now: Instant) -> bool {
        now < self.until && self.session.is_quiet()
    }
}

/// The connections to one address of one endpoint.
struct AddressPool {
    idle: PoolNode<IdleConnection>,
    idle_count: usize,
    /// The HTTP/2 connections, which calls share. Each is paired with the time when it was last
    /// known to be in use, either because a call took it or because the periodic sweep found it
    /// busy.
    shared: Vec<(Arc<H2Connection>, Instant)>,
    /// Whether the server chose HTTP/1.1 when it was last offered HTTP/2.
    declines_http2: bool,
    /// How many calls a new connection is expected to carry at once, when HTTP/2 is offered to the
    /// server. The estimate comes from the last attempt to connect.
    capacity: usize,
    /// The number of calls that are opening a connection which other calls can share if it turns
    /// out to be HTTP/2.
    dialling: usize,
    /// The number of calls that are waiting for a new HTTP/2 connection to open.
    waiting: usize,
}

impl Default for AddressPool {
    fn default() -> Self {
        Self {
            idle: PoolNode::new(),
            idle_count: 0,
            shared: Vec::new(),
            declines_http2: false,
            capacity: MAX_STREAMS,
            dialling: 0,
            waiting: 0,
        }
    }
}

#[derive(Default)]
struct PoolState {
    by_key: HashMap<PoolKey, AddressPool, foldhash::fast::RandomState>,
    /// The number of idle HTTP/1 connections to all addresses.
    idle_count: usize,
    /// The last id given to an idle connection. Pingora's pool requires an id for each.
    last_id: i32,
}

impl PoolState {
    /// Closes one idle connection. It is taken from the address that has the most, so that one
    /// route cannot crowd out another.
    fn close_one(&mut self) {
        if let Some(address_pool) =
            self.by_key.values_mut().max_by_key(|address_pool| address_pool.idle_count)
            && address_pool.idle.get_any().is_some()
        {
            address_pool.idle_count -= 1;
            self.idle_count -= 1;
        }
    }
}

#[derive(Default)]
pub struct Pool {
    state: Mutex<PoolState>,
    /// Notified whenever an attempt to open a shareable connection ends, successfully or not.
    dialled: Notify,
}

/// While this guard exists, a call is counted in either `dialling` or `waiting` of its
/// `AddressPool`.
struct DialGuard<'a> {
    pool: &'a Pool,
    key: PoolKey,
    is_dialling: bool,
}

impl<'a> DialGuard<'a> {
    /// Decides whether a call opens a new connection (dials), or waits for a connection that
    /// another call is opening. It waits if the connections that are already being opened are
    /// expected to have capacity for it.
    fn new(pool: &'a Pool, key: PoolKey) -> Self {
        let is_dialling = pool.with_address_pool(key, |address_pool| {
            let is_dialling = address_pool.waiting
                >= address_pool.dialling * address_pool.capacity.saturating_sub(1);
            *(if is_dialling { &mut address_pool.dialling } else { &mut address_pool.waiting }) +=
                1;
            is_dialling
        });
        Self { pool, key, is_dialling }
    }
}

impl Drop for DialGuard<'_> {
    fn drop(&mut self) {
        self.pool.with_address_pool(self.key, |address_pool| {
            *(if self.is_dialling {
                &mut address_pool.dialling
            } else {
                &mut address_pool.waiting
            }) -= 1;
        });
        if self.is_dialling {
            self.pool.dialled.notify_waiters();
        }
    }
}

impl Pool {
    fn with_address_pool<T>(&self, key: PoolKey, work: impl FnOnce(&mut AddressPool) -> T) -> T {
        work(self.state.lock().by_key.entry(key).or_default())
    }

    /// Returns a session on a connection that is already open, if the pool has a suitable
    /// connection.
    pub fn take(&self, request: ConnectionRequest) -> Option<UpstreamSession> {
        let now = Instant::now();
        let PoolState { by_key, idle_count, .. } = &mut *self.state.lock();
        let address_pool = by_key.get_mut(&request.key())?;
        if request.endpoint.offer(request.version) != Offer::Http1 {
            let mut shared = address_pool.shared.iter_mut();
            let usable = |connection: &H2Connection| {
                connection.has_capacity(request.is_exclusive) && !connection.has_ended()
            };
            if let Some((connection, used)) = shared.find(|(connection, _)| usable(connection)) {
                *used = now;
                return Some(UpstreamSession::Http2(Http2Session::new(
                    connection.clone(),
                    request.is_exclusive,
                )));
            }
            // A call that needs HTTP/2, such as gRPC, dials again even if the server declined
            // HTTP/2 before.
            if !address_pool.declines_http2 || request.version == HttpVersion::Http2 {
                return None;
            }
        }
        loop {
            let (_, idle) = address_pool.idle.get_any()?;
            address_pool.idle_count -= 1;
            *idle_count -= 1;
            if idle.is_usable(now) {
                return Some(UpstreamSession::Http1(idle.session));
            }
        }
    }

    /// Returns a session on a new connection, or on a connection that another call has opened in
    /// the meantime. The flag is true if another call opened the connection.
    pub async fn open(&self, request: ConnectionRequest<'_>) -> Result<(UpstreamSession, bool)> {
        let may_share =
            !request.is_exclusive && request.endpoint.offer(request.version) != Offer::Http1;
        if !may_share {
            return Ok((self.dial(request).await?, false));
        }
        let opening = async {
            loop {
                let dialled = self.dialled.notified();
                let guard = DialGuard::new(self, request.key());
                if guard.is_dialling {
                    return Ok((self.dial(request).await?, false));
                }
                dialled.await;
                if let Some(session) = self.take(request) {
                    return Ok((session, true));
                }
            }
        };
        let opened = tokio::time::timeout(request.endpoint.connect_timeout(), opening).await;
        opened.unwrap_or_else(|_| Err(Error::new_up(ErrorType::ConnectTimedout)))
    }

    async fn dial(&self, request: ConnectionRequest<'_>) -> Result<UpstreamSession> {
        let dialled = request.endpoint.dial(request.address, request.version).await;
        self.with_address_pool(request.key(), |address_pool| match &dialled {
            Ok(Dialled::Http2(connection)) => {
                address_pool.shared.push((connection.clone(), Instant::now()));
                (address_pool.declines_http2, address_pool.capacity) =
                    (false, connection.capacity());
            }
            Ok(Dialled::Http1 { declines_http2: true, .. }) => {
                (address_pool.declines_http2, address_pool.capacity) = (true, 1);
            }
            // After a failure, expect each new connection to carry only one call. The waiting calls
            // then all open their own connections at once, instead of failing one after another.
            Err(_) => address_pool.capacity = 1,
            Ok(Dialled::Http1 { .. }) => {}
        });
        Ok(UpstreamSession::new(dialled?, request.is_exclusive))
    }

    /// Returns the HTTP/1 connection of a cleanly finished session to the pool. An HTTP/2
    /// connection never leaves the pool, so nothing is done for it.
    pub fn put(&self, session: UpstreamSession, request: ConnectionRequest) {
        let UpstreamSession::Http1(session) = session else { return };
        let Some((session, limit)) = session.reuse() else { return };
        let until = Instant::now() + limit.unwrap_or(IDLE_TIMEOUT).min(IDLE_TIMEOUT);
        let state = &mut *self.state.lock();
        if state.idle_count >= MAX_IDLE_CONNECTIONS {
            state.close_one();
        }
        state.idle_count += 1;
        state.last_id = state.last_id.wrapping_add(1);
        let address_pool = state.by_key.entry(request.key()).or_default();
        address_pool.idle_count += 1;
        address_pool.idle.insert(state.last_id, IdleConnection { session, until });
    }

    /// Closes the connections that have ended or have been idle for too long.
    fn sweep(&self, now: Instant) {
        let PoolState { by_key, idle_count, .. } = &mut *self.state.lock();
        *idle_count = 0;
        by_key.retain(|_, address_pool| {
            let all = std::iter::from_fn(|| address_pool.idle.get_any());
            let kept: Vec<_> = all.filter(|(_, idle)| idle.is_usable(now)).collect();
            address_pool.idle_count = kept.len();
            *idle_count += kept.len();
            kept.into_iter().for_each(|(id, idle)| address_pool.idle.insert(id, idle));
            address_pool.shared.retain_mut(|(connection, used)| {
                if !connection.is_idle() {
                    *used = now;
                }
                now < *used + IDLE_TIMEOUT && !connection.has_ended()
            });
            address_pool.idle_count > 0
                || !address_pool.shared.is_empty()
                || address_pool.dialling + address_pool.waiting > 0
        });
    }

    pub async fn keep_sweeping(&self) {
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            self.sweep(Instant::now());
        }
    }
}
