//! The client's side of a request: its connection, its limits and deadlines, Keyward's own
//! responses, and its access log line. The proxy listeners and the admin listener share this code.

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
