//! Reuses the wrappers in which a `ProxyHttp` takes its session.
//!
//! A new wrapper costs several allocations, for features of Pingora's that Keyward does not use.

use std::cell::RefCell;
use std::io::Cursor;

use pingora_core::protocols::http::ServerSession;
use pingora_proxy::Session;

/// How many unused wrappers a thread keeps.
const MOST_SPARE: usize = 256;

thread_local! {
    #[allow(clippy::vec_box, reason = "a wrapper is large, and its box moves more cheaply")]
    static SPARE: RefCell<Vec<Box<Session>>> = const { RefCell::new(Vec::new()) };
}

pub fn wrap(session: ServerSession) -> Box<Session> {
    // Pingora makes a wrapper only of an HTTP/1 stream, but lets its session be replaced.
    let new = || Box::new(Session::new_h1(Box::new(Cursor::new(Vec::new()))));
    let mut wrapper = SPARE.with_borrow_mut(Vec::pop).unwrap_or_else(new);
    *wrapper.downstream_session = session;
    wrapper
}

pub fn unwrap(mut wrapper: Box<Session>) -> ServerSession {
    let empty = ServerSession::new_custom(Box::new(()));
    let session = std::mem::replace(&mut *wrapper.downstream_session, empty);
    SPARE.with_borrow_mut(|spare| {
        if spare.len() < MOST_SPARE {
            spare.push(wrapper);
        }
    });
    session
}
