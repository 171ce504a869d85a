//! One server that Keyward connects to: its addresses, and how the connection is secured.
//!
//! There is no way here to skip the verification of a certificate.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use http::HeaderValue;
use pingora_core::protocols::ALPN;
use pingora_core::protocols::tls::CaType;
use pingora_core::upstreams::peer::{HttpPeer, HttpUpstreamRequestPolicy};
use pingora_core::utils::tls::CertKey;
use url::Host;

use super::dns;
use crate::message::headers;
use crate::message::origin::Origin;

/// Shorter than the minute after which most load balancers drop an idle connection.
const POOL_IDLE: Duration = Duration::from_secs(30);

/// What an HTTP/2 upstream may send ahead of a slow client.
const H2_WINDOW: u32 = 1 << 20;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum HttpVersion {
    /// HTTP/2 where TLS negotiates it.
    #[default]
    Auto,
    Http1,
    Http2,
}

/// How a route's connections are made.
#[derive(Clone, Default)]
pub struct ConnectOptions {
    pub ca: Option<Arc<CaType>>,
    pub client_cert: Option<Arc<CertKey>>,
    pub version: HttpVersion,
    pub timeout: Duration,
    pub resolvers: Vec<SocketAddr>,
}

enum Location {
    Address(IpAddr),
    Name(Arc<dns::Name>),
}

pub struct Endpoint {
    pub origin: Origin,
    pub host_header: HeaderValue,
    location: Location,
    server_name: String,
    connect: ConnectOptions,
    /// Pingora's pool does not tell roots or client keys apart, so each endpoint has its own.
    pool_key: u64,
    /// Counts failed connections, which moves later ones on to the next address.
    failures: AtomicUsize,
}

impl Endpoint {
    pub fn new(origin: Origin, connect: ConnectOptions) -> Self {
        static POOLS: AtomicU64 = AtomicU64::new(1);
        let (location, name) = match &origin.host {
            Host::Domain(name) => {
                (Location::Name(dns::Name::new(name, &connect.resolvers)), name.clone())
            }
            Host::Ipv4(ip) => (Location::Address((*ip).into()), ip.to_string()),
            Host::Ipv6(ip) => (Location::Address((*ip).into()), ip.to_string()),
        };
        Self {
            host_header: headers::value(origin.authority()),
            server_name: if origin.tls { name } else { String::new() },
            origin,
            location,
            connect,
            pool_key: POOLS.fetch_add(1, Relaxed),
            failures: AtomicUsize::new(0),
        }
    }

    /// The address to try next, leaving out those that have `failed`. `Err` if DNS gave none.
    pub async fn address(
        &self,
        failed: impl Fn(SocketAddr) -> bool,
    ) -> Result<Option<SocketAddr>, String> {
        let untried =
            |ip: &IpAddr| Some(SocketAddr::new(*ip, self.origin.port)).filter(|at| !failed(*at));
        let answer = match &self.location {
            Location::Address(ip) => return Ok(untried(ip)),
            Location::Name(name) => name.resolve(self.connect.timeout).await,
        };
        if answer.addresses.is_empty() {
            return Err(answer.error.clone().unwrap_or_else(|| "no answer in time".into()));
        }
        let (later, first) =
            answer.addresses.split_at(self.failures.load(Relaxed) % answer.addresses.len());
        Ok(first.iter().chain(later).find_map(untried))
    }

    pub async fn address_failed(&self, address: SocketAddr) {
        // Of many requests that fail on one address together, only the first moves on to the next.
        if self.address(|_| false).await == Ok(Some(address)) {
            self.failures.fetch_add(1, Relaxed);
        }
    }

    pub fn peer(&self, address: SocketAddr, needs_http1: bool) -> HttpPeer {
        let mut peer = HttpPeer::new(address, self.origin.tls, self.server_name.clone());
        peer.client_cert_key = self.connect.client_cert.clone();
        peer.group_key = self.pool_key;
        let options = &mut peer.options;
        options.ca = self.connect.ca.clone();
        options.total_connection_timeout = Some(self.connect.timeout);
        options.idle_timeout = Some(POOL_IDLE);
        // `proxy::rewrite` removes hop-by-hop headers, alike for every pair of HTTP versions.
        options.http_upstream_request_policy = HttpUpstreamRequestPolicy::preserve();
        options.alpn = match self.connect.version {
            HttpVersion::Auto if self.origin.tls && !needs_http1 => ALPN::H2H1,
            HttpVersion::Http2 if !needs_http1 => ALPN::H2,
            _ => ALPN::H1,
        };
        // One request at a time on a connection: a stalled client holds up no other, and a
        // request that times out can have its connection cut.
        options.max_h2_streams = 1;
        options.h2_stream_window_size = Some(H2_WINDOW);
        peer
    }
}
