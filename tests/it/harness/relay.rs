//! A TCP relay that a test can delay or cut. A cut relay silently discards all data, as a broken
//! network does.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};

use super::{Server, free_address, lag};

/// The relay is cut as soon as it reads data that contains this text. An empty string matches all
/// data.
type Trigger = Mutex<Option<&'static str>>;

pub struct Relay {
    pub server: Server,
    trigger: Arc<Trigger>,
    delay: Arc<Mutex<Delay>>,
}

/// A text and a delay in milliseconds. The first read that contains the text is forwarded after the
/// delay. If the text is empty, every read is delayed.
type Delay = Option<(&'static str, u64)>;

fn pump(mut from: &TcpStream, mut to: &TcpStream, trigger: &Trigger, delay: &Mutex<Delay>) {
    let mut buffer = [0; 16 << 10];
    while let Ok(size @ 1..) = from.read(&mut buffer) {
        let holds = |text: &str| String::from_utf8_lossy(&buffer[..size]).contains(text);
        let late = match &mut *delay.lock().unwrap() {
            Some(("", millis)) => *millis,
            once => once.take_if(|(text, _)| holds(text)).map_or(0, |(_, millis)| millis),
        };
        lag(late);
        let mut trigger = trigger.lock().unwrap();
        if trigger.is_some_and(holds) {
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
        let delay = Arc::<Mutex<Delay>>::default();
        let (shared, late) = (trigger.clone(), delay.clone());
        let server = Server::start(free_address(), move |near| {
            let far = TcpStream::connect(target).unwrap();
            std::thread::scope(|scope| {
                scope.spawn(|| pump(&far, &near, &shared, &late));
                pump(&near, &far, &shared, &late);
            });
        });
        Self { server, trigger, delay }
    }

    pub fn delay(&self, text: &'static str, millis: u64) {
        *self.delay.lock().unwrap() = Some((text, millis));
    }

    pub fn cut(&self, cut: bool) {
        *self.trigger.lock().unwrap() = cut.then_some("");
    }

    pub fn cut_at(&self, text: &'static str) {
        *self.trigger.lock().unwrap() = Some(text);
    }
}
