//! Rewrites a client's request for the upstream, and the upstream's response for the client.
//!
//! Rewriting does no I/O, because `keyward explain` runs the same code to print the upstream
//! request.

mod request;
mod response;

use std::sync::Arc;

use http::HeaderValue;

pub use self::response::{HeadNotes, trailers, upgrades_to_websocket};
use crate::access::own_secrets::OwnSecrets;
use crate::app::hooks::{Hooks, Request};
use crate::config::Config;
use crate::credential::auth::Auth;
use crate::guard::Scanner;
use crate::guard::range::Widening;
use crate::message::query;
use crate::message::request::host;
use crate::route::forwarded::Peer;
use crate::route::links::{Format, LinkFields};
use crate::route::readings::Readings;
use crate::route::rules::Variables;
use crate::route::template::Template;
use crate::route::{Forward, pattern};
use crate::upstream::Backend;

static EMPTY: HeaderValue = HeaderValue::from_static("");

/// All the inputs for rewriting the request and the response of one attempt.
pub struct Rewriter<'a> {
    pub config: &'a Config,
    pub hooks: Option<&'a dyn Hooks>,
    pub peer: &'a Peer,
    pub request: Request<'a>,
    pub readings: &'a Readings,
    pub secrets: &'a OwnSecrets,
    pub request_id: &'a HeaderValue,
    pub forward: &'a Forward,
    pub backend: &'a Backend,
    pub template: &'a Template,
    pub auth: &'a Auth,
    pub scanner: Option<&'a Arc<Scanner>>,
    pub widening: Widening,
}

impl Rewriter<'_> {
    fn variables(&self) -> Variables<'_> {
        Variables {
            client: self.request.client().unwrap_or_default(),
            grant: self.request.grant().unwrap_or_default(),
            route: self.request.route(),
            request_id: self.request_id.as_bytes(),
            remote_ip: self.request.remote_ip,
            host: host(self.request.head),
            path: self.request.target.path,
        }
    }

    /// The part of the request's path that the route matched.
    fn prefix(&self) -> &[u8] {
        pattern::split(self.request.target.path, self.request.route.pattern.segments.len()).0
    }

    /// Returns the body formats in which links are rewritten in the response to this request.
    pub fn body_links(&self) -> impl Iterator<Item = Format> {
        let formats = self.forward.body_links.iter().copied();
        formats.filter(|format| {
            format.applies_to_method(&self.request.head.method)
                && !(format.is_json()
                    && self.link_fields().is_some_and(|fields| fields.names_nothing()))
        })
    }

    /// The part of the request's path that follows what the route matched.
    fn rest(&self) -> &[u8] {
        &self.request.target.path[self.prefix().len()..]
    }

    /// Returns the JSON fields to which link rewriting is confined for this request, if it is.
    pub fn link_fields(&self) -> Option<LinkFields> {
        let fields = LinkFields::select(&self.forward.link_fields, self.rest())?;
        // npm adds this parameter when it reads a record in order to write it back.
        let is_read_for_write =
            query::values(self.request.target.query, "write").any(|value| value == "true");
        Some(if is_read_for_write { LinkFields::default() } else { fields })
    }
}
