//! The state that all requests on one client connection share.

use std::sync::atomic::AtomicBool;

use super::eviction::Eviction;
use crate::route::forwarded::Peer;
use crate::secret::LastToken;

pub struct Connection {
    pub peer: Peer,
    /// Whether the connection was made to the admin listener.
    pub admin: bool,
    /// Whether the connection is over the connection limit, and was accepted only to be refused.
    pub over_limit: bool,
    /// The index of the proxy thread that serves the connection.
    pub thread: usize,
    /// Signalled when the connection must close to free its slot for a new connection.
    pub eviction: Eviction,
    /// Set once a request on the connection has presented a valid token or matched a public route.
    pub is_authorized: AtomicBool,
    pub last_token: LastToken,
}
