//! One server that Keyward connects to: its addresses, and how the connection is secured.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::HeaderValue;
use pingora_core::protocols::ALPN;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::{Error, ErrorType, OrErr, Result};
use rustls::pki_types::ServerName;
use rustls::sign::CertifiedKey;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use url::Host;

use super::egress::EgressProxy;
use super::session::Session;
use super::wire::Wire;
use super::{dns, tls};
use crate::message::headers;
use crate::message::origin::Origin;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum HttpVersion {
    /// HTTP/1.1, which costs half as much, unless the server has only HTTP/2.
    #[default]
    Auto,
    /// HTTP/2 where TLS negotiates it.
    Http2IfOffered,
    Http1,
    Http2,
}

/// How a route's connections are made.
#[derive(Clone, Default)]
pub struct ConnectOptions {
    pub ca: Option<tls::Trusted>,
    pub client_cert: Option<Arc<CertifiedKey>>,
    pub version: HttpVersion,
    pub timeout: Duration,
    pub resolvers: Vec<SocketAddr>,
    pub egress: Option<Arc<EgressProxy>>,
    /// The `Host` to send, if it is not the one that is dialled.
    pub host: Option<String>,
    /// The name that TLS asks for and verifies, if it is not that of the `Host`.
    pub server_name: Option<String>,
}

enum Location {
    Address(IpAddr),
    Name(Arc<dns::Name>),
}

pub struct Endpoint {
    /// What is dialled.
    pub origin: Origin,
    /// What the server knows itself as, in `Host` and in its links.
    pub named: Origin,
    pub host_header: HeaderValue,
    /// Of the server or, if there is one, of the egress proxy.
    location: Location,
    port: u16,
    server_name: String,
    connect: ConnectOptions,
    /// Keeps this endpoint's pooled connections apart from those made with other roots or keys.
    pool_key: u64,
    /// Counts failed connections, which moves later ones on to the next address.
    failures: AtomicUsize,
    /// Set once the server has offered HTTP/2 and then would not have it.
    refuses_http2: AtomicBool,
    /// Whether the server speaks HTTP/1.1 over TLS, once a connection has had to find out.
    speaks_http1: OnceLock<bool>,
    tls: OnceLock<TlsConnector>,
}

fn has_no_common_protocol(error: &Error) -> bool {
    let cause =
        error.root_cause().downcast_ref::<std::io::Error>().and_then(std::io::Error::get_ref);
    let alert = rustls::Error::AlertReceived(rustls::AlertDescription::NoApplicationProtocol);
    cause.and_then(|cause| cause.downcast_ref()) == Some(&alert)
}

impl Endpoint {
    pub fn new(origin: Origin, connect: ConnectOptions) -> Self {
        static POOLS: AtomicU64 = AtomicU64::new(1);
        let Origin { host, port, .. } =
            connect.egress.as_ref().map_or(&origin, |proxy| &proxy.origin);
        let port = *port;
        let location = match host {
            Host::Domain(name) => Location::Name(dns::Name::new(name, &connect.resolvers)),
            Host::Ipv4(ip) => Location::Address((*ip).into()),
            Host::Ipv6(ip) => Location::Address((*ip).into()),
        };
        let scheme = if origin.tls { "https" } else { "http" };
        let named = connect
            .host
            .as_ref()
            .and_then(|host| Some(Origin::parse(&format!("{scheme}://{host}")).ok()?.0));
        let named = named.unwrap_or_else(|| origin.clone());
        let server_name = connect
            .server_name
            .clone()
            .unwrap_or_else(|| named.host.to_string())
            .replace(['[', ']'], "");
        Self {
            host_header: headers::value(named.authority()),
            named,
            server_name,
            origin,
            location,
            port,
            connect,
            pool_key: POOLS.fetch_add(1, Relaxed),
            failures: AtomicUsize::new(0),
            refuses_http2: AtomicBool::new(false),
            speaks_http1: OnceLock::new(),
            tls: OnceLock::new(),
        }
    }

