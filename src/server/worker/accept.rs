//! Accepts connections, counts them against the connection limit, and passes each connection to the
//! thread that has the fewest.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::*;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};

use super::connection_limit::{ClientAddress, ConnectionKey, ConnectionLimit};
use super::threads::Thread;
use super::time_slice::time_sliced;
use super::{Lifecycle, connection, proxy_protocol};
use crate::config::Listener;
use crate::downstream::connection::Connection;
use crate::downstream::progress::Phase;
use crate::downstream::watch::Watch;
use crate::message::buffered_stream::keep_alive;
use crate::route::forwarded::Peer;
use crate::telemetry::OncePerSecond;
use crate::telemetry::metrics::METRICS;

/// The most connections over the limit that are kept open just long enough to send them a 503.
/// Further connections are closed at once.
const MAX_OVER_LIMIT: usize = 256;

/// The connection limit of the admin listener. It is separate from the proxy's limit, so that the
/// admin listener still responds when the proxy is full.
const ADMIN_CONNECTIONS: usize = 256;

/// How many connections are evicted when the process runs out of file descriptors. Several are
/// evicted at once, so that descriptors are also available for upstream connections.
const EVICTION_BATCH: usize = 16;

/// The most queued connections that a worker still accepts on a socket when it starts to drain.
const FINAL_ACCEPTS: usize = 4096;

/// Two handles to one listening socket. The tokio handle is used to wait for connections. The std
/// handle is used to empty the accept queue without waiting, when a drain starts.
pub struct ListeningSocket(tokio::net::TcpListener, std::net::TcpListener);

impl ListeningSocket {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        // The worker enables TCP keep-alive itself, because the supervisor may be of an older
        // release that does not enable it.
        keep_alive(&socket)?;
        Ok(Self(tokio::net::TcpListener::from_std(socket.try_clone()?.into())?, socket.into()))
    }
}

/// The connection counts of a group of listeners. All proxy listeners form one group, and the admin
/// listener forms the other.
struct ListenerGroup {
    limit: Mutex<ConnectionLimit>,
    /// The number of open connections that were accepted over the limit.
    over_limit: AtomicUsize,
}

/// The state that the accept loops of all listeners share.
pub struct Acceptor {
    threads: &'static [Thread],
    proxy: ListenerGroup,
    admin: ListenerGroup,
    /// The number of open connections. It includes those that are still waiting for a load
    /// balancer's PROXY protocol header.
    open: AtomicUsize,
    /// Notified when `open` falls to zero.
    closed: Notify,
    /// Limits the number of connections that are still waiting for a load balancer's PROXY protocol
    /// header.
    awaiting_proxy_header: Semaphore,
}

/// A guard that keeps a connection counted while it is open. Dropping the guard decrements the
/// counts, so they stay correct even if the connection's task panics.
struct OpenConnection {
    acceptor: &'static Acceptor,
    thread: &'static Thread,
    admin: bool,
    /// The connection's entry in the `ConnectionLimit`, or `None` if it was accepted over the
    /// limit.
    key: Option<ConnectionKey>,
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        let group = self.acceptor.group(self.admin);
        match self.key {
            Some(key) => group.limit.lock().remove(key),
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
            awaiting_proxy_header: Semaphore::new(limit),
        }))
    }

    fn group(&self, admin: bool) -> &ListenerGroup {
        if admin { &self.admin } else { &self.proxy }
    }

    /// Waits until no connections are open.
    pub async fn all_closed(&self) {
        while self.open.load(Acquire) > 0 {
            self.closed.notified().await;
        }
    }

    /// Accepts connections on `socket` until the worker starts to drain.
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
                Ok((tcp, from)) => self.identify_client(tcp, from, listener),
                Err(error) => {
                    if LOG_LIMIT.is_due() {
                        log::error!("cannot accept on {}: {error}", listener.address);
                    }
                    // The process can run out of file descriptors before it reaches the connection
                    // limit. Evict some connections in that case.
                    let has_evicted = error.raw_os_error() == Some(nix::libc::EMFILE)
                        && (0..EVICTION_BATCH)
                            .filter(|_| self.proxy.limit.lock().evict(None))
                            .count()
                            > 0;
                    tokio::time::sleep(Duration::from_millis(if has_evicted { 1 } else { 20 }))
                        .await;
                }
            }
        }
        // Accept the connections that are already queued. If no other worker takes over this
        // socket, closing it would reset them.
        for (tcp, from) in (0..FINAL_ACCEPTS).map_while(|_| socket.1.accept().ok()) {
            if tcp.set_nonblocking(true).is_ok() {
                self.identify_client(tcp, from, listener);
            }
        }
    }

    fn note_closed(&self) {
        if self.open.fetch_sub(1, AcqRel) == 1 {
            self.closed.notify_one();
        }
    }

    /// Determines the client address of a new connection, and then dispatches the connection.
    ///
    /// On a listener with `proxy_protocol`, the address comes from the PROXY header. Limits then
    /// apply to the client's address and not to the load balancer's.
    fn identify_client(
        &'static self,
        tcp: TcpStream,
        from: SocketAddr,
        listener: &'static Listener,
    ) {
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
            return refuse("proxy_protocol accepts only addresses in trusted_proxies");
        }
        let Ok(permit) = self.awaiting_proxy_header.try_acquire() else {
            return refuse("too many other connections have not sent their PROXY header yet");
        };
        self.open.fetch_add(1, AcqRel);
        tokio::spawn(async move {
            let read_header = async {
                let Ok(mut tcp) = tokio::net::TcpStream::from_std(tcp) else { return Ok(None) };
                // A load balancer's TCP health check closes without sending anything. That is not
                // an error, so it is not logged.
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
            let identified = tokio::time::timeout(config.limits.header_timeout, read_header).await;
            match identified.unwrap_or(Err("its PROXY header did not come in time")) {
                Ok(Some((tcp, peer))) => self.dispatch(tcp, peer, listener),
                Ok(None) => {}
                Err(why) => refuse(why),
            }
            drop(permit);
            self.note_closed();
        });
    }

    /// Counts the connection against its limit, and starts its task on the thread with the fewest
    /// connections.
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
        let over_limit = !limit.can_admit(ClientAddress::from(&peer));
        let connection = Connection {
            peer,
            admin,
            over_limit,
            thread: index,
            eviction: <_>::default(),
            is_authorized: false.into(),
            last_token: <_>::default(),
        };
        let watch = Watch::new(connection.into(), Phase::Fresh);
        let key = (!over_limit).then(|| limit.insert(watch.clone()));
        drop(limit);
        self.open.fetch_add(1, AcqRel);
        thread.connections.fetch_add(1, Relaxed);
        METRICS.connections.add((!admin).into());
        let counted = OpenConnection { acceptor: self, thread, admin, key };
        if over_limit && group.over_limit.fetch_add(1, Relaxed) >= MAX_OVER_LIMIT {
            return;
        }
        let tls = listener.tls.as_ref();
        thread.runtime.spawn(async move {
            let _counted = counted;
            if let Ok(tcp) = tokio::net::TcpStream::from_std(tcp) {
                time_sliced(pin!(connection::serve(thread, tcp, tls, watch))).await;
            }
        });
    }
}
