//! The response headers that tell a client how much of its rates and its quota is left.

use http::HeaderValue;

use super::limiter::LimitStatus;
use crate::clock;
use crate::message::headers;
use crate::message::headers::Head;

/// Adds `RateLimit` and `RateLimit-Policy`, from the IETF draft "RateLimit header fields for HTTP".
/// Both headers are lists, so any values that the upstream sent are kept.
pub fn add(limit_statuses: &[LimitStatus], head: &mut impl Head) {
    if limit_statuses.is_empty() {
        return;
    }
    let (now, date) = (clock::monotonic(), clock::now());
    let left = |status: &LimitStatus| {
        [(";r=", status.left), (";t=", clock::seconds_until(status.lasts_until(), now))]
    };
    let policy = |status: &LimitStatus| {
        [(";q=", status.limit.count), (";w=", status.limit.period.length(date) / 1000)]
    };
    head.add("RateLimit", list(limit_statuses, left));
    head.add("RateLimit-Policy", list(limit_statuses, policy));
}

/// Formats a header value with one item for each limit, such as
/// `"rate";r=9;t=1, "quota";r=99;t=3600`.
fn list(
    limit_statuses: &[LimitStatus],
    parameters: impl Fn(&LimitStatus) -> [(&'static str, u64); 2],
) -> HeaderValue {
    let mut list = String::with_capacity(40 * limit_statuses.len());
    for status in limit_statuses {
        list.extend([if list.is_empty() { "\"" } else { ", \"" }, status.kind.name(), "\""]);
        for (key, number) in parameters(status) {
            list.extend([key, itoa::Buffer::new().format(number)]);
        }
    }
    headers::value(list)
}