    /// The address to try next, leaving out those that have `failed`. `Err` if DNS gave none.
    pub async fn address(
        &self,
        failed: impl Fn(SocketAddr) -> bool,
    ) -> Result<Option<SocketAddr>, String> {
        let untried = |ip: &IpAddr| Some(SocketAddr::new(*ip, self.port)).filter(|at| !failed(*at));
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

    /// The versions to offer for a request that has `needed`.
    fn offer(&self, needed: HttpVersion) -> ALPN {
        match (needed, self.connect.version) {
            (HttpVersion::Http1, _) | (_, HttpVersion::Http1) => ALPN::H1,
            (HttpVersion::Http2, _) if !self.origin.tls => ALPN::H2,
            (_, HttpVersion::Http2) => ALPN::H2,
            _ if !self.origin.tls || self.refuses_http2.load(Relaxed) => ALPN::H1,
            (HttpVersion::Auto, _) if self.speaks_http1.get() != Some(&false) => ALPN::H1,
            _ => ALPN::H2H1,
        }
    }

    /// What a connection to `address` is pooled by.
    pub fn peer(&self, address: SocketAddr, needed: HttpVersion) -> HttpPeer {
        let mut peer = HttpPeer::new(address, false, String::new());
        peer.options.alpn = self.offer(needed);
        // A connection serves only requests that would have made the same offer.
        let offer = [ALPN::H1, ALPN::H2].iter().position(|own| *own == peer.options.alpn);
        peer.group_key = 3 * self.pool_key + offer.unwrap_or(2) as u64;
        peer
    }

    pub fn has_egress_proxy(&self) -> bool {
        self.connect.egress.is_some()
    }

    /// Learns from a request's failure.
    pub fn note(&self, error: &Error) {
        if matches!(error.etype(), ErrorType::H2Downgrade | ErrorType::InvalidH2) {
            self.refuses_http2.store(true, Relaxed);
        }
    }

    /// Opens a new connection. `describe` puts its errors in words.
    pub async fn dial(&self, address: SocketAddr, needed: HttpVersion) -> Result<Session> {
        let offer = self.offer(needed);
        let first = self.open(address, &offer).await;
        // A server that has only HTTP/2 refuses an offer of HTTP/1.1 alone, or passes over it as one
        // without ALPN does. So the first time, it is asked again with both.
        let is_unsure = self.origin.tls
            && offer == ALPN::H1
            && [needed, self.connect.version] == [HttpVersion::Auto; 2]
            && self.speaks_http1.get() != Some(&true)
            && first
                .as_ref()
                .map_or_else(|error| has_no_common_protocol(error), |wire| !wire.is_negotiated);
        let wire = if is_unsure {
            drop(first);
            let wire = self.open(address, &ALPN::H2H1).await?;
            let _ = self.speaks_http1.set(!wire.is_http2);
            wire
        } else {
            first?
        };
        let opened = tokio::time::timeout(self.connect.timeout, Session::open(wire)).await;
        opened.unwrap_or_else(|_| Error::err(ErrorType::ConnectTimedout)).map_err(Error::into_up)
    }

    async fn open(&self, address: SocketAddr, versions: &ALPN) -> Result<Wire> {
        let unreachable = match self.connect.egress {
            Some(_) => ErrorType::ConnectProxyFailure,
            None => ErrorType::ConnectError,
        };
        let opening = async {
            let mut tcp = TcpStream::connect(address).await.or_err(unreachable.clone(), "")?;
            tcp.set_nodelay(true).or_err(unreachable, "")?;
            if let Some(proxy) = &self.connect.egress {
                let tunnelled = proxy.tunnel(&mut tcp, &self.origin).await;
                tunnelled.or_err(ErrorType::ConnectProxyFailure, "")?;
            }
            self.secure(tcp, versions).await
        };
        let opened = tokio::time::timeout(self.connect.timeout, opening).await;
        opened.unwrap_or_else(|_| Error::err(ErrorType::ConnectTimedout)).map_err(Error::into_up)
    }

    async fn secure(&self, tcp: TcpStream, versions: &ALPN) -> Result<Wire> {
        let socket = tcp.as_raw_fd();
        if !self.origin.tls {
            return Ok(Wire::new(tcp, socket, *versions == ALPN::H2));
        }
        let ConnectOptions { ca, client_cert, .. } = &self.connect;
        let connector =
            self.tls.get_or_init(|| tls::client_config(ca.as_ref(), client_cert.as_ref()).into());
        let name = ServerName::try_from(self.server_name.trim_end_matches('.').to_owned());
        let name =
            name.map_err(std::io::Error::other).or_err(ErrorType::TLSHandshakeFailure, "")?;
        let offered = match versions {
            ALPN::H1 => vec![b"http/1.1".into()],
            ALPN::H2 => vec![b"h2".into()],
            _ => vec![b"h2".into(), b"http/1.1".into()],
        };
        let stream = connector.with_alpn(offered).connect(name, tcp).await;
        let stream = stream.or_err(ErrorType::TLSHandshakeFailure, "")?;
        let chosen = stream.get_ref().1.alpn_protocol().map(|protocol| protocol == b"h2");
        let mut wire = Wire::new(stream, socket, chosen == Some(true));
        wire.is_negotiated = chosen.is_some();
        Ok(wire)
    }
}
