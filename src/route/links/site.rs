//! The scheme, host and port of a link, read without regard to their spelling.

use crate::message::origin::{Origin, is_authority};

#[derive(Clone)]
pub struct Site {
    pub tls: bool,
    /// In lower case, with no dot at its end.
    pub host: String,
    /// `None` for the scheme's own.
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

    /// Anything unusual, such as user info, is no site.
    pub fn parse(tls: bool, authority: &[u8]) -> Option<Self> {
        let text = str::from_utf8(authority).ok().filter(|_| is_authority(authority))?;
        Some(match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, "")) => Self::new(tls, host, None),
            Some((host, port)) => Self::new(tls, host, Some(port.parse().ok()?)),
            None => Self::new(tls, text, None),
        })
    }

    /// The site of an HTTP URL, and what follows it. `tls` stands in for a missing scheme.
    pub fn split(link: &[u8], tls: bool) -> Option<(Self, &[u8])> {
        let (tls, rest) = [("//", tls), ("http://", false), ("https://", true)].iter().find_map(
            |(start, tls)| {
                let (own, rest) = link.split_at_checked(start.len())?;
                own.eq_ignore_ascii_case(start.as_bytes()).then_some((*tls, rest))
            },
        )?;
        let end = rest.iter().position(|byte| b"/?#".contains(byte)).unwrap_or(rest.len());
        Some((Self::parse(tls, &rest[..end])?, &rest[end..]))
    }

    pub fn port(&self) -> u16 {
        self.port.unwrap_or(if self.tls { 443 } else { 80 })
    }

    /// A server behind its own TLS terminator calls itself `http`. A plain one calls itself `https`
    /// if it `was_told_tls`; otherwise that link leads to another server, as a redirect to TLS does.
    pub fn is_spelling_of(&self, own: &Self, was_told_tls: bool) -> bool {
        let is_default = self.port.is_none() && own.port.is_none();
        self.host == own.host
            && (self.port() == own.port() || is_default && (!self.tls || was_told_tls))
    }
}
