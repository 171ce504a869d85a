//! Reads the keys of a route that say where its requests go and how Keyward connects there.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;

use super::oauth::{PLAIN_HTTP, RouteContext};
use super::reader::{Field, Section};
use super::{credential, tls, values};
use crate::clock::parse_duration;
use crate::credential::Credential;
use crate::credential::account::Account;
use crate::credential::auth::Auth;
use crate::message::origin::{Origin, is_authority};
use crate::route::Timeouts;
use crate::route::pattern::Pattern;
use crate::route::template::Template;
use crate::secret::Secret;
use crate::upstream::egress::EgressProxy;
use crate::upstream::endpoint::{ConnectOptions, Endpoint, HttpVersion};
use crate::upstream::tls::Trusted;
use crate::upstream::{Backend, Upstream, health};

const NEEDS_PATH_CREDENTIAL: &str = "{credential} needs a credential of the kind path";

/// The top-level settings for outgoing connections. A route can override the egress proxy.
pub struct Network {
    resolvers: Vec<SocketAddr>,
    egress: Option<Arc<EgressProxy>>,
}

impl Network {
    /// Returns the connection options for a service that Keyward itself calls, such as the vault,
    /// an ACME CA or a trace collector.
    pub fn service_options(&self, ca: Option<Trusted>) -> ConnectOptions {
        ConnectOptions {
            ca,
            timeout: Timeouts::default().connect,
            resolvers: self.resolvers.clone(),
            egress: self.egress.clone(),
            ..<_>::default()
        }
    }
}

/// Returns the network settings without the egress proxy. They are for the operator's own servers:
/// the vault and the trace collector.
pub fn direct_network(top: &Section) -> Network {
    Network { resolvers: top.list("resolvers", values::resolver), egress: None }
}

/// Returns the network settings, including the top-level egress proxy.
pub fn network(top: &Section) -> Network {
    Network { egress: top.get("egress_proxy").and_then(egress_proxy), ..direct_network(top) }
}

fn egress_proxy(field: &Field) -> Option<Arc<EgressProxy>> {
    let url = Some(field).filter(|field| !field.is_off())?.secret()?;
    // If the command does not read secrets, a placeholder address is used. Such a command needs to
    // know only that there is a proxy.
    match if field.is_reference() && !field.reads_secrets() { "unread:1" } else { url.expose() } {
        text if values::flag(text) == Ok(false) => None,
        url => {
            EgressProxy::parse(url).map_or_else(|why| field.fail(why), |proxy| Some(proxy.into()))
        }
    }
}

/// Where a route's requests go, and with which credential.
pub struct UpstreamSettings {
    pub upstream: Upstream,
    pub credential: Credential,
    pub account: Arc<Account>,
    /// The URL template of each backend.
    pub templates: Vec<Template>,
    pub health_target: Option<Template>,
}

