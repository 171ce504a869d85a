//! Connects to an upstream through an HTTP proxy's CONNECT tunnel (RFC 9110, section 9.3.6).

use std::io;

use percent_encoding::percent_decode_str;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::message::origin::Origin;
use crate::secret::{Secret, basic_auth};

const MAX_HEAD_SIZE: usize = 16 << 10;

pub struct EgressProxy {
    pub origin: Origin,
    login: Option<Secret>,
}

impl EgressProxy {
    /// Parses a proxy's URL. The scheme may be omitted, as it often is in `HTTPS_PROXY`.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const FORM: &str = "write http://[user:password@]host:port, with any punctuation in the \
                            password percent-encoded, or off";
        let scheme = if text.contains("://") { "" } else { "http://" };
        let url = url::Url::parse(&format!("{scheme}{text}")).map_err(|_| FORM)?;
        if url.scheme() != "http" {
            return Err(
                "only an http:// proxy will do; TLS to the upstream runs inside its tunnel",
            );
        }
        // A path, query or fragment suggests unescaped punctuation in the password. Part of the
        // password could then be parsed as the host, and be logged.
        let is_bare = url.path() == "/" && url.query().is_none() && url.fragment().is_none();
        let host = url.host().filter(|_| is_bare).ok_or(FORM)?.to_owned();
        // The port is required, because there is no agreed default: curl uses 1080 and other
        // programs use 80. `Url` drops an explicit `:80`, so the text is checked for it.
        let port = url.port().or(text.trim_end_matches('/').ends_with(":80").then_some(80));
        let port = port.filter(|port| *port > 0).ok_or(FORM)?;
        let decode = |text| percent_decode_str(text).decode_utf8().map_err(|_| FORM);
        let login = match (url.username(), url.password()) {
            ("", None) => None,
            (user, password) => {
                Some(basic_auth(&decode(user)?, &decode(password.unwrap_or_default())?))
            }
        };
        Ok(Self { origin: Origin { tls: false, host, port }, login })
    }

    /// Turns `tcp`, a connection to the proxy, into a tunnel to `target`. Errors quote nothing from
    /// the proxy's response but its status.
    pub async fn tunnel(&self, tcp: &mut TcpStream, target: &Origin) -> io::Result<()> {
        let authority = format!("{}:{}", target.host, target.port);
        let login = self.login.as_ref().map_or(String::new(), |login| {
            format!("Proxy-Authorization: Basic {}\r\n", login.expose())
        });
        let request = format!("CONNECT {authority} HTTP/1.1\r\nHost: {authority}\r\n{login}\r\n");
        tcp.write_all(request.as_bytes()).await?;
        let mut bytes_left = MAX_HEAD_SIZE;
        let why = loop {
            break match read_status(tcp, &mut bytes_left).await? {
                100..=199 => continue,
                200..=299 => return Ok(()),
                401 | 407 if self.login.is_none() => "it wants a login; put one in its URL".into(),
                401 | 407 => "it refused the login".into(),
                403 => format!("it does not allow a tunnel to {authority}"),
                status => format!("it answered {status} when asked for {authority}"),
            };
        };
        Err(io::Error::other::<String>(why))
    }
}

/// Reads one response head and returns its status. It reads one byte at a time, because the bytes
/// after the head belong to the upstream. `bytes_left` limits the total size of the heads.
async fn read_status(tcp: &mut TcpStream, bytes_left: &mut usize) -> io::Result<u16> {
    let unusable = || io::Error::other("its answer is not HTTP; check its address");
    let mut head = Vec::new();
    while !(head.ends_with(b"\n\r\n") || head.ends_with(b"\n\n")) {
        *bytes_left = bytes_left.checked_sub(1).ok_or_else(unusable)?;
        head.push(tcp.read_u8().await?);
    }
    let mut response = httparse::Response::new(&mut []);
    // Parsing fails for lack of header slots, but the parser has set the status by then.
    let _ = response.parse(&head);
    response.code.ok_or_else(unusable)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_port_must_be_written() {
        assert_eq!(EgressProxy::parse("http://proxy:80/").unwrap().origin.port, 80);
        assert!(EgressProxy::parse("http://proxy").is_err());
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_password_never_becomes_the_host(password in "[a0-9:@/?#% ]{0,8}") {
            if let Ok(proxy) = EgressProxy::parse(&format!("http://u:{password}@proxy:3128")) {
                prop_assert_eq!(proxy.origin.to_string(), "http://proxy:3128");
            }
            let encoded = percent_encoding::utf8_percent_encode(&password, percent_encoding::NON_ALPHANUMERIC);
            let login = EgressProxy::parse(&format!("u:{encoded}@proxy:3128")).unwrap().login.unwrap();
            prop_assert_eq!(login.digest(), basic_auth("u", &password).digest());
        }
    }
}
