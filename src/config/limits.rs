//! The `limits` section: what one client may cost.

use std::time::Duration;

use super::reader::Section;
use super::values::{number, size};
use crate::clock::parse_span;
use crate::credential::aws::Signer;
use crate::quantity::{Limit, Period};
use crate::route::Routes;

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
    /// The longest body that is read ahead for a rule or a meter.
    pub checked_body: u64,
    /// The memory for all the bodies that a worker holds.
    pub checked_bodies: u64,
    pub issue_rate: Limit,
    pub failure_rate: Limit,
}

impl Default for Limits {
    fn default() -> Self {
        // Ten a second: more than any honest client needs, and little work for the store.
        let rate = Limit { count: 600, period: Period::Span(60_000) };
        Self {
            // Room for large cookies and JWTs.
            header_size: 32 << 10,
            header_timeout: Duration::from_secs(10),
            // RFC 9110 asks for at least 8000.
            target_length: 8 << 10,
            // Longer than the minute that load balancers keep, so that they close first.
            keepalive: Duration::from_secs(75),
            stall: Duration::from_secs(60),
            connections: 16_384,
            token_body: 8 << 10,
            max_body: None,
            // What the largest APIs take in a request with images.
            checked_body: 32 << 20,
            checked_bodies: 256 << 20,
            issue_rate: rate,
            failure_rate: rate,
        }
    }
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
            "checked_body",
            "checked_bodies",
            "issue_rate",
            "failure_rate",
        ],
    );
    let default = Limits::default();
    let bytes = |key, range, default| {
        section.parse(key, size(range)).map_or(default, |bytes| bytes as usize)
    };
    let span = |key, default| section.parse(key, parse_span).unwrap_or(default);
    let rate = |key, default| section.parse(key, str::parse).unwrap_or(default);
    let checked_body =
        section.parse("checked_body", size(0..=1 << 30)).unwrap_or(default.checked_body);
    let checked_bodies = section.parse("checked_bodies", size(checked_body..=1 << 40));
    Limits {
        checked_body,
        checked_bodies: checked_bodies.unwrap_or(default.checked_bodies.max(checked_body)),
        header_size: bytes("header_size", 256..=256 << 10, default.header_size),
        header_timeout: span("header_timeout", default.header_timeout),
        // The `http` crate holds no more than 65,534.
        target_length: bytes("target_length", 64..=60 << 10, default.target_length),
        keepalive: span("keepalive", default.keepalive),
        stall: span("stall", default.stall),
        connections: section
            .parse("connections", number(1..=10_000_000))
            .map_or(default.connections, |count| count as usize),
        token_body: bytes("token_body", 0..=256 << 10, default.token_body),
        max_body: section.parse("max_body", size(0..=u64::MAX)),
        issue_rate: rate("issue_rate", default.issue_rate),
        failure_rate: rate("failure_rate", default.failure_rate),
    }
}

/// Unless the operator has set `checked_bodies`, it fits the largest body that a route must hash.
pub fn raise_memory_for_signing(top: &Section, limits: &mut Limits, routes: &Routes) {
    if top.get("limits").and_then(|field| field.node.get("checked_bodies")).is_none() {
        let hashing = routes
            .forwarding()
            .map(|(_, forward)| forward)
            .filter(|forward| forward.credential.signer().is_some_and(Signer::hashes_body));
        let largest = hashing.filter_map(|forward| forward.max_body).max().unwrap_or(0);
        limits.checked_bodies = limits.checked_bodies.max(largest.min(1 << 40));
    }
}
