//! A DNS server that resolves every name to the same IPv4 addresses, with a TTL of one second.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

pub struct Dns {
    pub address: SocketAddr,
    /// The addresses to answer with. If the list is empty, the server answers SERVFAIL.
    answers: Arc<Mutex<Vec<[u8; 4]>>>,
}

impl Dns {
    pub fn start(addresses: &[[u8; 4]]) -> Self {
        Self::editing(addresses, Some)
    }

    /// Starts a server that passes each answer to `edit` before sending it. If `edit` returns
    /// `None`, no answer is sent.
    pub fn editing(addresses: &[[u8; 4]], edit: fn(Vec<u8>) -> Option<Vec<u8>>) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(super::PATIENCE)).unwrap();
        let dns = Self {
            address: socket.local_addr().unwrap(),
            answers: Arc::new(Mutex::new(addresses.into())),
        };
        let answers = dns.answers.clone();
        std::thread::spawn(move || {
            let mut query = [0; 1500];
            while let Ok((_, asker)) = socket.recv_from(&mut query) {
                let answer = answer(&query, &answers.lock().unwrap());
                if let Some(answer) = edit(answer) {
                    socket.send_to(&answer, asker).unwrap();
                }
            }
        });
        dns
    }

    pub fn set(&self, addresses: &[[u8; 4]]) {
        *self.answers.lock().unwrap() = addresses.into();
    }
}

/// Builds the DNS response to `query` (RFC 1035, section 4.1).
fn answer(query: &[u8], addresses: &[[u8; 4]]) -> Vec<u8> {
    let question = &query[12..12 + query[12..].iter().position(|byte| *byte == 0).unwrap() + 5];
    let code = if addresses.is_empty() { 2 } else { 0 };
    let records = if question.ends_with(&[0, 1, 0, 1]) { addresses } else { &[] };
    let mut reply =
        [&query[..2], &[0x85, 0x80 | code, 0, 1, 0, records.len() as u8, 0, 0, 0, 0], question]
            .concat();
    for address in records {
        reply.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 1, 0, 4].iter().chain(address));
    }
    reply
}
