//! Accepting connections, counting them, and handing each to the least busy thread.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::*;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};

use super::connection_limit::{ClientAddress, ConnectionLimit, Place};
use super::threads::Thread;
use super::time_slice::sliced;
use super::{Lifecycle, connection, proxy_protocol};
use crate::config::Listener;
use crate::downstream::connection::Connection;
use crate::downstream::progress::Phase;
use crate::downstream::watch::Watch;
use crate::message::buffered_stream::keep_alive;
use crate::route::forwarded::Peer;
use crate::telemetry::OncePerSecond;
use crate::telemetry::metrics::METRICS;

/// Connections past the limit that are kept just long enough for a 503. Any more are closed at once.
const MAX_OVER_LIMIT: usize = 256;

/// The admin listener has its own allowance, so that it answers when the proxy is full.
const ADMIN_CONNECTIONS: usize = 256;

/// Connections that are closed when descriptors run out, so that there are some for upstreams too.
const ROOM_AT_ONCE: usize = 16;

/// The most waiting connections that a worker still takes when it starts to drain.
const FINAL_ACCEPTS: usize = 4096;

/// One socket as tokio's listener, to wait on, and as a plain one, to empty its queue at a drain.
pub struct ListeningSocket(tokio::net::TcpListener, std::net::TcpListener);

impl ListeningSocket {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        // The worker does this, because the supervisor may be an older one that does not.
        keep_alive(&socket)?;
        Ok(Self(tokio::net::TcpListener::from_std(socket.try_clone()?.into())?, socket.into()))
    }
}

/// The connections of the proxy's listeners, or of the admin listener.
struct ListenerGroup {
    limit: Mutex<ConnectionLimit>,
    over_limit: AtomicUsize,
}

pub struct Acceptor {
    threads: &'static [Thread],
    proxy: ListenerGroup,
    admin: ListenerGroup,
    open: AtomicUsize,
    closed: Notify,
    /// For connections whose PROXY header has yet to come.
    unnamed: Semaphore,
}

/// Counts a connection for as long as it lives, even if its task panics.
struct OpenConnection {
    acceptor: &'static Acceptor,
    thread: &'static Thread,
    admin: bool,
    /// `None` past the limit.
    place: Option<Place>,
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        let group = self.acceptor.group(self.admin);
        match self.place {
            Some(place) => group.limit.lock().remove(place),
            None => drop(group.over_limit.fetch_sub(1, Relaxed)),
        }
        self.thread.connections.fetch_sub(1, Relaxed);
        METRICS.connections.sub((!self.admin).into());
        self.acceptor.note_closed();
    }
}

