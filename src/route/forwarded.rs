//! Determines the client's address, and builds the `X-Forwarded-*` headers and the correlation id
//! for the upstream.
//!
//! A request's claims about where it came from are believed only if it arrives from a trusted
//! proxy.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

use crate::message::draft::Draft;
use crate::message::headers;
use crate::message::headers::{CasedName, Head, items};
use crate::secret;

static FOR: CasedName = CasedName::from_static("x-forwarded-for", "X-Forwarded-For");
static HOST: CasedName = CasedName::from_static("x-forwarded-host", "X-Forwarded-Host");
static PORT: CasedName = CasedName::from_static("x-forwarded-port", "X-Forwarded-Port");
static PROTO: CasedName = CasedName::from_static("x-forwarded-proto", "X-Forwarded-Proto");
static PREFIX: CasedName = CasedName::from_static("x-forwarded-prefix", "X-Forwarded-Prefix");

static HTTP: HeaderValue = HeaderValue::from_static("http");
static HTTPS: HeaderValue = HeaderValue::from_static("https");

/// The placeholder for an unknown client address. It is used if a proxy did not give the client's
/// address, or gave it in a form that cannot be parsed.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// The remote end of an incoming connection, which is either a client or a proxy.
pub struct Peer {
    pub ip: IpAddr,
    pub tls: bool,
    /// Whether `ip` is in `trusted_proxies`.
    pub trusted: bool,
    /// Whether the peer is a load balancer whose PROXY protocol header gave no client address.
    hides_client: bool,
    /// `ip` as a header value, formatted once per connection.
    ip_text: HeaderValue,
    /// The listener's port as a header value, formatted once per connection.
    port_text: HeaderValue,
}

impl Peer {
    pub fn new(ip: IpAddr, port: u16, tls: bool, trusted_proxies: &[IpNet]) -> Self {
        let ip = ip.to_canonical();
        let trusted = is_in_any(ip, trusted_proxies);
        let ip_text = headers::value(ip.to_string());
        Self { ip, tls, trusted, hides_client: false, ip_text, port_text: port.into() }
    }

    /// Creates the peer for a load balancer that did not give its client's address. The requests
    /// could come from anyone, so neither their `X-Forwarded-For` nor the balancer's address
    /// identifies the client.
    pub fn anonymous(balancer: IpAddr, port: u16, tls: bool) -> Self {
        Self { hides_client: true, ..Self::new(balancer, port, tls, &[]) }
    }

    pub fn scheme(&self) -> &'static str {
        if self.tls { "https" } else { "http" }
    }

    /// Returns the client's address. If the peer is a trusted proxy, this is the last address in
    /// `X-Forwarded-For` that is not itself a trusted proxy.
    pub fn client_ip(&self, sent: &HeaderMap, trusted_proxies: &[IpNet]) -> IpAddr {
        if !self.trusted || !sent.contains_key(&FOR.key) {
            return if self.hides_client { UNKNOWN } else { self.ip };
        }
        let mut client = UNKNOWN;
        for hop in items(sent, &FOR.key).rev() {
            client = parse_address(hop).unwrap_or(UNKNOWN);
            if !is_in_any(client, trusted_proxies) {
                break;
            }
        }
        client
    }

    /// Adds the `X-Forwarded-*` headers for this hop to `head`, keeping or extending those that a
    /// trusted proxy sent. An empty `host` or `prefix` is omitted.
    ///
    /// If the peer is not trusted, the caller must already have removed its forwarding headers.
    pub fn describe(&self, head: &mut Draft, host: &HeaderValue, prefix: &HeaderValue) {
        let proxy_sent =
            |head: &Draft, name: &CasedName| self.trusted && head.map().contains_key(&name.key);
        if proxy_sent(head, &FOR) {
            let hops: Vec<_> =
                items(head.map(), &FOR.key).chain([self.ip_text.as_bytes()]).collect();
            head.set(FOR.written(), headers::value(hops.join(&b", "[..])));
        } else {
            head.add_own(&FOR, &self.ip_text);
        }
        // If a trusted proxy has described the original request, do not add this listener's port.
        // It may differ from the port that the client connected to.
        if ![&PORT, &PROTO, &HOST].into_iter().any(|name| proxy_sent(head, name)) {
            head.add_own(&PORT, &self.port_text);
        }
        if !proxy_sent(head, &PROTO) {
            head.add_own(&PROTO, if self.tls { &HTTPS } else { &HTTP });
        }
        if !host.is_empty() && !proxy_sent(head, &HOST) {
            head.add_own(&HOST, host);
        }
        if proxy_sent(head, &PREFIX) {
            let outer = head.map()[&PREFIX.key].as_bytes();
            let whole = [outer.strip_suffix(b"/").unwrap_or(outer), prefix.as_bytes()].concat();
            if !whole.is_empty() {
                head.set(PREFIX.written(), headers::value(whole));
            }
        } else if !prefix.is_empty() {
            head.add_own(&PREFIX, prefix);
        }
    }
}

