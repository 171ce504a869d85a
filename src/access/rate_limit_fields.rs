//! Telling a client what is left of its limits.

use http::HeaderValue;

use super::limiter::LimitStatus;
use crate::clock;
use crate::message::headers;
use crate::message::headers::Head;

/// Says what is left, in the fields of the IETF draft "RateLimit header fields for HTTP". Both are
/// lists, so an upstream's own limits stay beside them.
pub fn add(limit_statuses: &[LimitStatus], head: &mut impl Head) {
    if limit_statuses.is_empty() {
        return;
    }
    let (now, date) = (clock::monotonic(), clock::now());
    let left = |one: &LimitStatus| {
        [(";r=", one.left), (";t=", clock::seconds_until(one.lasts_until(), now))]
    };
    let policy = |one: &LimitStatus| {
        [(";q=", one.limit.count), (";w=", one.limit.period.length(date) / 1000)]
    };
    head.add("RateLimit", list(limit_statuses, left));
    head.add("RateLimit-Policy", list(limit_statuses, policy));
}

/// Such as `"rate";r=9;t=1, "quota";r=99;t=3600`.
fn list(
    limit_statuses: &[LimitStatus],
    parameters: impl Fn(&LimitStatus) -> [(&'static str, u64); 2],
) -> HeaderValue {
    let mut list = String::with_capacity(40 * limit_statuses.len());
    for one in limit_statuses {
        list.extend([if list.is_empty() { "\"" } else { ", \"" }, one.kind.name(), "\""]);
        for (key, number) in parameters(one) {
            list.extend([key, itoa::Buffer::new().format(number)]);
        }
    }
    headers::value(list)
}
