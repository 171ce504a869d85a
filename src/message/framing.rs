//! Checks and sets the headers that tell the next hop where a body ends (RFC 9110, section 8.6; RFC
//! 9112, section 6).

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, Method, StatusCode, Version};
use pingora_http::{RequestHeader, ResponseHeader};

use super::draft::Draft;
use super::headers::{Head, HeaderLookup, items};

/// Returns the value of `Content-Length`. If there are several values, the first is used, because
/// Pingora has already rejected any message whose values disagree.
pub fn stated_length(headers: &HeaderMap) -> Option<u64> {
    let parse = |text| str::from_utf8(text).ok()?.parse().ok();
    parse(headers.first(&CONTENT_LENGTH)?.as_bytes())
        .or_else(|| parse(items(headers, &CONTENT_LENGTH).next()?))
}

/// Whether the body has a transfer coding other than `chunked`. HTTP/2 cannot carry such a coding.
pub fn has_transfer_coding(headers: &HeaderMap) -> bool {
    items(headers, &TRANSFER_ENCODING).any(|coding| !coding.eq_ignore_ascii_case(b"chunked"))
}

/// Whether `chunked` appears in `Transfer-Encoding` before the last position. Parsers disagree on
/// where such a body ends.
pub fn has_misplaced_chunked(headers: &HeaderMap) -> bool {
    let mut inner = items(headers, &TRANSFER_ENCODING).rev().skip(1);
    inner.any(|coding| coding.eq_ignore_ascii_case(b"chunked"))
}

/// Returns the reason why the transfer codings of the response `head` cannot be relayed to the
/// client, or `None` if they can. `sent` is the client's request.
pub fn coding_fault(head: &ResponseHeader, sent: &RequestHeader) -> Option<&'static str> {
    if !head.headers.has(&TRANSFER_ENCODING) {
        return None;
    }
    if has_misplaced_chunked(&head.headers) {
        return Some("its Transfer-Encoding has chunked twice, or not last");
    }
    let has_body =
        sent.method != Method::HEAD && !matches!(head.status.as_u16(), ..200 | 204 | 304);
    let changes_bytes = |coding: &[u8]| {
        ![&b"chunked"[..], b"identity"]
            .iter()
            .any(|coding_name| coding.eq_ignore_ascii_case(coding_name))
    };
    (has_body
        && sent.version != Version::HTTP_11
        && items(&head.headers, &TRANSFER_ENCODING).any(changes_bytes))
    .then_some("it has a transfer coding that can only be passed on to an HTTP/1.1 client")
}

/// Whether servers expect a request with this method to have no body. Some servers leave such a
/// body unread, and then parse it as the next request.
pub fn expects_no_body(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::DELETE | Method::OPTIONS)
}

/// Collapses a `Content-Length` that is repeated, or that is a list, into a single number. Returns
/// whether the head has a `Content-Length`.
fn normalize_content_length(head: &mut impl Head) -> bool {
    let Some(first) = head.map().first(&CONTENT_LENGTH) else { return false };
    let is_repeated = head.map().has_repeats() && head.map().lines(&CONTENT_LENGTH).count() > 1;
    if (is_repeated || first.as_bytes().contains(&b','))
        && let Some(length) = stated_length(head.map())
    {
        head.set("Content-Length", length.into());
    }
    true
}

/// Sets the framing headers of an upstream request to suit its HTTP version. `length` is the length
/// of the body in bytes, if it is known.
pub fn request(out: &mut Draft, length: Option<u64>) {
    let has_length = normalize_content_length(out);
    if (length.is_some() || out.version == Version::HTTP_2) && out.map().has(&TRANSFER_ENCODING) {
        out.unset(&TRANSFER_ENCODING);
    }
    let has_content = matches!(out.method.as_str(), "POST" | "PUT" | "PATCH" | "QUERY");
    match length {
        Some(length) if (length > 0 || has_content) && !has_length => {
            out.set("Content-Length", length.into());
        }
        None if out.version != Version::HTTP_2 && !out.map().contains_key(TRANSFER_ENCODING) => {
            out.set_text("Transfer-Encoding", "chunked");
        }
        _ => {}
    }
}

/// Sets the framing headers of a final or interim response to suit the client's request `sent`.
/// Returns true if the end of the body can be signalled only by closing the connection.
pub fn response(head: &mut ResponseHeader, sent: &RequestHeader) -> bool {
    head.set_version(Version::HTTP_11);
    let has_length = normalize_content_length(head);
    if head.status.is_informational() || head.status == StatusCode::NO_CONTENT {
        head.unset(&CONTENT_LENGTH);
        head.unset(&TRANSFER_ENCODING);
        return false;
    }
    let has_unknown_length =
        sent.method != Method::HEAD && head.status != StatusCode::NOT_MODIFIED && !has_length;
    if sent.version != Version::HTTP_11 {
        head.unset(&TRANSFER_ENCODING);
        return has_unknown_length && sent.version != Version::HTTP_2;
    }
    let last = || items(&head.headers, &TRANSFER_ENCODING).last();
    if has_unknown_length && !last().is_some_and(|coding| coding.eq_ignore_ascii_case(b"chunked")) {
        head.add("Transfer-Encoding", http::HeaderValue::from_static("chunked"));
    }
    false
}