/// Returns the address under which `ip` is counted for per-address limits. An IPv6 address is
/// reduced to its /64 network, because a single subscriber controls a whole /64.
pub fn client_network(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(_) => ip,
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
    }
}

pub fn parse_network(text: &str) -> Result<IpNet, &'static str> {
    let network = text.parse().or_else(|_| text.parse().map(|ip: IpAddr| ip.to_canonical().into()));
    network.map_err(|_| "write an address or a network, such as 10.0.0.5 or 10.0.0.0/8")
}

/// Whether `ip` is in any of `networks`. The placeholder for an unknown address is in no network,
/// not even `0.0.0.0/0`.
pub fn is_in_any(ip: IpAddr, networks: &[IpNet]) -> bool {
    !ip.is_unspecified() && networks.iter().any(|network| network.contains(&ip.to_canonical()))
}

/// Parses one item of `X-Forwarded-For`. Load balancers may add a port, brackets, quotes or an IPv6
/// zone to the address.
fn parse_address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?.trim_matches('"');
    let bare =
        text.strip_prefix('[').and_then(|rest| Some(rest.split_once(']')?.0)).unwrap_or(text);
    let bare = bare.split_once('%').filter(|_| bare.contains(':')).map_or(bare, |(ip, _)| ip);
    let ip = bare.parse().or_else(|_| text.parse().map(|address: SocketAddr| address.ip()));
    ip.ok().map(|ip: IpAddr| ip.to_canonical())
}

/// Whether this header makes a claim about where the request came from.
pub fn is_forwarding_header(name: &HeaderName) -> bool {
    match name.as_str().as_bytes() {
        [b'x', separator, rest @ ..] if !separator.is_ascii_alphanumeric() => {
            rest.starts_with(b"forwarded") || headers::same_name(name, "x-real-ip")
        }
        other => other == b"forwarded",
    }
}

/// Returns the correlation id that the client sent, or a new random id if it is missing or invalid.
/// A valid id is short, has only harmless characters, and contains no secret.
pub fn request_id(sent: Option<&HeaderValue>) -> HeaderValue {
    let is_valid = |id: &str| {
        (1..=128).contains(&id.len())
            && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=+/|@".contains(&byte))
            && secret::redact(id) == id
    };
    match sent.filter(|id| id.to_str().is_ok_and(is_valid)) {
        Some(id) => id.clone(),
        None => {
            // The low four bits of each random byte become one hex digit. The loop is written so
            // that the compiler can vectorise it.
            let mut text = [0; 32];
            fastrand::fill(&mut text);
            for byte in &mut text {
                let digit = *byte & 15;
                *byte = digit + if digit < 10 { b'0' } else { b'a' - 10 };
            }
            HeaderValue::from_maybe_shared(Bytes::from_owner(text)).expect("it holds only digits")
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_client_cannot_choose_its_own_address(
            forged in "[0-9., a:]{0,30}",
            proxies in "(, 10\\.0\\.0\\.[1-9]){0,3}",
        ) {
            let trusted = ["10.0.0.0/8".parse().unwrap()];
            let chain = format!("{forged}, 192.0.2.7:4711{proxies}");
            let sent = HeaderMap::from_iter([(FOR.key.clone(), chain.parse().unwrap())]);
            let seen = |peer: [u8; 4]| {
                Peer::new(peer.into(), 80, false, &trusted).client_ip(&sent, &trusted)
            };
            prop_assert_eq!(seen([10, 0, 0, 1]), IpAddr::from([192, 0, 2, 7]));
            prop_assert_eq!(seen([192, 0, 2, 9]), IpAddr::from([192, 0, 2, 9]));
        }
    }
}
