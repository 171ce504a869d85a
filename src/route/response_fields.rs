//! Classifies the headers of an upstream's response by how Keyward must treat them.
//!
//! All routes and the token path share one origin. An upstream may affect only its own route, so
//! headers that apply to the whole origin are removed.

use http::header::{self, HeaderName};

use crate::message::digests::is_digest;
use crate::message::headers::is_hop_by_hop;

#[derive(Clone, Copy, PartialEq)]
pub enum ResponseField {
    /// A header that is never relayed to the client.
    Dropped,
    Cookie,
    CacheControl,
    /// A header that overrides `Cache-Control` in some shared caches.
    SharedCachePolicy,
    Digest,
    /// A header in which some APIs refuse the credential although the status is 200.
    LoginOutcome,
    /// A header that most responses have, and that never contains a link.
    Usual,
    Other,
}

#[inline]
pub fn classify(name: &HeaderName) -> ResponseField {
    match *name {
        header::DATE
        | header::SERVER
        | header::CONTENT_TYPE
        | header::CONTENT_LENGTH
        | header::ETAG
        | header::LAST_MODIFIED
        | header::ACCEPT_RANGES
        | header::VARY => ResponseField::Usual,
        _ => classify_by_text(name),
    }
}

fn classify_by_text(name: &HeaderName) -> ResponseField {
    match name.as_str() {
        "set-cookie" | "set-cookie2" => ResponseField::Cookie,
        // These headers say how to connect to the origin, and which certificates to accept from it.
        "alt-svc" | "strict-transport-security" | "public-key-pins" | "public-key-pins-report-only"
        | "expect-ct" | "expect-staple"
        // These headers make the browser report requests to the origin, including their URLs.
        | "nel" | "report-to"
        // These headers change what the browser sends with later requests to the origin.
        | "accept-ch" | "accept-ch-lifetime" | "critical-ch" | "use-as-dictionary"
        | "sec-session-registration" | "secure-session-registration"
        // These headers affect the origin's service workers, storage and state in the browser.
        | "service-worker-allowed" | "clear-site-data" | "origin-agent-cluster" | "origin-trial"
        | "set-login" | "shared-storage-write"
        // These headers tell a web server in front of Keyward to serve one of its own paths or
        // files.
        | "x-accel-redirect" | "x-sendfile" | "x-lighttpd-send-file" | "x-reproxy-url" => ResponseField::Dropped,
        "grpc-status" | "x-seraph-loginreason" | "x-slack-failure" => ResponseField::LoginOutcome,
        "cache-control" => ResponseField::CacheControl,
        "surrogate-control" | "edge-control" | "x-accel-expires" => ResponseField::SharedCachePolicy,
        // Headers for one kind of cache, such as `CDN-Cache-Control` (RFC 9213). A header with the
        // user metadata of a stored object, such as `x-amz-meta-cache-control`, can have the same
        // suffix, and is excluded.
        other if other.ends_with("-cache-control") && !other.contains("-meta-") && !other.contains("-info-") => ResponseField::SharedCachePolicy,
        _ if is_hop_by_hop(name) => ResponseField::Dropped,
        _ if is_digest(name) => ResponseField::Digest,
        _ => ResponseField::Other,
    }
}
