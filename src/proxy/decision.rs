//! What a request is for, decided from its header alone, with no I/O.

use http::{HeaderName, Method};
use pingora_http::RequestHeader;

use crate::access::own_secrets::OwnSecrets;
use crate::access::presented;
use crate::config::Config;
use crate::credential::aws::Signer;
use crate::downstream::screen::screen;
use crate::message::headers::HeaderLookup;
use crate::message::refusal::Refusal;
use crate::message::request::{content_length, host, is_about_server, sent_target};
use crate::message::target::{Target, below};
use crate::message::{path, query, target};
use crate::route::cors::Cors;
use crate::route::readings::{Denial, Readings};
use crate::route::sent::SentRequest;
use crate::route::table::{RouteQuery, host_name};
use crate::route::{Action, Forward, Route, cors, reach};
use crate::secret::{Digest, LastToken, SecretKind};
use crate::token::metadata;

/// Browsers send this when they fetch the script of a service worker.
static SERVICE_WORKER: HeaderName = HeaderName::from_static("service-worker");

pub enum Destination<'a> {
    Local(Local),
    /// Boxed, because a plan is moved several times.
    Upstream(Box<Plan<'a>>),
}

/// A request that Keyward answers itself.
pub enum Local {
    /// The token path, with the secret that follows it, if any.
    Token(Option<Vec<u8>>),
    /// One of OAuth's discovery documents.
    Metadata(serde_json::Value),
    /// A CORS preflight for this method, which the policy allows.
    Preflight(Method),
    /// `OPTIONS *`, which asks about the server and no resource.
    Server,
}

/// A request that may be forwarded, if the access check agrees.
pub struct Plan<'a> {
    pub route: &'a Route,
    pub forward: &'a Forward,
    pub readings: Readings,
    pub secrets: OwnSecrets,
    query_token: Option<String>,
    /// The target on `route`, where it is not the one sent: that which a fetch route maps its
    /// URL onto, or the one sent less a token in its query.
    rewritten: Option<Vec<u8>>,
}

/// What is known of a request's route even when it is refused.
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

/// `secrets` are those that the request holds.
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
        let asked_about = preflight
            .as_ref()
            .and_then(|method| config.routes.find(&RouteQuery { method, headers: None, ..query }));
        matched.route =
            asked_about.filter(|route| route.cors.is_some()).or_else(|| config.routes.find(&query));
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
    if is_about_server(head) {
        return Ok(Destination::Local(Local::Server));
    }

    if let (Some(method), Some(cors)) = (preflight, matched.cors) {
        cors.check_preflight(&method, &head.headers)?;
        return Ok(Destination::Local(Local::Preflight(method)));
    }
    // `Readings::of` checks a path that is forwarded. This checks all the others.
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

/// A service worker sees every request below the folder of its script.
fn check_worker_scope(config: &Config, route: &Route, head: &RequestHeader) -> Result<(), Refusal> {
    let scope = reach::folder(sent_target(head).path);
    let grants_host = config.public_url.origin.split_once("://").unwrap_or_default().1;
    let has_own_host = !route.conditions.hosts.is_empty()
        && !host_name(host(head)).eq_ignore_ascii_case(host_name(grants_host.as_bytes()));
    let sees_grants = !has_own_host && below(config.token_path.as_bytes(), scope).is_some();
    match sees_grants || route.forward().is_none() || config.routes.has_stranger_below(scope, route)
    {
        true => Err(Refusal::WORKER_SCOPE),
        false => Ok(()),
    }
}

fn parameter(target: Target, name: &Option<String>) -> Option<String> {
    query::values(target.query, name.as_deref()?).next()
}

/// `target` less the route's `token_query` and any parameter with a secret, if it has either.
fn without_tokens(route: &Route, target: Target, secrets: &OwnSecrets) -> Option<Vec<u8>> {
    let has_token = |query: &[u8]| {
        secrets.are_in(query)
            || parameter(Target { query: Some(query), ..target }, &route.token_query).is_some()
    };
    Some(match query::without(target.query.filter(|query| has_token(query))?, has_token) {
        Some(others) => [target.path, b"?", &others].concat(),
        None => target.path.into(),
    })
}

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
    if secrets.are_in(target.path) || secrets.are_in(head.method.as_str().as_bytes()) {
        return Err(Refusal::SECRET_IN_PATH.into());
    }
    let query_token = [&route.token_query, &forward.key_parameter]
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
    Ok(Box::new(Plan { route, forward, readings, secrets, query_token, rewritten }))
}

impl Plan<'_> {
    /// The token that the request shows.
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
            self.query_token.as_deref(),
            last,
        ) {
            Err(Refusal::NO_TOKEN) if is_presigned() => Err(Refusal::PRESIGNED),
            shown => shown,
        }
    }

    /// Refuses what the head alone shows that the route cannot take.
    pub fn check_head(&self, head: &RequestHeader) -> Result<(), Refusal> {
        self.check_body_size(content_length(head).unwrap_or(0))?;
        let signer = self.forward.credential.signer();
        signer.map_or(Ok(()), |signer| signer.check(&head.headers, self.target(head)))
    }

    /// Notes the rights that a signed request with this `body` hands out.
    pub fn read_rights(&mut self, signer: &Signer, head: &RequestHeader, body: &[u8]) {
        let target = self.rewritten.as_deref().map_or_else(|| sent_target(head), Target::new);
        self.readings.add_rights(signer, target, &head.headers, body);
    }

    pub fn check_body_size(&self, bytes: u64) -> Result<(), Refusal> {
        if self.forward.max_body.is_some_and(|most| bytes > most) {
            Err(Refusal::BODY_TOO_LARGE)
        } else {
            Ok(())
        }
    }
}
