//! One thread's connections to upstreams: idle ones for HTTP/1, and shared ones for HTTP/2.
//!
//! Nothing watches an idle connection. It is checked when it is taken, and by a sweep every second.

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

/// Idle HTTP/1 connections that a thread keeps, so that a burst is not followed by redialling.
const POOL_SIZE: usize = 4096;

/// Shorter than the minute after which most load balancers drop an idle connection.
const POOL_IDLE: Duration = Duration::from_secs(30);

const SWEEP_EVERY: Duration = Duration::from_secs(1);

/// The connection that a call wants.
#[derive(Clone, Copy)]
pub struct ConnectionRequest<'a> {
    pub endpoint: &'a Endpoint,
    pub address: SocketAddr,
    pub version: HttpVersion,
    /// Whether the call must not share an HTTP/2 connection until its response begins.
    pub is_alone: bool,
}

/// No two endpoints share a connection, because each has its own roots and keys.
type PoolKey = (u64, SocketAddr);

impl ConnectionRequest<'_> {
    fn key(&self) -> PoolKey {
        (self.endpoint.id, self.address)
    }
}

struct Idle {
    session: Box<Http1Session>,
    until: Instant,
}

impl Idle {
    fn is_usable(&self, now: Instant) -> bool {
        now < self.until && self.session.is_quiet()
    }
}

/// The connections to one address of one endpoint.
struct AddressPool {
    idle: PoolNode<Idle>,
    idle_count: usize,
    /// Each with the time at which the sweep last saw it busy, or a call took it.
    shared: Vec<(Arc<H2Connection>, Instant)>,
    /// Whether the server chose HTTP/1.1 when it was last offered HTTP/2.
    declines_http2: bool,
    /// How many calls the next connection that offers HTTP/2 is expected to carry.
    capacity: usize,
    /// Calls that are opening a connection to share, and calls that wait for those.
    dialling: usize,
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
struct Groups {
    by_key: HashMap<PoolKey, AddressPool, foldhash::fast::RandomState>,
    /// Over all groups.
    idle_count: usize,
    /// Numbers the idle connections, as Pingora's pool asks.
    last_id: i32,
}

impl Groups {
    /// Closes an idle connection of the group with the most, so that no route crowds out another.
    fn close_one(&mut self) {
        if let Some(group) = self.by_key.values_mut().max_by_key(|group| group.idle_count)
            && group.idle.get_any().is_some()
        {
            group.idle_count -= 1;
            self.idle_count -= 1;
        }
    }
}

#[derive(Default)]
pub struct Pool {
    groups: Mutex<Groups>,
    /// Told whenever the opening of a connection to share has ended.
    dialled: Notify,
}

/// Counts a call as dialling, or as waiting for one that is.
struct Turn<'a> {
    pool: &'a Pool,
    key: PoolKey,
    is_dialling: bool,
}

impl<'a> Turn<'a> {
    /// A call waits if the connections that are being opened should have room for it.
    fn new(pool: &'a Pool, key: PoolKey) -> Self {
        let is_dialling = pool.with_group(key, |group| {
            let is_dialling = group.waiting >= group.dialling * group.capacity.saturating_sub(1);
            *(if is_dialling { &mut group.dialling } else { &mut group.waiting }) += 1;
            is_dialling
        });
        Self { pool, key, is_dialling }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.pool.with_group(self.key, |group| {
            *(if self.is_dialling { &mut group.dialling } else { &mut group.waiting }) -= 1;
        });
        if self.is_dialling {
            self.pool.dialled.notify_waiters();
        }
    }
}

impl Pool {
    fn with_group<T>(&self, key: PoolKey, work: impl FnOnce(&mut AddressPool) -> T) -> T {
        work(self.groups.lock().by_key.entry(key).or_default())
    }

