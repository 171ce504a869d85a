//! A TCP link that a test can cut. Cut, it swallows everything, as a broken network does.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};

use super::{Server, free_address};

/// The link is cut from the moment that this text would cross it. Empty text always would.
type Trigger = Mutex<Option<&'static str>>;

pub struct Relay {
    pub server: Server,
    trigger: Arc<Trigger>,
}

fn pump(mut from: &TcpStream, mut to: &TcpStream, trigger: &Trigger) {
    let mut buffer = [0; 16 << 10];
    while let Ok(size @ 1..) = from.read(&mut buffer) {
        let mut trigger = trigger.lock().unwrap();
        if trigger.is_some_and(|text| String::from_utf8_lossy(&buffer[..size]).contains(text)) {
            *trigger = Some("");
        } else if to.write_all(&buffer[..size]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}

impl Relay {
    pub fn to(target: SocketAddr) -> Self {
        let trigger = Arc::<Trigger>::default();
        let shared = trigger.clone();
        let server = Server::start(free_address(), move |near| {
            let far = TcpStream::connect(target).unwrap();
            std::thread::scope(|scope| {
                scope.spawn(|| pump(&far, &near, &shared));
                pump(&near, &far, &shared);
            });
        });
        Self { server, trigger }
    }

    pub fn cut(&self, cut: bool) {
        *self.trigger.lock().unwrap() = cut.then_some("");
    }

    pub fn cut_at(&self, text: &'static str) {
        *self.trigger.lock().unwrap() = Some(text);
    }
}
