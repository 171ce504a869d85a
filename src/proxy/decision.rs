//! Decides whether a request is forwarded, answered by Keyward or refused. The decision uses only
//! the request head, and does no I/O.

use http::{HeaderName, Method};
use pingora_http::RequestHeader;

use crate::access::own_secrets::OwnSecrets;
use crate::access::presented;
use crate::config::Config;
use crate::credential::aws::Signer;
use crate::downstream::screen::screen;
use crate::message::headers::HeaderLookup;
use crate::message::refusal::Refusal;
use crate::message::request::{content_length, host, is_options_asterisk, sent_target};
use crate::message::target::{Target, below};
use crate::message::{path, query, target};
use crate::route::cors::Cors;
use crate::route::readings::{Denial, Readings};
use crate::route::sent::SentRequest;
use crate::route::table::{RouteQuery, host_name};
use crate::route::{Action, Forward, Route, cors, reach};
use crate::secret::{Digest, LastToken, SecretKind};
use crate::token::metadata;

/// Browsers send this header when they fetch the script of a service worker.
static SERVICE_WORKER: HeaderName = HeaderName::from_static("service-worker");

pub enum Destination<'a> {
    Local(Local),
    /// A request to forward, with its `Plan`. The plan is boxed because it is moved several times.
    Upstream(Box<Plan<'a>>),
}

/// A request that Keyward answers itself.
pub enum Local {
    /// A request to the token path, with the secret that follows it in the URL, if any.
    Token(Option<Vec<u8>>),
    /// One of OAuth's discovery documents.
    Metadata(serde_json::Value),
    /// An allowed CORS preflight, with the method that it asks about.
    Preflight(Method),
    /// `OPTIONS *`, which asks about the server as a whole.
    Server,
}

/// A routed request, which is forwarded if it passes the access check.
pub struct Plan<'a> {
    pub route: &'a Route,
    pub forward: &'a Forward,
    pub readings: Readings,
    pub secrets: OwnSecrets,
    /// The token that the client sent in the query or in a form, if any.
    pub parameter_token: Option<String>,
    /// The target to use on `route`, if it differs from the target that the client sent. It differs
    /// if a token was removed from the query, or if the request came through a fetch route
    /// (`/fetch?url=…`), whose URL was mapped to a target on `route`.
    rewritten: Option<Vec<u8>>,
}

/// The route and the CORS policy that a request matched. A refusal needs these too.
#[derive(Default)]
pub struct Matched<'a> {
    pub route: Option<&'a Route>,
    pub cors: Option<&'a Cors>,
}

impl Plan<'_> {
    pub fn target<'a>(&'a self, head: &'a RequestHeader) -> Target<'a> {
        self.rewritten.as_deref().map_or_else(|| sent_target(head), Target::new)
    }
}

fn query(head: &RequestHeader) -> RouteQuery<'_> {
    RouteQuery {
        path: sent_target(head).path,
        host: host(head),
        method: &head.method,
        headers: Some(&head.headers),
    }
}

/// Routes a request and checks its head. `matched` is filled in even if the request is refused.
/// `secrets` are the Keyward secrets that were found in the request.
pub fn decide<'a>(
    config: &'a Config,
    head: &RequestHeader,
    tls: bool,
    secrets: OwnSecrets,
    matched: &mut Matched<'a>,
) -> Result<Destination<'a>, Denial> {
    let sent = sent_target(head);
    let preflight = cors::preflight_method(&head.method, &head.headers);
    let token_rest = below(sent.path, config.token_path.as_bytes());
    if token_rest.is_some() {
        matched.cors = config.token_cors.as_ref();
    } else {
        let query = query(head);
        let preflight_route = preflight
            .as_ref()
            .and_then(|method| config.routes.find(&RouteQuery { method, headers: None, ..query }));
        matched.route = preflight_route
            .filter(|route| route.cors.is_some())
            .or_else(|| config.routes.find(&query));
        matched.cors = matched.route.and_then(|route| route.cors.as_ref());
    }
    let may_be_document = matched.route.is_none()
        && matches!(*preflight.as_ref().unwrap_or(&head.method), Method::GET | Method::HEAD);
    let document = may_be_document
        .then(|| metadata::document(config.public(host(head), tls), sent.path))
        .flatten();
    if document.is_some() {
        matched.cors = config.token_cors.as_ref();
    }
    screen(head, &config.limits)?;
    if is_options_asterisk(head) {
        return Ok(Destination::Local(Local::Server));
    }

    if let (Some(method), Some(cors)) = (preflight, matched.cors) {
        cors.check_preflight(&method, &head.headers)?;
        return Ok(Destination::Local(Local::Preflight(method)));
    }
    // `Readings::of` checks the path of a forwarded request. All other paths are checked here.
    if matched.route.and_then(Route::forward).is_none() && !path::is_safe(sent.path) {
        return Err(Refusal::UNSAFE_TARGET.into());
    }
    if let Some(document) = document {
        return Ok(Destination::Local(Local::Metadata(document)));
    }
    if let Some(rest) = token_rest {
        let secret = rest.strip_suffix(b"/").unwrap_or(rest).get(1..);
        return Ok(Destination::Local(Local::Token(
            secret.map(|secret| target::decode(secret).into()),
        )));
    }
    let entry = matched.route.ok_or(Refusal::NO_ROUTE)?;
    let plan = plan(config, entry, head, sent, secrets)?;
    if head.headers.has(&SERVICE_WORKER) {
        check_worker_scope(config, entry, head)?;
    }
    matched.route = Some(plan.route);
    Ok(Destination::Upstream(plan))
}