/// Reads a route's upstream and credential. `timeout` is the connect timeout. `other_secrets` are
/// the secrets in the route's `request_headers`.
pub fn read(
    route: &Section,
    pattern: &Pattern,
    timeout: Duration,
    network: &Network,
    mut other_secrets: Vec<Secret>,
) -> Option<UpstreamSettings> {
    let versions =
        [("auto", None), ("1.1", Some(HttpVersion::Http1)), ("2", Some(HttpVersion::Http2))];
    let connect = ConnectOptions {
        ca: route.get("ca").and_then(tls::roots),
        client_cert: route.get("client_cert").and_then(tls::identity).map(Arc::new),
        version: route.parse("http", values::one_of(&versions)).unwrap_or_default(),
        timeout,
        host: route.parse("host", host),
        server_name: route.parse("server_name", server_name),
        resolvers: network.resolvers.clone(),
        egress: route.get("egress_proxy").map_or_else(|| network.egress.clone(), egress_proxy),
    };
    let has_secret = route.get("credential").is_some() || !other_secrets.is_empty();
    let urls = route.require("upstream").map(Field::list).unwrap_or_default();
    let valid =
        urls.iter().filter_map(|url| Some((url, backend(url, pattern, &connect, has_secret)?)));
    let (urls, (backends, mut templates)): (Vec<_>, (Vec<_>, Vec<_>)) = valid.unzip();
    let (health, health_target) = health(route);

    // Without a tunnel, the proxy's login travels in each request, and so could be echoed.
    if backends.iter().any(|backend: &Backend| !backend.endpoint.origin.tls) {
        other_secrets.extend(connect.egress.iter().filter_map(|proxy| proxy.login().cloned()));
    }
    let guarded = route.parse("echo_guard", values::flag).unwrap_or(true).then_some(other_secrets);
    let context = RouteContext { templates: &mut templates, connect: &connect, guarded };
    let credential = credential::read(route.get("credential"), context)?;
    let is_in_path = credential.fixed().is_some_and(Auth::is_in_path);
    if let Some(health) =
        route.get("health").filter(|_| health_target.as_ref().is_some_and(Template::has_secret))
    {
        health.check(is_in_path, NEEDS_PATH_CREDENTIAL);
    }
    for (url, template) in urls.iter().zip(&templates) {
        url.check(is_in_path || !template.has_secret(), NEEDS_PATH_CREDENTIAL);
        url.check(
            !is_in_path || template.has_secret(),
            "write {credential} in this URL, where the secret belongs",
        );
        let has_fields = template.fields().next().is_some();
        url.check(
            !has_fields || matches!(credential, Credential::OAuth(_)),
            "{credential.…} needs an oauth2 or a jwt_bearer credential",
        );
    }
    let server = backends.first()?.endpoint.origin.to_string();
    // An OAuth token is different on each route, and refusing it locks no account.
    let login =
        credential.fixed().map_or(route.field.key.clone(), |auth| auth.fingerprint().to_string());
    let account = route.field.context.shared(&[&server, &login]);
    let upstream = Upstream::new(backends, health);
    Some(UpstreamSettings { upstream, credential, account, templates, health_target })
}

fn host(text: &str) -> Result<String, &'static str> {
    match Origin::parse(&format!("http://{text}")) {
        Ok((_, "")) if is_authority(text.as_bytes()) => Ok(text.into()),
        _ => Err("write a host and perhaps a port, such as api.example.com"),
    }
}

fn server_name(text: &str) -> Result<String, &'static str> {
    ServerName::try_from(text).map(|_| text.into()).map_err(|_| "write a host's name, with no port")
}

fn backend(
    field: &Field,
    pattern: &Pattern,
    connect: &ConnectOptions,
    has_secret: bool,
) -> Option<(Backend, Template)> {
    let mut url = field.clone();
    let mut weight = None;
    if field.is_map() {
        let section = field.section(&["url", "weight"]);
        weight = section.parse("weight", values::number(1..=1000));
        url = section.require("url")?.clone();
    }
    let (origin, template) = url.parse(|text| {
        let (origin, rest) = Origin::parse(text)?;
        Template::parse(rest, pattern).map(|template| (origin, template))
    })?;
    if has_secret && !origin.tls && !origin.is_loopback() {
        url.warn(PLAIN_HTTP);
    }
    let endpoint = Endpoint::new(origin, connect.clone());
    Some((
        Backend { endpoint, weight: weight.unwrap_or(1) as u16, health: Default::default() },
        template,
    ))
}

/// Reads the `health` section. Returns its policy, and the target of the probes if there are any.
fn health(route: &Section) -> (health::Policy, Option<Template>) {
    let section =
        route.section("health", &["path", "interval", "failures", "cooldown", "refusals"]);
    let default = health::Policy::default();
    let path = |text: &str| match text.starts_with('/') {
        true => Template::parse(text, &Pattern::default()),
        false => Err("write a path on the upstream's host, such as /v1/health"),
    };
    let count = |field: &Field| field.parse(values::number(1..=1000)).map(|count| count as u32);
    let policy = health::Policy {
        failures: section.get("failures").and_then(count).unwrap_or(default.failures),
        cooldown: section.parse("cooldown", parse_duration).unwrap_or(default.cooldown),
        interval: section.parse("interval", parse_duration).unwrap_or(default.interval),
        refusals: section.enabled("refusals").and_then(count),
    };
    (policy, section.parse("path", path))
}
