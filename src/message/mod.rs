//! The building blocks of HTTP messages: heads, targets, origins, bodies, buffered connections and
//! the responses that Keyward generates itself.
//!
//! Nothing in this module knows about routes, grants or upstreams, and nothing opens a connection.

pub mod body_memory;
pub mod buffered_stream;
pub mod content_range;
pub mod digests;
pub mod draft;
pub mod form;
pub mod framing;
pub mod grpc;
pub mod h2_body;
pub mod h2_buffered_stream;
pub mod h2_inbox;
pub mod head_patch;
pub mod headers;
pub mod json;
pub mod multipart;
pub mod origin;
pub mod part;
pub mod path;
pub mod query;
pub mod refusal;
pub mod request;
pub mod request_line;
pub mod response;
pub mod stream;
pub mod target;
pub mod websocket;