impl Acceptor {
    pub fn new(threads: &'static [Thread], limit: usize) -> &'static Self {
        let group =
            |limit: ConnectionLimit| ListenerGroup { limit: limit.into(), over_limit: 0.into() };
        Box::leak(Box::new(Self {
            threads,
            proxy: group(ConnectionLimit::new(limit)),
            admin: group(ConnectionLimit::new(ADMIN_CONNECTIONS).without_grace()),
            open: 0.into(),
            closed: Notify::new(),
            unnamed: Semaphore::new(limit),
        }))
    }

    fn group(&self, admin: bool) -> &ListenerGroup {
        if admin { &self.admin } else { &self.proxy }
    }

    pub async fn all_closed(&self) {
        while self.open.load(Acquire) > 0 {
            self.closed.notified().await;
        }
    }

    /// Returns when the worker starts to drain.
    pub async fn run(
        &'static self,
        socket: ListeningSocket,
        listener: &'static Listener,
        mut lifecycle: watch::Receiver<Lifecycle>,
    ) {
        static LOG_LIMIT: OncePerSecond = OncePerSecond::new();
        loop {
            let accepted = tokio::select! {
                biased;
                _ = lifecycle.changed() => break,
                accepted = socket.0.accept() => accepted,
            };
            match accepted.and_then(|(tcp, from)| Ok((tcp.into_std()?, from))) {
                Ok((tcp, from)) => self.take(tcp, from, listener),
                Err(error) => {
                    if LOG_LIMIT.is_due() {
                        log::error!("cannot accept on {}: {error}", listener.address);
                    }
                    // File descriptors can run out before the limit is reached.
                    let made_room = error.raw_os_error() == Some(nix::libc::EMFILE)
                        && (0..ROOM_AT_ONCE)
                            .filter(|_| self.proxy.limit.lock().evict(None))
                            .count()
                            > 0;
                    tokio::time::sleep(Duration::from_millis(if made_room { 1 } else { 20 })).await;
                }
            }
        }
        // If this socket is about to close for good, those already waiting would be reset.
        for (tcp, from) in (0..FINAL_ACCEPTS).map_while(|_| socket.1.accept().ok()) {
            if tcp.set_nonblocking(true).is_ok() {
                self.take(tcp, from, listener);
            }
        }
    }

    fn note_closed(&self) {
        if self.open.fetch_sub(1, AcqRel) == 1 {
            self.closed.notify_one();
        }
    }

    /// Learns whose connection it is. Limits count that address, and not a load balancer's.
    fn take(&'static self, tcp: TcpStream, from: SocketAddr, listener: &'static Listener) {
        static LOG_LIMIT: OncePerSecond = OncePerSecond::new();
        let config = &self.threads[0].app.config;
        let port = listener.address.port();
        let peer = Peer::new(from.ip(), port, listener.is_tls, &config.trusted_proxies);
        if !listener.proxy_protocol {
            return self.dispatch(tcp, peer, listener);
        }
        let refuse = move |why: &str| {
            if LOG_LIMIT.is_due() {
                log::warn!("closed a connection from {} to {}: {why}", from.ip(), listener.address);
            }
        };
        if !peer.trusted {
            return refuse("proxy_protocol takes only trusted_proxies");
        }
        let Ok(place) = self.unnamed.try_acquire() else {
            return refuse("too many others have yet to send their PROXY header");
        };
        self.open.fetch_add(1, AcqRel);
        tokio::spawn(async move {
            let named = async {
                let Ok(mut tcp) = tokio::net::TcpStream::from_std(tcp) else { return Ok(None) };
                // A balancer's check of the port sends nothing.
                if !matches!(tcp.peek(&mut [0]).await, Ok(1)) {
                    return Ok(None);
                }
                let peer = match proxy_protocol::read(&mut tcp).await? {
                    Some((client, port)) => {
                        Peer::new(client.ip(), port, listener.is_tls, &config.trusted_proxies)
                    }
                    None => Peer::anonymous(from.ip(), port, listener.is_tls),
                };
                Ok(tcp.into_std().ok().map(|tcp| (tcp, peer)))
            };
            let named = tokio::time::timeout(config.limits.header_timeout, named).await;
            match named.unwrap_or(Err("its PROXY header did not come in time")) {
                Ok(Some((tcp, peer))) => self.dispatch(tcp, peer, listener),
                Ok(None) => {}
                Err(why) => refuse(why),
            }
            drop(place);
            self.note_closed();
        });
    }

    fn dispatch(&'static self, tcp: TcpStream, peer: Peer, listener: &'static Listener) {
        let least_busy = self
            .threads
            .iter()
            .enumerate()
            .min_by_key(|(_, thread)| thread.connections.load(Relaxed));
        let Some((index, thread)) = least_busy else { return };
        let admin = listener.admin;

        let group = self.group(admin);
        let mut limit = group.limit.lock();
        let over_limit = !limit.has_room_for(ClientAddress::from(&peer));
        let connection = Connection {
            peer,
            admin,
            over_limit,
            thread: index,
            eviction: <_>::default(),
            has_shown_right: false.into(),
            last_token: <_>::default(),
        };
        let watch = Watch::new(connection.into(), Phase::Fresh);
        let place = (!over_limit).then(|| limit.insert(watch.clone()));
        drop(limit);
        self.open.fetch_add(1, AcqRel);
        thread.connections.fetch_add(1, Relaxed);
        METRICS.connections.add((!admin).into());
        let counted = OpenConnection { acceptor: self, thread, admin, place };
        if over_limit && group.over_limit.fetch_add(1, Relaxed) >= MAX_OVER_LIMIT {
            return;
        }
        let tls = listener.tls.as_ref();
        thread.runtime.spawn(async move {
            let _counted = counted;
            if let Ok(tcp) = tokio::net::TcpStream::from_std(tcp) {
                sliced(pin!(connection::serve(thread, tcp, tls, watch))).await;
            }
        });
    }
}
