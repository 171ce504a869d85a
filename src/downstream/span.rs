//! Sets the attributes of a request's span, following OpenTelemetry's semantic conventions for
//! HTTP.

use std::net::IpAddr;

use http::Version;
use pingora_http::RequestHeader;

use crate::access::mirror::LiveGrant;
use crate::message::refusal::Refusal;
use crate::message::request::host;
use crate::route::Route;
use crate::route::forwarded::Peer;
use crate::route::table::host_name;
use crate::trace::{Trace, Tracing};

/// Sets the attributes that are known from the request head. `path` must already have its secrets
/// masked, as in the access log.
pub fn describe(trace: &mut Trace, head: &RequestHeader, path: &str, peer: &Peer, client: IpAddr) {
    if !trace.is_sampled() {
        return;
    }
    let version = match head.version {
        Version::HTTP_2 => "2",
        Version::HTTP_10 => "1.0",
        _ => "1.1",
    };
    trace.note("url.path", Some(path));
    trace.note("url.scheme", Some(peer.scheme()));
    trace.note("server.address", str::from_utf8(host_name(host(head))).ok());
    trace.note("network.protocol.version", Some(version));
    trace.note("client.address", Some(&client.to_string()));
}

/// The outcome of a request, which is added to the request's tracing span before the span is
/// exported.
pub struct SpanEnd<'a> {
    pub route: Option<&'a Route>,
    pub grant: Option<&'a LiveGrant>,
    pub status: u16,
    pub refusal: Option<Refusal>,
    pub note: Option<&'a str>,
}

impl SpanEnd<'_> {
    pub fn export(self, mut trace: Trace, tracing: &Tracing) {
        let Self { route, grant, status, refusal, note } = self;
        if !trace.is_sampled() {
            return;
        }
        trace.note("keyward.route", route.map(|route| &*route.name));
        trace.note("keyward.client", grant.map(|grant| &*grant.terms.client));
        trace.note("keyward.grant", grant.map(|grant| &*grant.id));
        trace.note("keyward.code", refusal.map(|refusal| refusal.code).or(note));
        let failure = refusal.filter(|refusal| refusal.status >= 500).map(|refusal| refusal.code);
        tracing.exporter.add(trace.finish(
            route.map(|route| &*route.pattern.text),
            status,
            failure,
        ));
    }
}
