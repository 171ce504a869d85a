//! Idle connections to upstreams.

use std::fmt;
use std::os::fd::AsRawFd;
use std::time::Duration;

use pingora_core::connectors::ConnectorOptions;
use pingora_core::connectors::http::{v1, v2};
use pingora_core::protocols::ALPN;
use pingora_core::protocols::l4::socket::SocketAddr;
use pingora_core::upstreams::peer::{HttpPeer, Peer};

use super::session::Session;

/// Idle connections that a thread keeps, so that a burst is not followed by redialling.
const POOL_SIZE: usize = 4096;

/// Shorter than the minute after which most load balancers drop an idle connection.
const POOL_IDLE: Duration = Duration::from_secs(30);

/// A peer as the pool of HTTP/1 connections needs it. Pingora's own hashes all of its options, and
/// asks the kernel at each reuse whom the socket is connected to.
#[derive(Clone)]
struct Key(SocketAddr, u64);

impl From<&HttpPeer> for Key {
    fn from(peer: &HttpPeer) -> Self {
        Self(peer.address().clone(), peer.group_key)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Peer for Key {
    fn address(&self) -> &SocketAddr {
        &self.0
    }

    fn tls(&self) -> bool {
        false
    }

    fn sni(&self) -> &str {
        ""
    }

    /// The group, which stands for one route's endpoint, is kept whole, so no two routes can share.
    fn reuse_hash(&self) -> u64 {
        let address =
            std::hash::BuildHasher::hash_one(&foldhash::quality::FixedState::default(), &self.0);
        self.1 << 40 | address >> 24
    }

    fn matches_fd<V: AsRawFd>(&self, _: V) -> bool {
        true
    }
}

/// A thread's idle connections. Pingora's connectors only keep them: `Endpoint::dial` makes them.
pub struct Pool {
    http1: v1::Connector,
    http2: v2::Connector,
}

impl Pool {
    pub fn new() -> Self {
        let options = || Some(ConnectorOptions::new(POOL_SIZE));
        Self { http1: v1::Connector::new(options()), http2: v2::Connector::new(options()) }
    }

    pub async fn take(&self, peer: &HttpPeer) -> Option<Session> {
        if peer.options.alpn != ALPN::H1
            && let Ok(Some(session)) = self.http2.reused_http_session(peer).await
        {
            return Some(Session::Http2(session.into(), None));
        }
        Some(Session::Http1(self.http1.reused_http_session(&Key::from(peer)).await?, None))
    }

    pub async fn put(&self, session: Session, peer: &HttpPeer) {
        match session {
            Session::Http1(session, _) => {
                self.http1.release_http_session(session, &Key::from(peer), Some(POOL_IDLE)).await;
            }
            Session::Http2(session, _) => {
                self.http2.release_http_session(*session, peer, Some(POOL_IDLE));
            }
        }
    }
}
