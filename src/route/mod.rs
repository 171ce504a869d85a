//! Routes, compiled at load: what each matches, and what it does to requests and responses.
//!
//! Everything here is a plain function of its input, and does no I/O.

pub mod caching;
pub mod cors;
mod fetch;
pub mod forwarded;
pub mod links;
pub mod overrides;
pub mod pattern;
pub mod public;
pub mod reach;
pub mod readings;
pub mod response_fields;
pub mod rules;
pub mod second_path;
pub mod sent;
pub mod table;
pub mod template;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::{HeaderName, HeaderValue};

use self::cors::Cors;
pub use self::fetch::Fetch;
use self::links::Format;
use self::pattern::{Conditions, Pattern};
use self::rules::Rules;
use self::table::{Reading, RouteQuery, Table};
use self::template::Template;
use crate::credential::Credential;
use crate::credential::aws::addressing::{self, Bucket};
use crate::meter::Meter;
use crate::quantity::Limit;
use crate::upstream::{Backend, Upstream};

pub struct Route {
    /// Its place in `Routes::all`.
    pub id: usize,
    pub name: String,
    pub pattern: Pattern,
    pub conditions: Conditions,
    pub cors: Option<Cors>,
    /// The query parameter that may carry the token.
    pub token_query: Option<String>,
    pub action: Action,
}

pub enum Action {
    Forward(Box<Forward>),
    Fetch(Fetch),
}

pub struct Forward {
    pub upstream: Upstream,
    pub credential: Credential,
    /// One for each of `upstream.backends`.
    pub templates: Vec<Template>,
    pub public: bool,
    /// Where the route's credential goes, and so where a client's SDK may put the token.
    pub key_headers: Vec<HeaderName>,
    pub key_parameter: Option<String>,
    pub pass_cookies: bool,
    pub forwarded: bool,
    /// The `X-Forwarded-Prefix` of the route's first request, which most of the others share.
    pub usual_prefix: OnceLock<HeaderValue>,
    /// The kinds of body in which links are rewritten. The first that fits is used.
    pub body_links: Vec<Format>,
    pub rate: Option<Limit>,
    pub meter: Option<Box<Meter>>,
    pub max_body: Option<u64>,
    pub timeouts: Timeouts,
    pub request_headers: Rules,
    pub response_headers: Rules,
}

/// Each bounds a silence, never a whole transfer.
#[derive(Clone, Copy)]
pub struct Timeouts {
    pub connect: Duration,
    pub read: Duration,
    pub write: Duration,
    /// Takes the place of `read` on a WebSocket or an event stream.
    pub idle: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            // Outlasts two lost SYNs, and leaves a client time for a second address.
            connect: Duration::from_secs(5),
            // What most API gateways allow, so most APIs answer within it.
            read: Duration::from_secs(60),
            write: Duration::from_secs(60),
            // Quiet streams are normal. This only clears away those whose peer has vanished.
            idle: Duration::from_secs(3600),
        }
    }
}

impl Forward {
    /// Where `backend` has its bucket, if it is an object store.
    pub fn bucket(&self, backend: &Backend) -> Bucket {
        let said = self.credential.signer().and_then(|signer| signer.addressing);
        addressing::bucket(&backend.endpoint.named.host, said)
    }

    pub fn backends(&self) -> impl Iterator<Item = (&Backend, &Template)> + Clone {
        self.upstream.backends.iter().zip(&self.templates)
    }
}

impl Route {
    pub fn forward(&self) -> Option<&Forward> {
        match &self.action {
            Action::Forward(forward) => Some(forward),
            Action::Fetch(_) => None,
        }
    }

    /// Whether this route matches a reading of a request to `other`, and is no wider. One that
    /// needs a token is compared as the most lenient server would.
    fn takes_from(&self, other: &Self, reading: &Reading) -> bool {
        let lenient = self.needs_token();
        let specificity = self.pattern.cmp_specificity(&other.pattern);
        let is_peer = specificity.is_eq()
            && self.conditions.rank() == other.conditions.rank()
            && self.conditions.hosts == other.conditions.hosts;
        specificity.is_ge()
            && !is_peer
            && self.forward().is_some()
            && self.conditions.allows_method(reading.method)
            && self.conditions.allows_headers(reading.headers, lenient)
            && self.pattern.fits(reading.segments(), lenient)
    }

    pub fn needs_token(&self) -> bool {
        self.forward().is_some_and(|forward| !forward.public)
    }
}

#[derive(Default)]
pub struct Routes {
    pub all: Vec<Route>,
    pub table: Table,
    /// The fixed part of each route's path, but for the root.
    pub paths: Arc<[Vec<u8>]>,
}

impl Routes {
    pub fn find(&self, query: &RouteQuery) -> Option<&Route> {
        self.table.find(query).map(|id| &self.all[id])
    }

    /// A route that is narrower than the chosen one, and to which an upstream's reading belongs.
    /// `host` is `None` for a fetch, which is sent to no route's host.
    pub fn rival(&self, reading: &Reading, host: Option<&[u8]>) -> Option<&Route> {
        let own = &self.all[reading.route];
        let takes = |id: usize| self.all[id].takes_from(own, reading);
        let at = |host| {
            let first = self.table.search(reading.segments(), Some(host), |id| {
                if id == own.id { own.pattern.fits(reading.segments(), false) } else { takes(id) }
            });
            first.filter(|id| *id != own.id)
        };
        let rival = match host {
            _ if self.all.len() == 1 => None,
            Some(host) => at(host),
            None => {
                let is_narrower = |id: usize| {
                    let other = &self.all[id];
                    other.pattern.cmp_specificity(&own.pattern).is_gt()
                        && other.conditions.shares_host_with(&own.conditions)
                        && other.forward().is_some()
                        && other.conditions.allows_method(reading.method)
                        && other.pattern.fits(reading.segments(), other.needs_token())
                };
                let hosts = own.conditions.sample_hosts();
                let narrower = self.table.search(reading.segments(), None, is_narrower);
                narrower.or_else(|| hosts.iter().find_map(|host| at(host.as_bytes())))
            }
        };
        rival.map(|id| &self.all[id])
    }

    pub fn forwarding(&self) -> impl Iterator<Item = (&Route, &Forward)> {
        self.all.iter().filter_map(|route| Some((route, route.forward()?)))
    }
}
