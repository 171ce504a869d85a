//! The PROXY protocol, versions 1 and 2, in which a TCP load balancer says who its client is.

use std::net::SocketAddr;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

/// The specification's bound on a line, and ours on a binary header with its extensions.
const LONGEST_LINE: usize = 107;
const LONGEST_BINARY: usize = 4096;

/// Ends with the length of the rest.
const BINARY_START: usize = 16;

/// The client, and the port that it connected to.
pub type ProxiedClient = (SocketAddr, u16);

/// Takes the header off `tcp`, and no byte more. `None` if the balancer does not name a client.
pub async fn read(tcp: &mut TcpStream) -> Result<Option<ProxiedClient>, &'static str> {
    const CLOSED: &str = "it closed before its PROXY header was whole";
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
            b"\r\n\r\n\0" => BINARY_START - header.len(),
            [b'\r', b'\n', .., high, low] if header.len() == BINARY_START => {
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
    parse(&header).ok_or("it did not begin with a sound PROXY header")
}

fn parse(header: &[u8]) -> Option<Option<ProxiedClient>> {
    macro_rules! origin {
        ($own:expr) => {
            Some((SocketAddr::from(($own.source_address, $own.source_port)), $own.destination_port))
        };
    }
    if let Ok(line) = v1::Header::try_from(header) {
        return Some(match line.addresses {
            v1::Addresses::Tcp4(own) => origin!(own),
            v1::Addresses::Tcp6(own) => origin!(own),
            v1::Addresses::Unknown => None,
        });
    }
    let binary = v2::Header::try_from(header).ok()?;
    Some(match binary.addresses {
        _ if binary.command == v2::Command::Local => None,
        v2::Addresses::IPv4(own) => origin!(own),
        v2::Addresses::IPv6(own) => origin!(own),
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
        fn a_line_is_read_exactly_and_no_part_of_one_passes(ip: [u8; 4], port in 1u16.., cut in 0usize..30) {
            let client = SocketAddr::from((ip, port));
            let line = format!("PROXY TCP4 {} 10.0.0.1 {port} 443\r\n", client.ip());
            prop_assert_eq!(parse(line.as_bytes()), Some(Some((client, 443))));
            prop_assert_eq!(parse(&line.as_bytes()[..cut]), None);
        }

        #[test]
        fn no_header_panics(start in 0usize..3, rest: Vec<u8>) {
            let start = [&b"PROXY TCP6 "[..], b"PROXY UNKNOWN", b"\r\n\r\n\0\r\nQUIT\n\x21"][start];
            let origin = parse(&[start, &rest].concat()).flatten();
            prop_assert!(origin.is_none() || rest.len() >= 12);
        }
    }
}
