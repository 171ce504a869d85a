//! A per-thread pool of Pingora's `Session` wrappers, which `ProxyHttp` requires around each
//! `ServerSession`.
//!
//! Creating a wrapper costs several allocations, all for Pingora features that Keyward does not
//! use.

use std::cell::RefCell;
use std::io::Cursor;

use pingora_core::protocols::http::ServerSession;
use pingora_proxy::Session;

/// The most unused wrappers that a thread keeps.
const MAX_SPARE: usize = 256;

thread_local! {
    #[allow(clippy::vec_box, reason = "a wrapper is large, and its box moves more cheaply")]
    static SPARE: RefCell<Vec<Box<Session>>> = const { RefCell::new(Vec::new()) };
}

/// Puts `session` into a wrapper from the pool, or into a new wrapper if the pool is empty.
pub fn wrap(session: ServerSession) -> Box<Session> {
    // Pingora can create a wrapper only from an HTTP/1 stream. Create it from an empty stream, and
    // then replace the session inside it.
    let new = || Box::new(Session::new_h1(Box::new(Cursor::new(Vec::new()))));
    let mut wrapper = SPARE.with_borrow_mut(Vec::pop).unwrap_or_else(new);
    *wrapper.downstream_session = session;
    wrapper
}

/// Takes the session out of `wrapper`, and returns the wrapper to the pool.
pub fn unwrap(mut wrapper: Box<Session>) -> ServerSession {
    let empty = ServerSession::new_custom(Box::new(()));
    let session = std::mem::replace(&mut *wrapper.downstream_session, empty);
    SPARE.with_borrow_mut(|spare| {
        if spare.len() < MAX_SPARE {
            spare.push(wrapper);
        }
    });
    session
}
