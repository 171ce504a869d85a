//! Connects to an upstream through an HTTP proxy.
//!
//! Keyward asks the proxy for a CONNECT tunnel (RFC 9110, section 9.3.6), because a tunnel passes
//! every request unchanged. Many proxies allow tunnels only to port 443. For an `http://` upstream,
//! Keyward then sends each request to the proxy with an absolute URL, as curl does.

use std::io;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use pingora_core::{Error, ErrorType};
use pingora_http::ResponseHeader;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::message::head_patch::extend_head;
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

    /// Returns the base64 form of the proxy's login, if it has one.
    pub fn login(&self) -> Option<&Secret> {
        self.login.as_ref()
    }

    fn login_line(&self) -> String {
        let line = |login: &Secret| format!("Proxy-Authorization: Basic {}\r\n", login.expose());
        self.login.as_ref().map(line).unwrap_or_default()
    }

    /// Describes a status with which the proxy refused a request for `target`.
    fn explain(&self, status: u16, target: &str) -> io::Error {
        io::Error::other::<String>(match status {
            401 | 407 if self.login.is_none() => "it wants a login; put one in its URL".into(),
            401 | 407 => "it refused the login".into(),
            403 => format!("it does not allow {target}"),
            status => format!("it answered {status} when asked for {target}"),
        })
    }

    /// Turns `tcp`, a connection to the proxy, into a tunnel to `target`. Errors quote nothing from
    /// the proxy's response but its status.
    pub async fn tunnel(&self, tcp: &mut TcpStream, target: &Origin) -> io::Result<Tunnel> {
        let authority = format!("{}:{}", target.host, target.port);
        let login = self.login_line();
        let request = format!("CONNECT {authority} HTTP/1.1\r\nHost: {authority}\r\n{login}\r\n");
        tcp.write_all(request.as_bytes()).await?;
        let mut bytes_left = MAX_HEAD_SIZE;
        loop {
            return match read_status(tcp, &mut bytes_left).await? {
                100..=199 => continue,
                200..=299 => Ok(Tunnel::Open),
                status @ (400 | 403 | 405 | 501) => {
                    Ok(Tunnel::Forbidden(self.explain(status, &format!("a tunnel to {authority}"))))
                }
                status => Err(self.explain(status, &authority)),
            };
        }
    }
}

pub enum Tunnel {
    Open,
    /// The proxy's rules forbid the tunnel. It may still forward plain HTTP requests.
    Forbidden(io::Error),
}

/// The state of a connection on which the proxy reads and forwards each request, with no tunnel.
pub struct Forwarding {
    pub proxy: Arc<EgressProxy>,
    /// The upstream's origin, such as `http://api.internal:8080`.
    pub origin: String,
}

impl Forwarding {
    /// Turns an encoded HTTP/1 request head for the upstream into a request head for the proxy.
    pub fn address(&self, head: &mut Vec<u8>) {
        let target = memchr::memchr(b' ', head).map_or(0, |space| space + 1);
        head.splice(target..target, self.origin.bytes());
        // A caching proxy must not give its other users a response that needed the credential.
        // A write does not get the header, because an object store would keep it with the object.
        let is_read = head.starts_with(b"GET ") || head.starts_with(b"HEAD ");
        let lines =
            self.proxy.login_line() + if is_read { "Cache-Control: no-store\r\n" } else { "" };
        extend_head(head, |head| head.extend(lines.as_bytes()));
    }

    /// Fails if `response` is the proxy's own error page. Such a page may quote the request with
    /// the credential, and a client would mistake it for the upstream's response.
    pub fn check(&self, response: &ResponseHeader) -> pingora_core::Result<()> {
        let status = response.status.as_u16();
        let has = |name, text: &str| {
            let lines = response.headers.get_all(name).iter();
            lines.filter_map(|line| line.to_str().ok()).any(|line| line.contains(text))
        };
        let is_from_proxy = status == 407
            || status >= 400
                && (has("x-squid-error", "")
                    || has("server", "tinyproxy")
                    || has("proxy-status", "error="));
        // Only these statuses show that the proxy did not forward the request.
        let kind = match status {
            401 | 403 | 407 => ErrorType::ConnectProxyFailure,
            _ => ErrorType::Custom("the egress proxy failed"),
        };
        match is_from_proxy {
            true => Error::e_because(kind, "", self.proxy.explain(status, &self.origin)),
            false => Ok(()),
        }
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
