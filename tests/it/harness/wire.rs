//! Reads and writes raw HTTP/1.1, as a client or as a server. Nothing is normalised.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::{PATIENCE, Value};

#[derive(Clone, Debug, Default)]
pub struct Message {
    /// The request line or the status line.
    pub line: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    /// Whether the body was complete according to its framing.
    pub whole: bool,
}

impl Message {
    fn word(&self, index: usize) -> &str {
        self.line.split(' ').nth(index).unwrap_or_default()
    }

    pub fn method(&self) -> &str {
        self.word(0)
    }

    pub fn target(&self) -> &str {
        self.word(1)
    }

    pub fn status(&self) -> u16 {
        self.word(1).parse().unwrap()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.headers
            .iter()
            .filter(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| &**value)
            .collect()
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let all = self.all(name);
        assert!(all.len() <= 1, "{name} is repeated: {all:?}");
        all.first().copied()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|_| panic!("not JSON: {} {}", self.line, self.text()))
    }

    /// Asserts that this is one of Keyward's own refusals.
    #[track_caller]
    pub fn is_refusal(&self, status: u16, code: &str) -> &Self {
        assert_eq!((self.status(), self.json()["code"].as_str()), (status, Some(code)));
        assert_eq!(self.header("content-type"), Some("application/problem+json"));
        assert!(self.header("proxy-status").unwrap().starts_with("keyward; error="));
        self
    }
}

/// Builds a request's bytes. `line` is the method and the target, such as `GET /a`.
pub fn request(line: &str, headers: &[&str], body: &[u8]) -> Vec<u8> {
    let has = |name: &str| headers.iter().any(|header| header.to_lowercase().starts_with(name));
    let mut head = format!("{line} HTTP/1.1\r\n");
    if !has("host:") {
        head += "Host: proxy.test\r\n";
    }
    if !body.is_empty() && !has("transfer-encoding:") {
        head += &format!("Content-Length: {}\r\n", body.len());
    }
    headers.iter().for_each(|header| head += &format!("{header}\r\n"));
    [head.as_bytes(), b"\r\n", body].concat()
}

pub struct Wire(BufReader<TcpStream>);

impl Wire {
    pub fn new(tcp: TcpStream) -> Self {
        tcp.set_read_timeout(Some(PATIENCE)).unwrap();
        tcp.set_nodelay(true).unwrap();
        Self(BufReader::new(tcp))
    }

    pub fn connect(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).unwrap())
    }

    /// Connects from the source address `127.0.0.{last_byte}`.
    pub fn connect_from(last_byte: u8, address: SocketAddr) -> Self {
        let socket =
            socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, last_byte], 0)).into()).unwrap();
        socket.connect(&address.into()).unwrap();
        Self::new(socket.into())
    }

    pub fn tcp(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let _ = self.tcp().write_all(bytes.as_ref());
        self
    }

    /// Waits until the other side has read all the bytes that were sent so far.
    #[track_caller]
    pub fn wait_until_read(&mut self) -> &mut Self {
        let [own, peer] = [self.tcp().local_addr(), self.tcp().peer_addr()]
            .map(|address| format!(":{:04X}", address.unwrap().port()));
        // Each row has a socket's local address, remote address, state, and `sending:unread` bytes.
        let has_queued_bytes = |row: &str| {
            let row: Vec<_> = row.split_whitespace().collect();
            let joins = |local, remote| row[1].ends_with(local) && row[2].ends_with(remote);
            joins(&own, &peer) && !row[4].starts_with("00000000")
                || joins(&peer, &own) && !row[4].ends_with("00000000")
        };
        super::eventually("the read", || {
            !std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(has_queued_bytes)
        });
        self
    }

    pub fn send_chunk(&mut self, data: impl AsRef<[u8]>) -> &mut Self {
        let data = data.as_ref();
        self.send([format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat())
    }

    pub fn reply(&mut self, status: u16, headers: &[&str], body: impl AsRef<[u8]>) {
        let (headers, body): (String, _) =
            (headers.iter().map(|header| format!("{header}\r\n")).collect(), body.as_ref());
        let head =
            format!("HTTP/1.1 {status} Fine\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
        self.send([head.as_bytes(), body].concat());
    }

    pub fn begin_stream(&mut self, media: &str) -> &mut Self {
        self.send(format!(
            "HTTP/1.1 200 OK\r\nContent-Type: {media}\r\nTransfer-Encoding: chunked\r\n\r\n"
        ))
    }

    pub fn close(&mut self) {
        let _ = self.tcp().shutdown(std::net::Shutdown::Both);
    }

    fn line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).ok()?;
        Some(line.strip_suffix(b"\r\n")?.iter().map(|byte| char::from(*byte)).collect())
    }

    pub fn head(&mut self) -> Option<Message> {
        let mut message = Message { line: self.line()?, ..Message::default() };
        while let Some((name, value)) = self.line()?.split_once(':') {
            message.headers.push((name.into(), value.trim().into()));
        }
        Some(message)
    }

    pub fn bytes(&mut self, count: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).ok().map(|()| bytes)
    }

    /// Reads the next chunk of a chunked body. An empty chunk means that the body ended normally.
    pub fn chunk(&mut self) -> Option<Vec<u8>> {
        let size = usize::from_str_radix(&self.line()?, 16).ok()?;
        let chunk = self.bytes(size)?;
        self.line().map(|_| chunk)
    }

    pub fn finish(&mut self, mut message: Message) -> Message {
        let is_reply = message.line.starts_with("HTTP/");
        if message.header("transfer-encoding").is_some() {
            while let Some(chunk) = self.chunk() {
                message.whole = chunk.is_empty();
                message.body.extend(chunk);
                if message.whole {
                    break;
                }
            }
        } else {
            let length = message.header("content-length").map(|length| length.parse().unwrap());
            let length =
                length.or((!is_reply || matches!(message.status(), 204 | 304)).then_some(0));
            let read =
                (&mut self.0).take(length.unwrap_or(u64::MAX)).read_to_end(&mut message.body);
            message.whole =
                read.is_ok_and(|read| length.is_none_or(|length| read as u64 == length));
        }
        message
    }

    #[track_caller]
    pub fn message(&mut self) -> Message {
        let head = self.head().expect("the connection ended with no reply");
        self.finish(head)
    }

    /// Reads until the peer closes the connection. Returns false if the read times out first.
    pub fn ends(&mut self) -> bool {
        !std::io::copy(&mut self.0, &mut std::io::sink())
            .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}

/// Sends one request on a new connection, and returns the response.
#[track_caller]
pub fn send(address: SocketAddr, line: &str, headers: &[&str], body: &[u8]) -> Message {
    let mut wire = Wire::connect(address);
    wire.send(request(line, headers, body));
    if line.starts_with("HEAD ") { wire.head().unwrap() } else { wire.message() }
}
