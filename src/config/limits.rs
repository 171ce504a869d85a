//! The `limits` section: what one client may cost.

use std::time::Duration;

use super::reader::Section;
use super::values::{number, size};
use crate::clock::parse_span;
use crate::store::Limit;

pub struct Limits {
    pub header_size: usize,
    pub header_timeout: Duration,
    pub target_length: usize,
    pub keepalive: Duration,
    /// How long a client may send or accept nothing in the middle of a body.
    pub stall: Duration,
    pub connections: usize,
    pub token_body: usize,
    pub max_body: Option<u64>,
    pub issue_rate: Limit,
    pub failure_rate: Limit,
}

pub fn read(top: &Section) -> Limits {
    let section = top.section(
        "limits",
        &[
            "header_size",
            "header_timeout",
            "target_length",
            "keepalive",
            "stall",
            "connections",
            "token_body",
            "max_body",
            "issue_rate",
            "failure_rate",
        ],
    );
    let bytes = |key, least, default| {
        section.parse(key, size(least..=256 << 10)).unwrap_or(default) as usize
    };
    let span =
        |key, seconds| section.parse(key, parse_span).unwrap_or(Duration::from_secs(seconds));
    // Ten a second: more than any honest client needs, and little work for the store.
    let rate = |key| section.parse(key, str::parse).unwrap_or(Limit { count: 600, period: 60_000 });
    Limits {
        // Room for large cookies and JWTs.
        header_size: bytes("header_size", 256, 32 << 10),
        header_timeout: span("header_timeout", 10),
        // RFC 9110 asks for at least 8000. The `http` crate holds no more than 65,534.
        target_length: section.parse("target_length", size(64..=60 << 10)).unwrap_or(8 << 10)
            as usize,
        // Longer than the minute that load balancers keep, so that they close first.
        keepalive: span("keepalive", 75),
        stall: span("stall", 60),
        connections: section.parse("connections", number(1..=10_000_000)).unwrap_or(16_384)
            as usize,
        token_body: bytes("token_body", 0, 8 << 10),
        max_body: section.parse("max_body", size(0..=u64::MAX)),
        issue_rate: rate("issue_rate"),
        failure_rate: rate("failure_rate"),
    }
}