/// Refuses the script of a browser's service worker that could intercept requests to the token path
/// or to another upstream. A service worker sees every request below the folder of its script.
fn check_worker_scope(config: &Config, route: &Route, head: &RequestHeader) -> Result<(), Refusal> {
    let scope = reach::folder(sent_target(head).path);
    let grants_host = config.public_url.origin.split_once("://").unwrap_or_default().1;
    let has_own_host = !route.conditions.hosts.is_empty()
        && !host_name(host(head)).eq_ignore_ascii_case(host_name(grants_host.as_bytes()));
    let sees_grants = !has_own_host && below(config.token_path.as_bytes(), scope).is_some();
    match sees_grants
        || route.forward().is_none()
        || config.routes.has_other_upstream_below(scope, route)
    {
        true => Err(Refusal::WORKER_SCOPE),
        false => Ok(()),
    }
}

fn parameter(target: Target, name: &Option<String>) -> Option<String> {
    query::values(target.query, name.as_deref()?).next()
}

/// Returns `target` without the route's `token_query` parameter and without any parameter that
/// contains a Keyward secret. Returns `None` if there is nothing to remove.
fn without_tokens(route: &Route, target: Target, secrets: &OwnSecrets) -> Option<Vec<u8>> {
    let has_token = |query: &[u8]| {
        secrets.occur_in(query)
            || parameter(Target { query: Some(query), ..target }, &route.token_query).is_some()
    };
    Some(match query::without(target.query.filter(|query| has_token(query))?, has_token) {
        Some(others) => [target.path, b"?", &others].concat(),
        None => target.path.into(),
    })
}

/// Builds the plan for a request that matched `entry`. If `entry` is a fetch route
/// (`/fetch?url=…`), the plan is for the route whose upstream serves that URL.
fn plan<'a>(
    config: &'a Config,
    entry: &'a Route,
    head: &RequestHeader,
    sent: Target,
    secrets: OwnSecrets,
) -> Result<Box<Plan<'a>>, Denial> {
    let (route, mut rewritten) = match &entry.action {
        Action::Forward(_) => (entry, None),
        Action::Fetch(fetch) => {
            let (route, target) = fetch.resolve(&config.routes, &head.method, sent.query)?;
            (route, Some(target))
        }
    };
    let target = rewritten.as_deref().map_or(sent, Target::new);
    let forward = route.forward().ok_or(Refusal::INTERNAL)?;
    if secrets.occur_in(target.path) || secrets.occur_in(head.method.as_str().as_bytes()) {
        return Err(Refusal::SECRET_IN_PATH.into());
    }
    let parameter_token = [&route.token_query, &forward.key_parameter]
        .into_iter()
        .find_map(|name| parameter(target, name))
        .or_else(|| parameter(sent, &entry.token_query));
    rewritten = without_tokens(route, target, &secrets).or(rewritten);
    let readings = Readings::of(&SentRequest {
        routes: &config.routes,
        route,
        forward,
        fetched: route.id != entry.id,
        method: &head.method,
        target: rewritten.as_deref().map_or(sent, Target::new),
        host: host(head),
        headers: &head.headers,
        public_url: (&config.public_url.origin, &config.public_url.path),
    })?;
    Ok(Box::new(Plan { route, forward, readings, secrets, parameter_token, rewritten }))
}

impl Plan<'_> {
    /// Returns the digest of the token that the request presents.
    pub fn token(&self, head: &RequestHeader, last: &LastToken) -> Result<Digest, Refusal> {
        let is_presigned = || {
            let query = sent_target(head).query;
            ["X-Amz-Credential", "AWSAccessKeyId"].into_iter().any(|name| {
                query::values(query, name)
                    .any(|key| SecretKind::Token.find(key.as_bytes()).is_some())
            })
        };
        match presented::find(
            &head.headers,
            &self.forward.key_headers,
            self.parameter_token.as_deref(),
            last,
        ) {
            Err(Refusal::NO_TOKEN) if is_presigned() => Err(Refusal::PRESIGNED),
            result => result,
        }
    }

    /// Refuses a request whose declared body is too large, or which the route cannot sign.
    pub fn check_head(&self, head: &RequestHeader) -> Result<(), Refusal> {
        self.check_body_size(content_length(head).unwrap_or(0))?;
        let signer = self.forward.credential.signer();
        signer.map_or(Ok(()), |signer| signer.check(&head.headers, self.target(head)))
    }

    /// Records in `readings` the AWS access rights, such as `acl`, that this request with this
    /// `body` would give to other people once Keyward has signed it.
    pub fn read_rights(&mut self, signer: &Signer, head: &RequestHeader, body: &[u8]) {
        let target = self.rewritten.as_deref().map_or_else(|| sent_target(head), Target::new);
        self.readings.add_rights(signer, target, &head.headers, body);
    }

    /// Returns the length of the longest body that may be buffered for a check.
    pub fn buffer_limit(&self, config: &Config) -> u64 {
        self.forward.max_body.unwrap_or(u64::MAX).min(config.limits.checked_body)
    }

    pub fn check_body_size(&self, bytes: u64) -> Result<(), Refusal> {
        if self.forward.max_body.is_some_and(|limit| bytes > limit) {
            Err(Refusal::BODY_TOO_LARGE)
        } else {
            Ok(())
        }
    }
}
