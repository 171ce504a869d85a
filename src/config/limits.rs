//! Reads the `limits` section, which bounds the resources that clients can use.

use std::time::Duration;

use super::reader::Section;
use super::values::{number, size};
use crate::clock::parse_duration;
use crate::credential::aws::Signer;
use crate::quantity::{Limit, Period};
use crate::route::Routes;

pub struct Limits {
    /// The maximum total size of a request's headers, in bytes.
    pub header_size: usize,
    /// How long a client may take to send a request's head.
    pub header_timeout: Duration,
    /// The maximum length of a request's path and query, in bytes.
    pub target_length: usize,
    /// How long an idle client connection stays open.
    pub keepalive: Duration,
    /// How long a client may go without sending or reading any data in the middle of a body.
    pub stall: Duration,
    /// The maximum number of client connections for each worker.
    pub connections: usize,
    /// The maximum size of a request body on the token path, in bytes.
    pub token_body: usize,
    /// The maximum size of a request body, in bytes, for routes that do not set their own.
    pub max_body: Option<u64>,
    /// The maximum size, in bytes, of a request body that is buffered for a rule or a meter to
    /// inspect.
    pub checked_body: u64,
    /// The memory limit, in bytes, for all the bodies that one worker buffers.
    pub checked_bodies: u64,
    /// The rate at which one grant's URL may issue tokens.
    pub issue_rate: Limit,
    /// The rate at which one address may present invalid secrets before it gets 429 for them.
    pub failure_rate: Limit,
}

impl Default for Limits {
    fn default() -> Self {
        // Ten a second is more than a legitimate client needs, and is little work for the store.
        let rate = Limit { count: 600, period: Period::Span(60_000) };
        Self {
            // This is enough for large cookies and JWTs.
            header_size: 32 << 10,
            header_timeout: Duration::from_secs(10),
            // RFC 9110 recommends support for at least 8000 bytes.
            target_length: 8 << 10,
            // Load balancers usually keep an idle connection for 60 seconds. A longer timeout lets
            // the load balancer close the connection first.
            keepalive: Duration::from_secs(75),
            stall: Duration::from_secs(60),
            connections: 16_384,
            token_body: 8 << 10,
            max_body: None,
            // This matches the request size that the largest APIs accept for requests with images.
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
    let span = |key, default| section.parse(key, parse_duration).unwrap_or(default);
    let rate = |key, default| section.parse(key, str::parse).unwrap_or(default);
    let checked_body =
        section.parse("checked_body", size(0..=1 << 30)).unwrap_or(default.checked_body);
    let checked_bodies = section.parse("checked_bodies", size(checked_body..=1 << 40));
    Limits {
        checked_body,
        checked_bodies: checked_bodies.unwrap_or(default.checked_bodies.max(checked_body)),
        header_size: bytes("header_size", 256..=256 << 10, default.header_size),
        header_timeout: span("header_timeout", default.header_timeout),
        // The `http` crate cannot represent a URI of more than 65,534 bytes.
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

/// Raises `checked_bodies` to fit the largest body that a route must buffer and hash for an AWS
/// signature. Does nothing if the operator has set `checked_bodies`.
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
