//! What each field of an upstream's response means to Keyward.
//!
//! All routes and the token path share one origin, and an upstream speaks only for its own route.

use http::header::{self, HeaderName};

use crate::message::digests::is_digest;
use crate::message::headers::is_hop_by_hop;

#[derive(Clone, Copy, PartialEq)]
pub enum ResponseField {
    /// Never passed on.
    Dropped,
    Cookie,
    CacheControl,
    /// Overrides `Cache-Control` in some shared cache.
    SharedCachePolicy,
    Digest,
    /// A field that most responses have, and that never holds a link.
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
        // How to reach the origin, and which certificates to accept there.
        "alt-svc" | "strict-transport-security" | "public-key-pins" | "public-key-pins-report-only"
        | "expect-ct" | "expect-staple"
        // Where to report the origin's requests, with their URLs.
        | "nel" | "report-to"
        // What to send with each later request to the origin.
        | "accept-ch" | "accept-ch-lifetime" | "critical-ch" | "use-as-dictionary"
        | "sec-session-registration" | "secure-session-registration"
        // The origin's workers, storage and state in the browser.
        | "service-worker-allowed" | "clear-site-data" | "origin-agent-cluster" | "origin-trial"
        | "set-login" | "shared-storage-write"
        // Orders to a web server in front of Keyward, to serve one of its own paths or files.
        | "x-accel-redirect" | "x-sendfile" | "x-lighttpd-send-file" | "x-reproxy-url" => ResponseField::Dropped,
        "cache-control" => ResponseField::CacheControl,
        "surrogate-control" | "edge-control" | "x-accel-expires" => ResponseField::SharedCachePolicy,
        // RFC 9213. An object's own metadata can have such a name too.
        other if other.ends_with("-cache-control") && !other.contains("-meta-") && !other.contains("-info-") => ResponseField::SharedCachePolicy,
        _ if is_hop_by_hop(name) => ResponseField::Dropped,
        _ if is_digest(name) => ResponseField::Digest,
        _ => ResponseField::Other,
    }
}