    /// A session on a connection that is open already.
    pub fn take(&self, wanted: ConnectionRequest) -> Option<UpstreamSession> {
        let now = Instant::now();
        let Groups { by_key, idle_count, .. } = &mut *self.groups.lock();
        let group = by_key.get_mut(&wanted.key())?;
        if wanted.endpoint.offer(wanted.version) != Offer::Http1 {
            let mut shared = group.shared.iter_mut();
            let usable = |own: &H2Connection| own.has_room(wanted.is_alone) && !own.has_ended();
            if let Some((connection, used)) = shared.find(|(own, _)| usable(own)) {
                *used = now;
                return Some(UpstreamSession::Http2(Http2Session::new(
                    connection.clone(),
                    wanted.is_alone,
                )));
            }
            // A gRPC call always tries again.
            if !group.declines_http2 || wanted.version == HttpVersion::Http2 {
                return None;
            }
        }
        loop {
            let (_, idle) = group.idle.get_any()?;
            group.idle_count -= 1;
            *idle_count -= 1;
            if idle.is_usable(now) {
                return Some(UpstreamSession::Http1(idle.session));
            }
        }
    }

    /// A session on a new connection, or on one that another call has opened meanwhile. Returns
    /// whether it is the latter.
    pub async fn open(&self, wanted: ConnectionRequest<'_>) -> Result<(UpstreamSession, bool)> {
        let may_share = !wanted.is_alone && wanted.endpoint.offer(wanted.version) != Offer::Http1;
        if !may_share {
            return Ok((self.dial(wanted).await?, false));
        }
        let opening = async {
            loop {
                let dialled = self.dialled.notified();
                let turn = Turn::new(self, wanted.key());
                if turn.is_dialling {
                    return Ok((self.dial(wanted).await?, false));
                }
                dialled.await;
                if let Some(session) = self.take(wanted) {
                    return Ok((session, true));
                }
            }
        };
        let opened = tokio::time::timeout(wanted.endpoint.connect_timeout(), opening).await;
        opened.unwrap_or_else(|_| Err(Error::new_up(ErrorType::ConnectTimedout)))
    }

    async fn dial(&self, wanted: ConnectionRequest<'_>) -> Result<UpstreamSession> {
        let dialled = wanted.endpoint.dial(wanted.address, wanted.version).await;
        self.with_group(wanted.key(), |group| match &dialled {
            Ok(Dialled::Http2(connection)) => {
                group.shared.push((connection.clone(), Instant::now()));
                (group.declines_http2, group.capacity) = (false, connection.capacity());
            }
            Ok(Dialled::Http1 { declines_http2: true, .. }) => {
                (group.declines_http2, group.capacity) = (true, 1);
            }
            // The calls that wait now each try for themselves, and not one after another.
            Err(_) => group.capacity = 1,
            Ok(Dialled::Http1 { .. }) => {}
        });
        Ok(UpstreamSession::new(dialled?, wanted.is_alone))
    }

    /// Keeps the connection of a session that has ended cleanly. One of HTTP/2 is kept anyway.
    pub fn put(&self, session: UpstreamSession, wanted: ConnectionRequest) {
        let UpstreamSession::Http1(session) = session else { return };
        let Some((session, limit)) = session.renew() else { return };
        let until = Instant::now() + limit.unwrap_or(POOL_IDLE).min(POOL_IDLE);
        let groups = &mut *self.groups.lock();
        if groups.idle_count >= POOL_SIZE {
            groups.close_one();
        }
        groups.idle_count += 1;
        groups.last_id = groups.last_id.wrapping_add(1);
        let group = groups.by_key.entry(wanted.key()).or_default();
        group.idle_count += 1;
        group.idle.insert(groups.last_id, Idle { session, until });
    }

    /// Closes the connections that have ended, or have been idle for too long.
    fn sweep(&self, now: Instant) {
        let Groups { by_key, idle_count, .. } = &mut *self.groups.lock();
        *idle_count = 0;
        by_key.retain(|_, group| {
            let all = std::iter::from_fn(|| group.idle.get_any());
            let kept: Vec<_> = all.filter(|(_, idle)| idle.is_usable(now)).collect();
            group.idle_count = kept.len();
            *idle_count += kept.len();
            kept.into_iter().for_each(|(id, idle)| group.idle.insert(id, idle));
            group.shared.retain_mut(|(connection, used)| {
                if !connection.is_idle() {
                    *used = now;
                }
                now < *used + POOL_IDLE && !connection.has_ended()
            });
            group.idle_count > 0 || !group.shared.is_empty() || group.dialling + group.waiting > 0
        });
    }

    pub async fn keep_sweeping(&self) {
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            self.sweep(Instant::now());
        }
    }
}
