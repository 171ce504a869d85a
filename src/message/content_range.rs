//! Reading `Content-Range` (RFC 9110, section 14.4), and the numbers and unit that `Range` shares.

use std::ops::Range;

use http::{HeaderMap, StatusCode, header};
use pingora_http::ResponseHeader;

pub fn number(text: &str) -> Option<u64> {
    let text = Some(text.trim())
        .filter(|text| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()))?;
    Some(text.parse().unwrap_or(u64::MAX))
}

/// What follows the unit, if that is `bytes`.
pub fn in_bytes(value: &[u8]) -> Option<&str> {
    let (unit, rest) = str::from_utf8(value).ok()?.trim().split_at_checked("bytes".len())?;
    unit.eq_ignore_ascii_case("bytes").then(|| rest.trim_start_matches([' ', '=']))
}

/// The bytes that a response holds, and how many the whole has.
pub fn content_range(response: &HeaderMap) -> Option<(Range<u64>, Option<u64>)> {
    let value = response.get(header::CONTENT_RANGE)?;
    let text = in_bytes(value.as_bytes()).or(value.to_str().ok())?;
    let ((first, last), total) =
        text.split_once('/').and_then(|(range, total)| Some((range.split_once('-')?, total)))?;
    let range = number(first)?..number(last)?.checked_add(1)?;
    let total = number(total);
    (!range.is_empty() && total.is_none_or(|total| range.end <= total)).then_some((range, total))
}

/// Whether a response's body is all that the resource has.
pub fn is_whole(response: &ResponseHeader) -> bool {
    response.status != StatusCode::PARTIAL_CONTENT || holds_all(response)
}

pub fn holds_all(response: &ResponseHeader) -> bool {
    content_range(&response.headers)
        .is_some_and(|(range, total)| range.start == 0 && Some(range.end) == total)
}
