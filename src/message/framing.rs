//! How each hop is told where a body ends (RFC 9110, section 8.6; RFC 9112, section 6).

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, Method, StatusCode, Version};
use pingora_http::{RequestHeader, ResponseHeader};

use super::draft::Draft;
use super::headers::{Head, HeaderLookup, items};

/// The length that a message states. Pingora has refused any whose values disagree.
pub fn stated_length(headers: &HeaderMap) -> Option<u64> {
    let parse = |text| str::from_utf8(text).ok()?.parse().ok();
    parse(headers.first(&CONTENT_LENGTH)?.as_bytes())
        .or_else(|| parse(items(headers, &CONTENT_LENGTH).next()?))
}

/// Whether a body has a transfer coding that HTTP/2 cannot carry.
pub fn has_transfer_coding(headers: &HeaderMap) -> bool {
    items(headers, &TRANSFER_ENCODING).any(|coding| !coding.eq_ignore_ascii_case(b"chunked"))
}

/// Whether `chunked` stands anywhere but last. Parsers disagree on where such a body ends.
pub fn has_misplaced_chunked(headers: &HeaderMap) -> bool {
    let mut inner = items(headers, &TRANSFER_ENCODING).rev().skip(1);
    inner.any(|coding| coding.eq_ignore_ascii_case(b"chunked"))
}

/// Why the transfer codings of a response cannot be passed to the client that `sent` its request.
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
        ![&b"chunked"[..], b"identity"].iter().any(|own| coding.eq_ignore_ascii_case(own))
    };
    (has_body
        && sent.version != Version::HTTP_11
        && items(&head.headers, &TRANSFER_ENCODING).any(changes_bytes))
    .then_some("it has a transfer coding, which only a client on HTTP/1.1 can be told of")
}

/// Whether servers expect no body with `method`. Some leave one unread, and take it for a request.
pub fn expects_no_body(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::DELETE | Method::OPTIONS)
}

/// Makes a length that is stated twice, or as a list, one number. Returns whether one is stated.
fn state_length_once(head: &mut impl Head) -> bool {
    let Some(first) = head.map().first(&CONTENT_LENGTH) else { return false };
    let is_repeated = head.map().has_repeats() && head.map().lines(&CONTENT_LENGTH).count() > 1;
    if (is_repeated || first.as_bytes().contains(&b','))
        && let Some(length) = stated_length(head.map())
    {
        head.set("Content-Length", length.into());
    }
    true
}

/// Frames a request in `out.version`. `length` is that of its body, if known.
pub fn request(out: &mut Draft, length: Option<u64>) {
    let is_stated = state_length_once(out);
    if (length.is_some() || out.version == Version::HTTP_2) && out.map().has(&TRANSFER_ENCODING) {
        out.unset(&TRANSFER_ENCODING);
    }
    let has_content = matches!(out.method.as_str(), "POST" | "PUT" | "PATCH" | "QUERY");
    match length {
        Some(length) if (length > 0 || has_content) && !is_stated => {
            out.set("Content-Length", length.into());
        }
        None if out.version != Version::HTTP_2 && !out.map().contains_key(TRANSFER_ENCODING) => {
            out.set_text("Transfer-Encoding", "chunked");
        }
        _ => {}
    }
}

/// Frames a response, an interim one too, for the client that `sent` its request. Returns whether
/// only the end of the connection can mark its end.
pub fn response(head: &mut ResponseHeader, sent: &RequestHeader) -> bool {
    head.set_version(Version::HTTP_11);
    let is_stated = state_length_once(head);
    if head.status.is_informational() || head.status == StatusCode::NO_CONTENT {
        head.unset(&CONTENT_LENGTH);
        head.unset(&TRANSFER_ENCODING);
        return false;
    }
    let is_open =
        sent.method != Method::HEAD && head.status != StatusCode::NOT_MODIFIED && !is_stated;
    if sent.version != Version::HTTP_11 {
        head.unset(&TRANSFER_ENCODING);
        return is_open && sent.version != Version::HTTP_2;
    }
    let last = || items(&head.headers, &TRANSFER_ENCODING).last();
    if is_open && !last().is_some_and(|coding| coding.eq_ignore_ascii_case(b"chunked")) {
        head.add("Transfer-Encoding", http::HeaderValue::from_static("chunked"));
    }
    false
}
