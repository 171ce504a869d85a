//! Who the client is, and telling the upstream: `X-Forwarded-*` and the correlation id.
//!
//! What a request says about its own origin is believed only from a trusted proxy.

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

/// Stands for a client whose address a trusted proxy has not given in a readable form.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// The other end of a connection.
pub struct Peer {
    pub ip: IpAddr,
    pub tls: bool,
    pub trusted: bool,
    /// Whether this is a load balancer whose PROXY header named no client.
    hides_client: bool,
    /// `ip` and the listener's port as header values, made once for the connection.
    ip_text: HeaderValue,
    port_text: HeaderValue,
}

impl Peer {
    pub fn new(ip: IpAddr, port: u16, tls: bool, trusted_proxies: &[IpNet]) -> Self {
        let ip = ip.to_canonical();
        let trusted = is_in_any(ip, trusted_proxies);
        let ip_text = headers::value(ip.to_string());
        Self { ip, tls, trusted, hides_client: false, ip_text, port_text: port.into() }
    }

    /// A load balancer that has not named its client. The bytes may be anyone's, so neither their
    /// `X-Forwarded-For` nor the balancer's own address says who the client is.
    pub fn anonymous(balancer: IpAddr, port: u16, tls: bool) -> Self {
        Self { hides_client: true, ..Self::new(balancer, port, tls, &[]) }
    }

    pub fn scheme(&self) -> &'static str {
        if self.tls { "https" } else { "http" }
    }

    /// The nearest address in the chain that is not a trusted proxy's.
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

    /// Describes this hop. The caller has removed what an untrusted peer claimed. An empty `host`
    /// or `prefix` is left out.
    pub fn describe(&self, head: &mut Draft, host: &HeaderValue, prefix: &HeaderValue) {
        let said =
            |head: &Draft, name: &CasedName| self.trusted && head.map().contains_key(&name.key);
        if said(head, &FOR) {
            let hops: Vec<_> =
                items(head.map(), &FOR.key).chain([self.ip_text.as_bytes()]).collect();
            head.set(FOR.written(), headers::value(hops.join(&b", "[..])));
        } else {
            head.add_own(&FOR, &self.ip_text);
        }
        // Behind another proxy, this listener's port says nothing about the public one.
        if ![&PORT, &PROTO, &HOST].into_iter().any(|name| said(head, name)) {
            head.add_own(&PORT, &self.port_text);
        }
        if !said(head, &PROTO) {
            head.add_own(&PROTO, if self.tls { &HTTPS } else { &HTTP });
        }
        if !host.is_empty() && !said(head, &HOST) {
            head.add_own(&HOST, host);
        }
        if said(head, &PREFIX) {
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

/// What counts as one address. One IPv6 subscriber holds a whole /64.
pub fn subscriber(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(_) => ip,
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
    }
}

pub fn parse_network(text: &str) -> Result<IpNet, &'static str> {
    let network = text.parse().or_else(|_| text.parse().map(|ip: IpAddr| ip.to_canonical().into()));
    network.map_err(|_| "write an address or a network, such as 10.0.0.5 or 10.0.0.0/8")
}

/// An unknown address is in no network, not even in `0.0.0.0/0`.
pub fn is_in_any(ip: IpAddr, networks: &[IpNet]) -> bool {
    !ip.is_unspecified() && networks.iter().any(|network| network.contains(&ip.to_canonical()))
}

/// Load balancers may add a port, brackets, quotes or an IPv6 zone.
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
        [b'x', joint, rest @ ..] if !joint.is_ascii_alphanumeric() => {
            rest.starts_with(b"forwarded") || headers::same_name(name, "x-real-ip")
        }
        other => other == b"forwarded",
    }
}

/// The client's correlation id if it is sane, or else a new one.
pub fn request_id(sent: Option<&HeaderValue>) -> HeaderValue {
    let is_sane = |id: &str| {
        (1..=128).contains(&id.len())
            && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=+/|@".contains(&byte))
            && secret::redact(id) == id
    };
    match sent.filter(|id| id.to_str().is_ok_and(is_sane)) {
        Some(id) => id.clone(),
        None => {
            // Four bits of each random byte become one hex digit. This form is vectorised.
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
