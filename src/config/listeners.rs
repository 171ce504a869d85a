//! Reads `listen`, `admin` and `public_url`: the addresses that Keyward listens on, and the URL at
//! which clients reach it.

use std::net::{Ipv4Addr, SocketAddr};

use super::acme::AcmeRegistry;
use super::reader::{Field, Section};
use super::{tls, values};
use crate::certificates::{self, Certificate, CertificateSource};
use crate::message::origin::Origin;
use crate::route::pattern::Pattern;
use crate::route::public::PublicUrl;
use crate::secret::AdminToken;

const DEFAULT_ADDRESS: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);

/// An admin token with fewer bytes than this causes a warning, because it could be guessed.
const SHORTEST_ADMIN_TOKEN: usize = 16;

pub struct Listener {
    pub address: SocketAddr,
    pub admin: bool,
    pub proxy_protocol: bool,
    pub is_tls: bool,
    /// The first host name of the listener's ACME certificate. It is `None` if there is no such
    /// certificate, or if an earlier listener already uses that certificate.
    host: Option<String>,
    /// The TLS configuration. It is `None` for a plain listener, and may be `None` if the command
    /// does not read secrets.
    pub tls: Option<certificates::Handshaker>,
}

impl Listener {
    fn plain(address: SocketAddr, admin: bool) -> Self {
        Self { address, admin, proxy_protocol: false, is_tls: false, host: None, tls: None }
    }
}

/// Reads a listener's `tls` value, which is one certificate or a list of certificates. Returns
/// `None` on an error, and also if a key file is skipped because the command does not read secrets.
fn handshaker(field: &Field, registry: &mut AcmeRegistry) -> Option<certificates::Handshaker> {
    let source = |field: &Field| match field.node.get("acme") {
        Some(_) => {
            registry.read(field.section(&["acme"]).get("acme")?).map(CertificateSource::Acme)
        }
        None => Some(CertificateSource::File(Certificate::new(tls::identity(field)?)?.into())),
    };
    let sources: Vec<_> = field.list().iter().map(source).collect();
    let config = certificates::handshaker(sources.into_iter().collect::<Option<_>>()?);
    config.map_or_else(|error| field.fail(error), Some)
}

fn listener(
    field: &Field,
    admin: bool,
    top: &Section,
    registry: &mut AcmeRegistry,
) -> Option<Listener> {
    if !field.is_map() {
        return Some(Listener::plain(field.parse(values::address)?, admin));
    }
    let section = field.section(&["address", "tls", "proxy_protocol"]);
    let known_certificates = registry.all.len();
    let tls = section.get("tls").and_then(|tls| handshaker(tls, registry));
    let host = registry.all.get(known_certificates).map(|acme| acme.settings.hosts[0].clone());
    let proxy_protocol = section.parse("proxy_protocol", values::flag).unwrap_or(false);
    field.check(
        !proxy_protocol || top.get("trusted_proxies").is_some(),
        "proxy_protocol needs the load balancer's address in trusted_proxies",
    );
    let address = section.require("address")?.parse(values::address)?;
    Some(Listener {
        address,
        admin,
        proxy_protocol,
        is_tls: section.get("tls").is_some(),
        host,
        tls,
    })
}

/// Returns all listeners and the admin token. The proxy listeners come before the admin listeners.
pub fn read(top: &Section, registry: &mut AcmeRegistry) -> (Vec<Listener>, Option<AdminToken>) {
    let mut listeners = Vec::new();
    if top.get("listen").is_none() {
        listeners.push(Listener::plain(DEFAULT_ADDRESS, false));
    }
    let admin = top.enabled("admin").map(|field| field.section(&["listen", "token"]));
    let admin_listen = admin.as_ref().and_then(|admin| admin.require("listen"));
    for (fields, is_admin) in [(top.get("listen"), false), (admin_listen, true)] {
        for field in fields.map(Field::list).unwrap_or_default() {
            let Some(new) = listener(&field, is_admin, top, registry) else { continue };
            let is_free = !listeners.iter().any(|old: &Listener| old.address == new.address);
            field.check(is_free, "another listener has this address; choose another port");
            listeners.push(new);
        }
    }
    let token = admin.as_ref().and_then(|admin| admin.get("token")).and_then(|field| {
        let token = field.secret()?;
        if field.reads_secrets() && token.expose().len() < SHORTEST_ADMIN_TOKEN {
            field.warn("this token could be guessed; use 16 random characters or more");
        }
        if listeners.iter().any(|listener| {
            listener.admin && !listener.is_tls && !listener.address.ip().is_loopback()
        }) {
            field.warn("the admin token travels unencrypted; listen on loopback, or add tls");
        }
        field.check(
            !token.expose().is_empty(),
            "give this a value, or remove it to turn the admin API off",
        );
        Some(AdminToken::new(&token))
    });
    (listeners, token)
}

/// Parses a literal path such as `/token`, and removes any trailing slash.
pub fn plain_path(text: &str) -> Result<String, &'static str> {
    let pattern = Pattern::parse(text)?;
    match pattern.has_captures() || pattern.rest.is_some() || !text.is_ascii() {
        true => Err("write a plain ASCII path, with no {name}"),
        false => Ok(text.trim_end_matches('/').into()),
    }
}

/// Returns the URL at which clients reach Keyward. It is `public_url` if that is set, or else the
/// first ACME host name of a proxy listener, or else the first listener's address.
pub fn public_url(top: &Section, listeners: &[Listener]) -> PublicUrl {
    let configured = top.parse("public_url", |text| {
        let (origin, path) = Origin::parse(text)?;
        let path = if path.is_empty() { String::new() } else { plain_path(path)? };
        Ok::<_, &str>(PublicUrl { origin: origin.to_string(), path, is_guess: false })
    });
    // The CA validates an ACME host name on port 443, so the URL needs no port, whichever port the
    // listener is bound to.
    let from_acme = listeners
        .iter()
        .filter(|listener| !listener.admin)
        .find_map(|listener| listener.host.as_ref());
    let from_acme = from_acme.map(|host| PublicUrl {
        origin: format!("https://{host}"),
        path: String::new(),
        is_guess: false,
    });
    configured.or(from_acme).unwrap_or_else(|| {
        let (mut address, tls) = listeners
            .first()
            .map_or((DEFAULT_ADDRESS, false), |first| (first.address, first.is_tls));
        let is_guess = address.ip().is_unspecified();
        if is_guess {
            address.set_ip(DEFAULT_ADDRESS.ip());
        }
        if let Some(listen) =
            top.get("listen").filter(|_| is_guess && top.get("public_url").is_none())
        {
            listen.warn("grant URLs will point at 127.0.0.1; set public_url for other machines");
        }
        PublicUrl {
            origin: format!("{}://{address}", if tls { "https" } else { "http" }),
            path: String::new(),
            is_guess,
        }
    })
}
