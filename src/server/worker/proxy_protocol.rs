//! Reads the PROXY protocol header, in which a TCP load balancer reports its client's address.
//! Version 1 (a line of text) and version 2 (binary) are both supported.

use std::net::SocketAddr;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

/// The longest version 1 header in bytes, as the specification defines it.
const LONGEST_LINE: usize = 107;
/// Keyward's limit on the variable-length part of a version 2 header, in bytes. That part contains
/// the addresses and any extensions.
const LONGEST_BINARY: usize = 4096;

/// The length in bytes of the fixed part of a version 2 header. The last two of these bytes give
/// the length of the rest.
const BINARY_FIXED_PART: usize = 16;

/// The start of a version 2 header with the LOCAL command. A load balancer sends it on a connection
/// of its own, such as a health check.
const LOCAL: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x20";

/// The client's address, and the port on the load balancer that the client connected to.
pub type ProxiedClient = (SocketAddr, u16);

/// Reads the PROXY header from `tcp`, without consuming any byte after the header.
///
/// Returns `None` if the header does not name a client. An error is a reason for the log.
pub async fn read(tcp: &mut TcpStream) -> Result<Option<ProxiedClient>, &'static str> {
    const CLOSED: &str = "it closed before its PROXY header was complete";
    let mut header = vec![0; 5];
    tcp.read_exact(&mut header).await.map_err(|_| CLOSED)?;
    loop {
        let more = match &header[..] {
            [b'P', b'R', b'O', b'X', b'Y', .., b'\n'] => break,
            [b'P', b'R', b'O', b'X', b'Y', ..] => {
                let mut ahead = [0; LONGEST_LINE];
                let count = tcp.peek(&mut ahead[header.len()..]).await.map_err(|_| CLOSED)?;
                let ahead = &ahead[header.len()..][..count];
                let line = ahead.split_inclusive(|byte| *byte == b'\n').next();
                line.ok_or("its PROXY line is cut short or too long")?.len()
            }
            b"\r\n\r\n\0" => BINARY_FIXED_PART - header.len(),
            [b'\r', b'\n', .., high, low] if header.len() == BINARY_FIXED_PART => {
                match usize::from(u16::from_be_bytes([*high, *low])) {
                    0 => break,
                    length if length > LONGEST_BINARY => {
                        return Err("its PROXY header is too long");
                    }
                    length => length,
                }
            }
            _ => break,
        };
        let known = header.len();
        header.resize(known + more, 0);
        tcp.read_exact(&mut header[known..]).await.map_err(|_| CLOSED)?;
    }
    parse(&header).ok_or("it did not begin with a valid PROXY header")
}

/// Parses a complete header. Returns `None` if the header is invalid, and `Some(None)` if it is
/// valid but does not name a client.
pub fn parse(header: &[u8]) -> Option<Option<ProxiedClient>> {
    macro_rules! client {
        ($addresses:expr) => {
            Some((
                SocketAddr::from(($addresses.source_address, $addresses.source_port)),
                $addresses.destination_port,
            ))
        };
    }
    if let Ok(line) = v1::Header::try_from(header) {
        return Some(match line.addresses {
            v1::Addresses::Tcp4(addresses) => client!(addresses),
            v1::Addresses::Tcp6(addresses) => client!(addresses),
            v1::Addresses::Unknown => None,
        });
    }
    // The receiver must ignore the address family and the addresses of a LOCAL header. The `ppp`
    // crate would reject such a header if its length does not fit its family.
    if header.len() >= BINARY_FIXED_PART && header.starts_with(LOCAL) {
        return Some(None);
    }
    Some(match v2::Header::try_from(header).ok()?.addresses {
        v2::Addresses::IPv4(addresses) => client!(addresses),
        v2::Addresses::IPv6(addresses) => client!(addresses),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_complete_line_parses_and_a_truncated_line_does_not(ip: [u8; 4], port in 1u16.., cut in 0usize..30) {
            let client = SocketAddr::from((ip, port));
            let line = format!("PROXY TCP4 {} 10.0.0.1 {port} 443\r\n", client.ip());
            prop_assert_eq!(parse(line.as_bytes()), Some(Some((client, 443))));
            prop_assert_eq!(parse(&line.as_bytes()[..cut]), None);
        }

        #[test]
        fn no_header_panics(start in 0usize..3, rest: Vec<u8>) {
            let start = [&b"PROXY TCP6 "[..], b"PROXY UNKNOWN", b"\r\n\r\n\0\r\nQUIT\n\x21"][start];
            let client = parse(&[start, &rest].concat()).flatten();
            prop_assert!(client.is_none() || rest.len() >= 12);
        }
    }
}
