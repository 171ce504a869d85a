//! Parses the origin (scheme, host and port) of a URL, and recognises that origin in other URLs.

use std::fmt;

use url::Host;

use super::target::below;

#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    pub tls: bool,
    pub host: Host,
    pub port: u16,
}

impl Origin {
    /// Splits a URL into its origin and the remainder. The remainder is returned exactly as
    /// written.
    pub fn parse(url: &str) -> Result<(Self, &str), &'static str> {
        const EXPECTED_URL: &str = "write a URL that starts with http:// or https:// and a host";
        let start = url.find("://").ok_or(EXPECTED_URL)? + 3;
        let end = url[start..].find(['/', '?', '#']).map_or(url.len(), |at| start + at);
        if url[start..end].contains('@') {
            return Err("move the user name and password out of the URL, into credential");
        }
        if url[start..end].contains(['{', '}', '\\', '*']) {
            return Err(
                "write the host in full: a {name} is allowed only in the path or the query",
            );
        }
        let parsed = url::Url::parse(&url[..end]).map_err(|_| EXPECTED_URL)?;
        match (parsed.scheme(), parsed.host(), parsed.port_or_known_default()) {
            (scheme @ ("http" | "https"), Some(host), Some(port @ 1..)) => {
                Ok((Self { tls: scheme == "https", host: host.to_owned(), port }, &url[end..]))
            }
            _ => Err(EXPECTED_URL),
        }
    }

    fn scheme(&self) -> &'static str {
        if self.tls { "https" } else { "http" }
    }

    fn has_default_port(&self) -> bool {
        self.port == if self.tls { 443 } else { 80 }
    }

    /// Returns the value of the `Host` header for this origin. A default port is omitted.
    pub fn authority(&self) -> String {
        match self.has_default_port() {
            true => self.host.to_string(),
            false => format!("{}:{}", self.host, self.port),
        }
    }

    /// Returns the ways to write this origin, ignoring letter case: with its port, and also without
    /// the port if it is the scheme's default.
    pub fn spellings(&self) -> Vec<String> {
        let mut spellings =
            vec![format!("{}://{}:{}", self.scheme(), self.host, self.port), self.to_string()];
        spellings.dedup();
        spellings
    }

    /// Strips this origin from the start of `url`. Returns `None` if `url` has a different origin
    /// or writes it in an unusual way, for example with user info.
    pub fn strip<'a>(&self, url: &'a [u8]) -> Option<&'a [u8]> {
        self.spellings().iter().find_map(|spelling| {
            let (start, rest) = url.split_at_checked(spelling.len())?;
            below(rest, b"").filter(|_| start.eq_ignore_ascii_case(spelling.as_bytes()))
        })
    }

    pub fn is_loopback(&self) -> bool {
        match &self.host {
            Host::Domain(name) => name == "localhost" || name.ends_with(".localhost"),
            Host::Ipv4(ip) => ip.is_loopback(),
            Host::Ipv6(ip) => ip.is_loopback(),
        }
    }
}

/// Whether `text` is valid as a `Host` header. It may be empty, or a host name or IP address with
/// an optional port.
pub fn is_authority(text: &[u8]) -> bool {
    let is_in_name = |byte: &u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'A'..=b'Z' | b'-' | b'_' | b'~' | b'%');
    let (host, port) = match text.iter().rposition(|byte| *byte == b':') {
        Some(colon) if !text.ends_with(b"]") => (&text[..colon], &text[colon + 1..]),
        _ => (text, &b""[..]),
    };
    port.iter().all(u8::is_ascii_digit)
        && match host {
            [b'[', address @ .., b']'] => {
                address.iter().all(|byte| is_in_name(byte) || *byte == b':')
            }
            name => name.iter().all(is_in_name),
        }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme(), self.authority())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn an_authority_holds_nothing_but_a_host_and_a_port(text in "(a|:|8|\\[|]|::1|/|@|\\?| |,){1,5}") {
            if is_authority(text.as_bytes())
                && let Ok(url) = url::Url::parse(&format!("http://{text}/x"))
            {
                prop_assert_eq!((url.username(), url.password(), url.path()), ("", None, "/x"));
            }
        }

        #[test]
        fn a_match_is_the_same_origin_to_a_standard_parser(
            url in "(https|HTTPS|http|file):/{1,3}(api\\.test|API\\.test|x)(:443|:444|\\.x|@x|:1@x|\\\\|/|\\?|#|%2f){0,3}",
        ) {
            let (origin, _) = Origin::parse("https://api.test").unwrap();
            if origin.strip(url.as_bytes()).is_some() {
                prop_assert_eq!(
                    url::Url::parse(&url).unwrap().origin().ascii_serialization(),
                    "https://api.test"
                );
            }
        }
    }
}
