//! What stays the same for the whole of a client's connection.

use std::sync::atomic::AtomicBool;

use super::eviction::Eviction;
use crate::route::forwarded::Peer;
use crate::secret::LastToken;

pub struct Connection {
    pub peer: Peer,
    /// Whether it came to the admin listener.
    pub admin: bool,
    /// Whether it was accepted past the limit, only to be told so.
    pub over_limit: bool,
    /// The proxy thread that serves it.
    pub thread: usize,
    /// Told when the connection has to make room for another.
    pub eviction: Eviction,
    /// Set once a request on it has shown a valid token, or has been for a public route.
    pub has_shown_right: AtomicBool,
    pub last_token: LastToken,
}
