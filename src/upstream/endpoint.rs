//! One server that Keyward connects to: its addresses, its TLS settings and the choice of HTTP
//! version.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::uri::{Authority, Scheme};
use http::{HeaderValue, Version};
use pingora_core::protocols::Stream;
use pingora_core::{Error, ErrorType, OrErr, Result};
use rustls::pki_types::ServerName;
use rustls::sign::CertifiedKey;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use url::Host;

use super::egress::{EgressProxy, Forwarding, Tunnel};
use super::h2_connection::H2Connection;
use super::wire::Wire;
use super::{dns, tls};
use crate::message::buffered_stream::{BufferedStream, keep_alive};
use crate::message::headers;
use crate::message::origin::Origin;

/// The HTTP version that a request needs or prefers, or that a route is configured to use.
#[derive(Clone, Copy, PartialEq)]
pub enum HttpVersion {
    /// Use HTTP/1.1, unless the server supports only HTTP/2.
    Http1IfOffered,
    /// Use HTTP/2 if TLS negotiates it, and otherwise HTTP/1.1.
    Http2IfOffered,
    Http1,
    Http2,
}

/// The HTTP versions that Keyward offers on a new connection.
#[derive(Clone, Copy, PartialEq)]
pub enum Offer {
    Http1,
    Http2,
    Both,
}

/// A newly opened connection.
pub enum Dialled {
    Http1 {
        wire: Stream,
        /// Whether the server was offered HTTP/2, but did not choose it or failed to speak it.
        declines_http2: bool,
    },
    Http2(Arc<H2Connection>),
}

/// The settings for a route's connections.
#[derive(Clone, Default)]
pub struct ConnectOptions {
    pub ca: Option<tls::Trusted>,
    pub client_cert: Option<Arc<CertifiedKey>>,
    /// The version that the route must use. If this is `None`, each request chooses.
    pub version: Option<HttpVersion>,
    pub timeout: Duration,
    pub resolvers: Vec<SocketAddr>,
    pub egress: Option<Arc<EgressProxy>>,
    /// The `Host` header to send, if it differs from the host that is dialled.
    pub host: Option<String>,
    /// The name that TLS sends in SNI and verifies, if it differs from the `Host` header.
    pub server_name: Option<String>,
}

enum HostLocation {
    Address(IpAddr),
    Name(Arc<dns::CachedName>),
}

