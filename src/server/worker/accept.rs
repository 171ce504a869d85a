//! Accepting connections, counting them, and handing each to the least busy thread.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::*};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio_rustls::TlsAcceptor;

use super::threads::Thread;
use super::time_slice::sliced;
use super::{Stage, connection};
use crate::config::Listener;
use crate::proxy::watch::Client;
use crate::route::forwarded::Peer;
use crate::telemetry::OncePerSecond;
use crate::telemetry::metrics::METRICS;

/// Connections past the limit that are kept just long enough for a 503. More are closed unheard.
const SURPLUS: usize = 256;

/// The admin listener has its own allowance, so that it answers when the proxy is full.
const ADMIN_CONNECTIONS: usize = 256;

/// The most waiting connections that a worker still takes when it starts to drain.
const LAST_CALL: usize = 4096;

/// One socket twice: to wait on, and to ask without waiting.
pub struct ListeningSocket(tokio::net::TcpListener, std::net::TcpListener);

impl ListeningSocket {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        Ok(Self(tokio::net::TcpListener::from_std(socket.try_clone()?.into())?, socket.into()))
    }
}

pub struct Acceptor {
    threads: &'static [Thread],
    /// Open connections: the proxy's, and the admin listener's.
    open: [AtomicUsize; 2],
    closed: Notify,
}

/// Counts a connection for as long as it lives, even if its task panics.
struct Ticket(&'static Acceptor, &'static Thread, bool);

impl Drop for Ticket {
    fn drop(&mut self) {
        let Self(acceptor, thread, admin) = *self;
        thread.connections.fetch_sub(1, Relaxed);
        METRICS.connections.sub((!admin).into());
        if acceptor.open[usize::from(admin)].fetch_sub(1, AcqRel) == 1 {
            acceptor.closed.notify_one();
        }
    }
}

impl Acceptor {
    pub fn new(threads: &'static [Thread]) -> &'static Self {
        Box::leak(Box::new(Self { threads, open: <_>::default(), closed: Notify::new() }))
    }

    pub async fn all_closed(&self) {
        while self.open.iter().any(|open| open.load(Acquire) > 0) {
            self.closed.notified().await;
        }
    }

    /// Returns when the worker starts to drain.
    pub async fn run(
        &'static self,
        socket: ListeningSocket,
        listener: &'static Listener,
        mut stage: watch::Receiver<Stage>,
    ) {
        static COMPLAINT: OncePerSecond = OncePerSecond::new();
        loop {
            let accepted = tokio::select! {
                biased;
                _ = stage.changed() => break,
                accepted = socket.0.accept() => accepted,
            };
            match accepted.and_then(|(tcp, from)| Ok((tcp.into_std()?, from))) {
                Ok((tcp, from)) => self.dispatch(tcp, from, listener),
                Err(error) => {
                    if COMPLAINT.is_due() {
                        log::error!("cannot accept on {}: {error}", listener.address);
                    }
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
        }
        // If this socket is about to close for good, those already waiting would be reset.
        for (tcp, from) in (0..LAST_CALL).map_while(|_| socket.1.accept().ok()) {
            if tcp.set_nonblocking(true).is_ok() {
                self.dispatch(tcp, from, listener);
            }
        }
    }

    fn dispatch(&'static self, tcp: TcpStream, from: SocketAddr, listener: &Listener) {
        let least_busy = self
            .threads
            .iter()
            .enumerate()
            .min_by_key(|(_, thread)| thread.connections.load(Relaxed));
        let Some((index, thread)) = least_busy else { return };
        let (config, admin) = (&thread.app.config, listener.admin);
        let limit = if admin { ADMIN_CONNECTIONS } else { config.limits.connections };
        let already = self.open[usize::from(admin)].fetch_add(1, AcqRel);
        thread.connections.fetch_add(1, Relaxed);
        METRICS.connections.add((!admin).into());
        let ticket = Ticket(self, thread, admin);
        if already >= limit + SURPLUS {
            return;
        }
        let peer =
            Peer::new(from.ip(), listener.address.port(), listener.is_tls, &config.trusted_proxies);
        let client = Arc::new(Client { peer, admin, surplus: already >= limit, thread: index });
        let tls = listener.tls.clone().map(TlsAcceptor::from);
        thread.runtime.spawn(async move {
            let _ticket = ticket;
            if let Ok(tcp) = tokio::net::TcpStream::from_std(tcp) {
                sliced(pin!(connection::serve(thread, tcp, tls, client))).await;
            }
        });
    }
}
