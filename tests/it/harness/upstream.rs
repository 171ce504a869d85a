//! A scripted HTTP/1.1 upstream that records the requests it receives.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use super::{Message, Wire, free_address};

/// A TCP server that accepts connections on a background thread. Dropping the server closes all of
/// its connections.
pub struct Server {
    pub address: SocketAddr,
    stopped: Arc<AtomicBool>,
    thread: Option<std::thread::JoinHandle<Vec<TcpStream>>>,
}

impl Server {
    pub fn start(address: SocketAddr, serve: impl Fn(TcpStream) + Send + Sync + 'static) -> Self {
        let (listener, serve) = (TcpListener::bind(address).unwrap(), Arc::new(serve));
        let stopped = Arc::new(AtomicBool::new(false));
        let stop = stopped.clone();
        let thread = std::thread::spawn(move || {
            let accept = |tcp: TcpStream| {
                let (copy, serve) = (tcp.try_clone().unwrap(), serve.clone());
                std::thread::spawn(move || serve(copy));
                tcp
            };
            listener.incoming().flatten().take_while(|_| !stop.load(SeqCst)).map(accept).collect()
        });
        Self { address, stopped, thread: Some(thread) }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stopped.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
        for tcp in self.thread.take().unwrap().join().unwrap() {
            let _ = tcp.shutdown(std::net::Shutdown::Both);
        }
    }
}

pub struct Upstream {
    pub address: SocketAddr,
    seen: Arc<Mutex<Vec<Message>>>,
    heads_seen: Arc<AtomicUsize>,
    _server: Server,
}

pub fn answer_ok(_: &Message, wire: &mut Wire) {
    wire.reply(200, &[], "ok");
}

/// Answers with streams that stay open. A WebSocket upgrade echoes four bytes at a time. `/events`
/// sends one event, and `/silent` never responds. Any other request gets `ok`.
pub fn answer_streams(request: &Message, wire: &mut Wire) {
    if request.header("upgrade").is_some() {
        wire.send(
            "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
        );
        while let Some(frame) = wire.bytes(4) {
            wire.send(frame);
        }
    } else if request.target().ends_with("/events") {
        wire.begin_stream("text/event-stream").send_chunk("data: 1\n\n").ends();
    } else if request.target().ends_with("/silent") {
        wire.ends();
    } else {
        answer_ok(request, wire);
    }
}

impl Upstream {
    pub fn ok() -> Self {
        Self::start(answer_ok)
    }

    /// Starts an upstream whose response the request dictates. `x-status` gives the status, each
    /// `x-reply` gives a header line, and the body is echoed. `UP` in a header line or the body is
    /// replaced with the upstream's address.
    pub fn puppet() -> Self {
        Self::start(|request, wire| {
            let host = request.header("host").unwrap();
            let headers: Vec<_> =
                request.all("x-reply").iter().map(|line| line.replace("UP", host)).collect();
            let status = request.header("x-status").map_or(200, |status| status.parse().unwrap());
            wire.reply(
                status,
                &headers.iter().map(String::as_str).collect::<Vec<_>>(),
                request.text().replace("UP", host),
            );
        })
    }

    pub fn start(answer: impl Fn(&Message, &mut Wire) + Send + Sync + 'static) -> Self {
        Self::at(free_address(), answer)
    }

    pub fn at(
        address: SocketAddr,
        answer: impl Fn(&Message, &mut Wire) + Send + Sync + 'static,
    ) -> Self {
        let seen = Arc::<Mutex<Vec<Message>>>::default();
        let heads_seen = Arc::<AtomicUsize>::default();
        let (log, heads) = (seen.clone(), heads_seen.clone());
        let server = Server::start(address, move |tcp| {
            let mut wire = Wire::new(tcp);
            while let Some(head) = wire.head() {
                heads.fetch_add(1, SeqCst);
                let request = wire.finish(head);
                log.lock().unwrap().push(request.clone());
                answer(&request, &mut wire);
            }
            wire.close();
        });
        Self { address, seen, heads_seen, _server: server }
    }

    pub fn url(&self) -> String {
        format!("http://{}/v1", self.address)
    }

    pub fn seen(&self) -> Vec<Message> {
        self.seen.lock().unwrap().clone()
    }

    /// Counts the requests that have begun, including those whose body is still arriving.
    pub fn heads_seen(&self) -> usize {
        self.heads_seen.load(SeqCst)
    }

    #[track_caller]
    pub fn last(&self) -> Message {
        self.seen().pop().expect("the upstream saw no request")
    }

    #[track_caller]
    pub fn saw(&self, count: usize) {
        let lines: Vec<_> = self.seen().into_iter().map(|request| request.line).collect();
        assert_eq!(lines.len(), count, "{lines:?}");
    }
}