pub struct Endpoint {
    /// The origin that Keyward connects to.
    pub origin: Origin,
    /// The origin that the server knows itself by. It is sent in `Host`, and appears in the
    /// server's links.
    pub host_origin: Origin,
    pub host_header: HeaderValue,
    /// `host_origin` as HTTP/2's `:scheme` and `:authority`. This is `None` if the `http` crate
    /// cannot represent the host.
    pub pseudo_origin: Option<(Scheme, Authority)>,
    /// The host to open a TCP connection to: the egress proxy if there is one, and otherwise the
    /// server.
    location: HostLocation,
    port: u16,
    server_name: String,
    connect: ConnectOptions,
    /// A unique id. It keeps this endpoint's pooled connections apart from connections that were
    /// made with other trusted roots or client certificates.
    pub id: u64,
    /// The number of failed connections. It rotates the list of addresses, so that later
    /// connections start at the next address.
    failures: AtomicUsize,
    /// Whether the server speaks HTTP/1.1 over TLS. This is set only after `negotiate` has had to
    /// test it.
    speaks_http1: OnceLock<bool>,
    /// Whether the egress proxy has forbidden a tunnel to this plain HTTP server.
    is_tunnel_forbidden: AtomicBool,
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
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let Origin { host, port, .. } =
            connect.egress.as_ref().map_or(&origin, |proxy| &proxy.origin);
        let port = *port;
        let location = match host {
            Host::Domain(name) => {
                HostLocation::Name(dns::CachedName::new(name, &connect.resolvers))
            }
            Host::Ipv4(ip) => HostLocation::Address((*ip).into()),
            Host::Ipv6(ip) => HostLocation::Address((*ip).into()),
        };
        let scheme = if origin.tls { "https" } else { "http" };
        let named = connect
            .host
            .as_ref()
            .and_then(|host| Some(Origin::parse(&format!("{scheme}://{host}")).ok()?.0));
        let host_origin = named.unwrap_or_else(|| origin.clone());
        let server_name = connect
            .server_name
            .clone()
            .unwrap_or_else(|| host_origin.host.to_string())
            .replace(['[', ']'], "");
        Self {
            host_header: headers::value(host_origin.authority()),
            pseudo_origin: scheme.parse().ok().zip(host_origin.authority().parse().ok()),
            host_origin,
            server_name,
            origin,
            location,
            port,
            connect,
            id: NEXT_ID.fetch_add(1, Relaxed),
            failures: AtomicUsize::new(0),
            speaks_http1: OnceLock::new(),
            is_tunnel_forbidden: false.into(),
            tls: OnceLock::new(),
        }
    }

    /// Returns the address to try next, skipping those for which `failed` is true. Returns `None`
    /// if all have failed, and an error if DNS gave no address.
    pub async fn address(
        &self,
        failed: impl Fn(SocketAddr) -> bool,
    ) -> Result<Option<SocketAddr>, String> {
        let untried = |ip: &IpAddr| Some(SocketAddr::new(*ip, self.port)).filter(|at| !failed(*at));
        let answer = match &self.location {
            HostLocation::Address(ip) => return Ok(untried(ip)),
            HostLocation::Name(name) => name.resolve(self.connect.timeout).await,
        };
        if answer.addresses.is_empty() {
            return Err(answer.error.clone().unwrap_or_else(|| "no answer in time".into()));
        }
        let (later, first) =
            answer.addresses.split_at(self.failures.load(Relaxed) % answer.addresses.len());
        Ok(first.iter().chain(later).find_map(untried))
    }

    /// Records that a connection to `address` failed, so that later requests start at the next
    /// address.
    pub async fn address_failed(&self, address: SocketAddr) {
        // When many requests fail on the same address at once, only the first rotates the list.
        if self.address(|_| false).await == Ok(Some(address)) {
            self.failures.fetch_add(1, Relaxed);
        }
    }

    /// Returns the versions to offer on a connection for a request that needs or prefers `needed`.
    pub fn offer(&self, needed: HttpVersion) -> Offer {
        match (needed, self.connect.version) {
            (HttpVersion::Http1, _) | (_, Some(HttpVersion::Http1)) => Offer::Http1,
            (HttpVersion::Http2, _) if !self.origin.tls => Offer::Http2,
            (_, Some(HttpVersion::Http2)) => Offer::Http2,
            _ if !self.origin.tls => Offer::Http1,
            (HttpVersion::Http1IfOffered, _) if self.speaks_http1.get() != Some(&false) => {
                Offer::Http1
            }
            _ => Offer::Both,
        }
    }

    pub fn has_egress_proxy(&self) -> bool {
        self.connect.egress.is_some()
    }

    pub fn connect_timeout(&self) -> Duration {
        self.connect.timeout
    }

    /// Opens a new connection. Use `client::describe` to turn an error into a message.
    pub async fn dial(&self, address: SocketAddr, needed: HttpVersion) -> Result<Dialled> {
        let opened =
            tokio::time::timeout(self.connect.timeout, self.negotiate(address, needed)).await;
        opened.unwrap_or_else(|_| Error::err(ErrorType::ConnectTimedout)).map_err(Error::into_up)
    }

    async fn negotiate(&self, address: SocketAddr, needed: HttpVersion) -> Result<Dialled> {
        let mut offer = self.offer(needed);
        if let Some(proxy) = &self.connect.egress
            && self.may_forward(offer)
        {
            return Box::pin(self.open_plain_http(proxy, address)).await;
        }
        let mut opened = self.open(address, offer).await;
        // A server that supports only HTTP/2 either rejects an offer of HTTP/1.1 alone or ignores
        // it. Ignoring the offer looks the same as a server without ALPN. To find out, Keyward
        // connects again and offers both versions, and remembers the result.
        let is_unsure = self.origin.tls
            && offer == Offer::Http1
            && (needed, self.connect.version) == (HttpVersion::Http1IfOffered, None)
            && self.speaks_http1.get() != Some(&true)
            && opened
                .as_ref()
                .map_or_else(|error| has_no_common_protocol(error), |opened| opened.1.is_none());
        if is_unsure {
            drop(opened);
            offer = Offer::Both;
            let (stream, chosen) = self.open(address, offer).await?;
            let _ = self.speaks_http1.set(chosen != Some(Version::HTTP_2));
            opened = Ok((stream, chosen));
        }
        let http1 = |stream: BufferedStream, declines_http2| Dialled::Http1 {
            wire: Box::new(Wire::new(stream)),
            declines_http2,
        };
        let (stream, chosen) = opened?;
        if chosen != Some(Version::HTTP_2) {
            return Ok(http1(stream, offer != Offer::Http1));
        }
        match H2Connection::open(stream).await {
            Ok(connection) => Ok(Dialled::Http2(connection)),
            // The server chose HTTP/2 but does not speak it. No request has been sent yet, so it is
            // safe to reconnect with HTTP/1.1.
            Err(error) if offer == Offer::Both && !error.is_io() => {
                Ok(http1(self.open(address, Offer::Http1).await?.0, true))
            }
            Err(error) => Err(Error::because(ErrorType::H2Error, "", error)),
        }
    }

    /// Whether an egress proxy could forward this endpoint's requests without a tunnel. A proxy
    /// forwards only plain HTTP/1, and it replaces `Host` with the host that it connects to.
    fn may_forward(&self, offer: Offer) -> bool {
        !self.origin.tls && offer == Offer::Http1 && self.host_origin == self.origin
    }

    /// Connects to a plain HTTP server through `proxy`, with a tunnel if the proxy allows it.
    async fn open_plain_http(
        &self,
        proxy: &Arc<EgressProxy>,
        address: SocketAddr,
    ) -> Result<Dialled> {
        let dialled = |wire: Wire| Dialled::Http1 { wire: Box::new(wire), declines_http2: false };
        if !self.is_tunnel_forbidden.load(Relaxed) {
            let mut tcp = self.open_tcp(address).await?;
            let tunnel = proxy.tunnel(&mut tcp, &self.origin).await;
            if let Tunnel::Open = tunnel.or_err(ErrorType::ConnectProxyFailure, "")? {
                return Ok(dialled(Wire::new(BufferedStream::new(tcp))));
            }
            self.is_tunnel_forbidden.store(true, Relaxed);
        }
        let mut wire = Wire::new(BufferedStream::new(self.open_tcp(address).await?));
        wire.forwarding =
            Some(Forwarding { proxy: proxy.clone(), origin: self.origin.to_string() }.into());
        Ok(dialled(wire))
    }

    async fn open_tcp(&self, address: SocketAddr) -> Result<TcpStream> {
        let unreachable = match self.connect.egress {
            Some(_) => ErrorType::ConnectProxyFailure,
            None => ErrorType::ConnectError,
        };
        let tcp = TcpStream::connect(address).await.or_err(unreachable.clone(), "")?;
        tcp.set_nodelay(true).and_then(|()| keep_alive(&tcp)).or_err(unreachable, "")?;
        Ok(tcp)
    }

    /// Opens the TCP connection, the tunnel and TLS. Returns the stream and its HTTP version. With
    /// TLS, the version is the result of ALPN, or `None` if the server chose nothing. Without TLS,
    /// it is the version that was offered.
    async fn open(
        &self,
        address: SocketAddr,
        offer: Offer,
    ) -> Result<(BufferedStream, Option<Version>)> {
        let mut tcp = self.open_tcp(address).await?;
        if let Some(proxy) = &self.connect.egress
            && let Ok(Tunnel::Forbidden(why)) | Err(why) =
                proxy.tunnel(&mut tcp, &self.origin).await
        {
            return Error::e_because(ErrorType::ConnectProxyFailure, "", why);
        }
        let version = |is_http2| if is_http2 { Version::HTTP_2 } else { Version::HTTP_11 };
        if !self.origin.tls {
            return Ok((BufferedStream::new(tcp), Some(version(offer == Offer::Http2))));
        }
        let ConnectOptions { ca, client_cert, .. } = &self.connect;
        let connector =
            self.tls.get_or_init(|| tls::client_config(ca.as_ref(), client_cert.as_ref()).into());
        let name = ServerName::try_from(self.server_name.trim_end_matches('.').to_owned());
        let name =
            name.map_err(std::io::Error::other).or_err(ErrorType::TLSHandshakeFailure, "")?;
        let offered = match offer {
            Offer::Http1 => vec![b"http/1.1".into()],
            Offer::Http2 => vec![b"h2".into()],
            Offer::Both => vec![b"h2".into(), b"http/1.1".into()],
        };
        let stream = connector.with_alpn(offered).connect(name, tcp).await;
        let stream = stream.or_err(ErrorType::TLSHandshakeFailure, "")?;
        let chosen = stream.get_ref().1.alpn_protocol().map(|protocol| version(protocol == b"h2"));
        Ok((BufferedStream::new(stream), chosen))
    }
}
