//! The routes, compiled when the config is loaded. A route defines which requests it matches, and
//! how it changes those requests and their responses.
//!
//! Everything in this module is a plain function of its input, and does no I/O.

pub mod caching;
pub mod conditions;
pub mod cookies;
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

use self::conditions::Conditions;
use self::cookies::Cookies;
use self::cors::Cors;
pub use self::fetch::Fetch;
use self::links::{FieldRule, Format};
use self::pattern::Pattern;
use self::rules::Rules;
use self::table::{Reading, RouteQuery, Table};
use self::template::Template;
use crate::credential::Credential;
use crate::credential::account::Account;
use crate::credential::aws::addressing::{self, Bucket};
use crate::meter::Meter;
use crate::quantity::Limit;
use crate::upstream::{Backend, Upstream};

pub struct Route {
    /// The index of this route in `Routes::all`.
    pub id: usize,
    pub name: String,
    pub pattern: Pattern,
    pub conditions: Conditions,
    pub cors: Option<Cors>,
    /// The name of the query parameter in which a client may send its token.
    pub token_query: Option<String>,
    pub action: Action,
}

pub enum Action {
    Forward(Box<Forward>),
    Fetch(Fetch),
}

/// The settings of a route that forwards requests to an upstream.
pub struct Forward {
    pub upstream: Upstream,
    pub credential: Credential,
    pub account: Arc<Account>,
    /// The target that health probes request, or `None` if the route has no probes.
    pub health_target: Option<Template>,
    /// The URL template of each backend, in the same order as `upstream.backends`.
    pub templates: Vec<Template>,
    /// Whether clients may use the route without a token.
    pub public: bool,
    /// The headers that carry the route's credential to the upstream. A client's SDK may put its
    /// token in the same headers.
    pub key_headers: Vec<HeaderName>,
    /// The query parameter that carries the route's credential. A client may put its token there
    /// too.
    pub key_parameter: Option<String>,
    /// The field of a form body in which a client may send its token.
    pub token_form: Option<String>,
    pub has_echo_guard: bool,
    pub cookies: Cookies,
    /// Whether Keyward sends `X-Forwarded-*` headers to the upstream.
    pub forwarded: bool,
    /// The cached `X-Forwarded-Prefix` of the route's first request. Most later requests have the
    /// same prefix and reuse this value.
    pub cached_prefix: OnceLock<HeaderValue>,
    /// The body formats in which links are rewritten. The first format that matches a response is
    /// used.
    pub body_links: Vec<Format>,
    /// The JSON fields to which link rewriting is confined. It is not confined if this is empty.
    pub link_fields: Vec<Arc<FieldRule>>,
    pub rate: Option<Limit>,
    pub meter: Option<Box<Meter>>,
    pub max_body: Option<u64>,
    pub timeouts: Timeouts,
    pub request_headers: Rules,
    pub response_headers: Rules,
}

/// The upstream timeouts of a route. Each limits a period without progress, never the duration of a
/// whole transfer.
#[derive(Clone, Copy)]
pub struct Timeouts {
    pub connect: Duration,
    pub read: Duration,
    pub write: Duration,
    /// Replaces the `read` timeout for a WebSocket or an event stream.
    pub idle: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            // Five seconds is enough to connect even if two SYN packets are lost. It also leaves
            // time to try a second address before the client gives up.
            connect: Duration::from_secs(5),
            // Most API gateways allow 60 seconds, so most APIs respond within that time.
            read: Duration::from_secs(60),
            write: Duration::from_secs(60),
            // It is normal for a stream to be quiet. This timeout only cleans up streams whose peer
            // has disappeared.
            idle: Duration::from_secs(3600),
        }
    }
}

impl Forward {
    /// Returns whether `backend`, if it is an object store, expects the bucket name in the host
    /// name or in the path.
    pub fn bucket(&self, backend: &Backend) -> Bucket {
        let configured = self.credential.signer().and_then(|signer| signer.addressing);
        addressing::bucket(&backend.endpoint.host_origin.host, configured)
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

    /// Whether this route has a better claim to a request than `other`, the route that was chosen
    /// for it. `reading` is one way in which an upstream may interpret that request.
    ///
    /// This route must match the reading, and its path must be at least as specific as the path of
    /// `other`. However, a route has no claim if it has the same specificity, rank and hosts as
    /// `other`. If this route needs a token, it is matched leniently, for example in any letter
    /// case, as some servers would match it.
    fn claims(&self, other: &Self, reading: &Reading) -> bool {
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
    /// The fixed prefix of each route's path, which is the part before its first `{name}`. Empty
    /// prefixes, such as that of a route at `/`, are omitted.
    pub paths: Arc<[Vec<u8>]>,
}

impl Routes {
    pub fn find(&self, query: &RouteQuery) -> Option<&Route> {
        self.table.find(query).map(|id| &self.all[id])
    }

    /// Returns a route that is more specific than the chosen route and that also matches `reading`.
    /// If such a route exists, the request is ambiguous.
    ///
    /// `host` is `None` for a request that came through a fetch route (`/fetch?url=…`), because the
    /// `Host` of such a request is unrelated to the chosen route. All hosts of the chosen route are
    /// then considered.
    pub fn rival(&self, reading: &Reading, host: Option<&[u8]>) -> Option<&Route> {
        let chosen = &self.all[reading.route];
        let is_rival = |id: usize| self.all[id].claims(chosen, reading);
        // The search offers the most specific routes first, so it can stop at the chosen route.
        let rival_at = |host| {
            let first = self.table.search(reading.segments(), Some(host), |id| {
                if id == chosen.id {
                    chosen.pattern.fits(reading.segments(), false)
                } else {
                    is_rival(id)
                }
            });
            first.filter(|id| *id != chosen.id)
        };
        let rival = match host {
            _ if self.all.len() == 1 => None,
            Some(host) => rival_at(host),
            None => {
                let is_narrower = |id: usize| {
                    let other = &self.all[id];
                    other.pattern.cmp_specificity(&chosen.pattern).is_gt()
                        && other.conditions.shares_host_with(&chosen.conditions)
                        && other.forward().is_some()
                        && other.conditions.allows_method(reading.method)
                        && other.pattern.fits(reading.segments(), other.needs_token())
                };
                let hosts = chosen.conditions.sample_hosts();
                let narrower = self.table.search(reading.segments(), None, is_narrower);
                narrower.or_else(|| hosts.iter().find_map(|host| rival_at(host.as_bytes())))
            }
        };
        rival.map(|id| &self.all[id])
    }

    pub fn forwarding(&self) -> impl Iterator<Item = (&Route, &Forward)> {
        self.all.iter().filter_map(|route| Some((route, route.forward()?)))
    }
}
