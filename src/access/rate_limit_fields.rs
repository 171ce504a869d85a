//! Telling a client what is left of its limits.

use http::HeaderValue;

use super::meter::Usage;
use crate::clock;
use crate::message::headers;
use crate::message::headers::Head;

/// Says what is left, in the fields of the IETF draft "RateLimit header fields for HTTP". Both are
/// lists, so an upstream's own limits stay beside them.
pub fn add(usage: &[Usage], head: &mut impl Head) {
    if usage.is_empty() {
        return;
    }
    let now = clock::now();
    let left = |one: &Usage| [(";r=", one.left), (";t=", clock::seconds_until(one.ends_at, now))];
    let policy = |one: &Usage| [(";q=", one.limit.count), (";w=", one.limit.period / 1000)];
    head.add("RateLimit", usage_list(usage, left));
    head.add("RateLimit-Policy", usage_list(usage, policy));
}

/// Such as `"rate";r=9;t=1, "quota";r=99;t=3600`.
fn usage_list(
    usage: &[Usage],
    parameters: impl Fn(&Usage) -> [(&'static str, u64); 2],
) -> HeaderValue {
    let mut list = String::with_capacity(40 * usage.len());
    for one in usage {
        list.extend([if list.is_empty() { "\"" } else { ", \"" }, one.kind.name(), "\""]);
        for (key, number) in parameters(one) {
            list.extend([key, itoa::Buffer::new().format(number)]);
        }
    }
    headers::value(list)
}
