//! Parses the origin (scheme, host and port) of a link into a normalised form that can be compared.

use crate::message::origin::{Origin, is_authority};

#[derive(Clone)]
pub struct Site {
    pub tls: bool,
    /// The host in lower case, without a trailing dot.
    pub host: String,
    /// The port, or `None` if it is the scheme's default.
    pub port: Option<u16>,
}

impl From<&Origin> for Site {
    fn from(origin: &Origin) -> Self {
        Self::new(origin.tls, &origin.host.to_string(), Some(origin.port))
    }
}

impl Site {
    fn new(tls: bool, host: &str, port: Option<u16>) -> Self {
        let port = port.filter(|port| *port != if tls { 443 } else { 80 });
        Self { tls, host: host.trim_end_matches('.').to_ascii_lowercase(), port }
    }

    /// Parses an authority of the form `host[:port]`. Returns `None` for anything unusual, such as
    /// user info.
    pub fn parse(tls: bool, authority: &[u8]) -> Option<Self> {
        let text = str::from_utf8(authority).ok().filter(|_| is_authority(authority))?;
        Some(match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, "")) => Self::new(tls, host, None),
            Some((host, port)) => Self::new(tls, host, Some(port.parse().ok()?)),
            None => Self::new(tls, text, None),
        })
    }

    /// Splits an HTTP or HTTPS URL into its site and the remainder. `tls` gives the scheme of a URL
    /// that starts with `//`.
    pub fn split(link: &[u8], tls: bool) -> Option<(Self, &[u8])> {
        let (tls, rest) = [("//", tls), ("http://", false), ("https://", true)].iter().find_map(
            |(start, tls)| {
                let (scheme, rest) = link.split_at_checked(start.len())?;
                scheme.eq_ignore_ascii_case(start.as_bytes()).then_some((*tls, rest))
            },
        )?;
        let end = rest.iter().position(|byte| b"/?#".contains(byte)).unwrap_or(rest.len());
        Some((Self::parse(tls, &rest[..end])?, &rest[end..]))
    }

    pub fn port(&self) -> u16 {
        self.port.unwrap_or(if self.tls { 443 } else { 80 })
    }

    /// Whether this site, taken from a link, refers to `server`. The hosts must be equal, and the
    /// ports must be equal too unless both are their scheme's default.
    ///
    /// With default ports, an `http` link can refer to an HTTPS server, because a server behind its
    /// own TLS terminator uses `http` in its links. An `https` link refers to a plain HTTP server
    /// only if `forwarded_tls` is true, meaning that the server received
    /// `X-Forwarded-Proto: https`. Otherwise the link points at a different server, as a redirect
    /// to HTTPS does.
    pub fn is_spelling_of(&self, server: &Self, forwarded_tls: bool) -> bool {
        let is_default = self.port.is_none() && server.port.is_none();
        self.host == server.host
            && (self.port() == server.port() || is_default && (!self.tls || forwarded_tls))
    }
}
