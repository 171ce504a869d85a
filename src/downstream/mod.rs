//! The client's side of a request, which is the same on the proxy's listeners and the admin's:
//! its connection, its limits and deadlines, Keyward's own responses, and its line in the log.

pub mod connection;
pub mod eviction;
pub mod exchange;
pub mod h2_stream;
pub mod progress;
pub mod read_body;
pub mod record;
mod reply;
pub mod respond;
pub mod screen;
pub mod socket;
mod span;
pub mod watch;
