//! Reads properties of a request head, in the same way for every HTTP version.

use std::borrow::Cow;

use http::{HeaderValue, Version, header};
use pingora_core::protocols::http::authority::{RawTargetAuthority, raw_target_authority};
use pingora_http::RequestHeader;

use super::headers;
use super::headers::{HeaderLookup, items};
use super::target::Target;

/// Returns the path and query as the client sent them. If the target is an absolute URL, its scheme
/// and authority are left out.
#[inline(always)]
pub fn sent_target(head: &RequestHeader) -> Target<'_> {
    let raw = head.raw_path();
    if raw.starts_with(b"/") && head.raw_path_is_utf8() {
        // The URI parser has already split the path from the query.
        return Target {
            path: head.uri.path().as_bytes(),
            query: head.uri.query().map(str::as_bytes),
        };
    }
    match raw_target_authority(raw) {
        RawTargetAuthority::Absolute { path_and_query, .. } => match Target::new(path_and_query) {
            Target { path: b"", query } => Target { path: b"/", query },
            target => target,
        },
        _ => Target::new(raw),
    }
}

/// Returns the `Host` header, or else the authority of the URI. It is empty if both are missing.
pub fn host(head: &RequestHeader) -> &[u8] {
    let authority = || head.uri.authority().map(|authority| authority.as_str().as_bytes());
    head.headers
        .first(&header::HOST)
        .map(HeaderValue::as_bytes)
        .or_else(authority)
        .unwrap_or_default()
}

pub fn host_value(head: &RequestHeader) -> Cow<'_, HeaderValue> {
    let from_target = || Cow::Owned(headers::value(host(head).to_vec()));
    head.headers.first(&header::HOST).map_or_else(from_target, Cow::Borrowed)
}

pub fn content_length(head: &RequestHeader) -> Option<u64> {
    super::framing::stated_length(&head.headers)
}

/// Whether the request line of an HTTP/1 head contains a fragment. Pingora strips the fragment, and
/// the remaining target can name a different resource. For example, `DELETE /dir/#name` would
/// delete the whole folder.
pub fn has_fragment(raw_head: &[u8]) -> bool {
    let raw_head = raw_head.trim_ascii_start();
    memchr::memchr2(b'#', b'\n', raw_head).is_some_and(|at| raw_head[at] == b'#')
}

/// Whether the request is `OPTIONS *`, which asks about the server instead of a resource.
pub fn is_options_asterisk(sent: &RequestHeader) -> bool {
    sent.method == http::Method::OPTIONS && sent.raw_path() == b"*"
}

pub fn is_websocket(sent: &RequestHeader) -> bool {
    sent.version == Version::HTTP_11
        && sent.method == http::Method::GET
        && items(&sent.headers, &header::UPGRADE)
            .any(|name| name.eq_ignore_ascii_case(b"websocket"))
}

/// Whether the request may be a download. Besides GET and QUERY, a POST without a body counts,
/// because some APIs serve downloads that way.
pub fn is_download(sent: &RequestHeader) -> bool {
    let has_body = || {
        sent.headers.contains_key(header::TRANSFER_ENCODING)
            || content_length(sent).is_some_and(|length| length > 0)
    };
    matches!(sent.method.as_str(), "GET" | "QUERY")
        || sent.method == http::Method::POST && !has_body()
}
