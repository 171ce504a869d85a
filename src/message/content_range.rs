//! Parses `Content-Range` (RFC 9110, section 14.4). The parsers for its numbers and its unit are
//! also used for `Range`.

use std::ops::Range;

use http::{HeaderMap, StatusCode, header};
use pingora_http::ResponseHeader;

/// Parses an unsigned decimal number. A number that is too large saturates at `u64::MAX`.
pub fn number(text: &str) -> Option<u64> {
    let text = Some(text.trim())
        .filter(|text| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()))?;
    Some(text.parse().unwrap_or(u64::MAX))
}

/// Strips the unit `bytes` from the value of a `Range` or `Content-Range` header. Returns `None` if
/// the value does not start with that unit.
pub fn strip_bytes_unit(value: &[u8]) -> Option<&str> {
    let (unit, rest) = str::from_utf8(value).ok()?.trim().split_at_checked("bytes".len())?;
    unit.eq_ignore_ascii_case("bytes").then(|| rest.trim_start_matches([' ', '=']))
}

/// Returns the byte range that a response contains, and the total length of the resource if the
/// header states it. Returns `None` if `Content-Range` is missing or invalid.
pub fn content_range(response: &HeaderMap) -> Option<(Range<u64>, Option<u64>)> {
    let value = response.get(header::CONTENT_RANGE)?;
    let text = strip_bytes_unit(value.as_bytes()).or(value.to_str().ok())?;
    let ((first, last), total) =
        text.split_once('/').and_then(|(range, total)| Some((range.split_once('-')?, total)))?;
    let range = number(first)?..number(last)?.checked_add(1)?;
    let total = number(total);
    (!range.is_empty() && total.is_none_or(|total| range.end <= total)).then_some((range, total))
}

/// Whether the response's body is complete: either its status is not 206, or its range covers the
/// whole resource.
pub fn is_whole(response: &ResponseHeader) -> bool {
    response.status != StatusCode::PARTIAL_CONTENT || covers_whole_resource(response)
}

/// Whether the response has a `Content-Range` that covers the whole resource.
pub fn covers_whole_resource(response: &ResponseHeader) -> bool {
    content_range(&response.headers)
        .is_some_and(|(range, total)| range.start == 0 && Some(range.end) == total)
}
