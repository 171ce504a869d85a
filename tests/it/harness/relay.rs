//! A TCP link that a test can cut. Cut, it swallows everything, as a broken network does.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{Server, free_address};

pub struct Relay {
    pub server: Server,
    cut: Arc<AtomicBool>,
}

fn pump(mut from: &TcpStream, mut to: &TcpStream, cut: &AtomicBool) {
    let mut buffer = [0; 16 << 10];
    while let Ok(size @ 1..) = from.read(&mut buffer) {
        if !cut.load(SeqCst) && to.write_all(&buffer[..size]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}

impl Relay {
    pub fn to(target: SocketAddr) -> Self {
        let cut = Arc::new(AtomicBool::new(false));
        let is_cut = cut.clone();
        let server = Server::start(free_address(), move |near| {
            let far = TcpStream::connect(target).unwrap();
            std::thread::scope(|scope| {
                scope.spawn(|| pump(&far, &near, &is_cut));
                pump(&near, &far, &is_cut);
            });
        });
        Self { server, cut }
    }

    pub fn cut(&self, cut: bool) {
        self.cut.store(cut, SeqCst);
    }
}
