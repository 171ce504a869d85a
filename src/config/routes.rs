//! Reads the `routes` section.

use http::HeaderName;

use super::reader::{Field, Section};
use super::{cors, credential, meter, upstream, values};
use crate::clock::parse_duration;
use crate::credential::auth::{Auth, secrets_in};
use crate::credential::aws::{MAX_HASHED_BODY, Signer};
use crate::guard::MIN_SECRET_LENGTH;
use crate::message::headers::CasedName;
use crate::message::target;
use crate::route::conditions::{Conditions, parse_host};
use crate::route::cookies::Cookies;
use crate::route::links::{FieldRule, Format};
use crate::route::pattern::Pattern;
use crate::route::rules::{HeaderTemplate, Rules};
use crate::route::{Action, Fetch, Forward, Route, Routes, Timeouts, pattern};
use crate::secret::Secret;

/// The keys that are allowed in any route, including a `fetch` route.
const MATCHING: &[&str] = &["path", "match", "cors", "token_query", "fetch"];
/// The keys that are allowed only in a route that forwards to an upstream.
const FORWARDING: &[&str] = &[
    "upstream",
    "credential",
    "access",
    "ca",
    "client_cert",
    "http",
    "host",
    "server_name",
    "egress_proxy",
    "health",
    "timeouts",
    "cookies",
    "token_form",
    "request_headers",
    "response_headers",
    "forwarded",
    "rewrite_links",
    "rewrite_json",
    "link_fields",
    "echo_guard",
    "rate",
    "max_body",
    "meter",
    "prices",
    "price_list",
    "max_output",
    "ask_usage",
    "on_hangup",
];

/// The top-level settings that routes depend on.
pub struct Inherited<'a> {
    pub token_path: &'a str,
    pub network: upstream::Network,
    pub max_body: Option<u64>,
    /// Whether the top-level `secret` is set, or can be generated.
    pub has_secret: bool,
}

pub fn read(field: &Field, inherited: &Inherited) -> Routes {
    let entries = field.entries();
    field.check(!entries.is_empty(), "add a route, with a path and an upstream");
    let known = [MATCHING, FORWARDING].concat();
    let mut routes = Routes::default();
    let mut sections = Vec::new();
    for (name, field) in &entries {
        field.check(pattern::is_name(name), "name the route with letters, digits, _ and -");
        let section = field.section(&known);
        let Some(route) = route(routes.all.len(), name, &section, inherited) else { continue };
        if let Err(other) = routes.table.insert(route.id, &route.pattern, &route.conditions) {
            let other = &routes.all[other].name;
            let remedy = "change the path or the match of one";
            field.fail::<()>(format!("this and routes.{other} can match equally well; {remedy}"));
        }
        routes.all.push(route);
        sections.push(section);
    }
    let paths = routes.all.iter().map(|route| route.pattern.fixed_prefix());
    routes.paths = paths.filter(|path| !path.is_empty()).map(Vec::from).collect();
    // Resolve `fetch` routes only if every route loaded. Otherwise a route that failed to load
    // would be reported a second time, as missing from `via`.
    if routes.all.len() == entries.len() {
        for (id, section) in
            sections.iter().enumerate().filter(|(_, section)| section.get("fetch").is_some())
        {
            routes.all[id].action = Action::Fetch(fetch(section, &routes));
        }
    }
    routes
}

fn route(id: usize, name: &str, section: &Section, inherited: &Inherited) -> Option<Route> {
    let matching = section.section("match", &["hosts", "methods", "headers", "ignore_case"]);
    let ignore_case = matching.parse("ignore_case", values::flag).unwrap_or(false);
    let pattern = section.require("path").and_then(|path| {
        let pattern = path.parse(Pattern::parse)?;
        let is_free =
            target::below(pattern.text.as_bytes(), inherited.token_path.as_bytes()).is_none();
        path.check(
            is_free,
            "Keyward keeps this path for tokens; choose another, or change token_path",
        );
        if pattern.text.contains("/:") {
            path.warn(
                "a segment that starts with a colon is plain text; a capture is written {name}",
            );
        }
        Some(Pattern { ignore_case, ..pattern })
    });
    let conditions = conditions(&matching);
    let cors = section.enabled("cors").map(cors::read);
    let token_query = section.enabled("token_query").and_then(Field::text).map(String::from);
    let action = match section.get("fetch") {
        // This is a placeholder. `read` replaces it once all the routes that `via` may name are
        // known.
        Some(_) => Action::Fetch(Fetch { param: String::new(), via: Vec::new() }),
        None => Action::Forward(
            forward(section, pattern.as_ref().unwrap_or(&Pattern::default()), inherited)?.into(),
        ),
    };
    Some(Route { id, name: name.into(), pattern: pattern?, conditions, cors, token_query, action })
}

fn conditions(matching: &Section) -> Conditions {
    let header = |(name, field): (&str, Field)| {
        let name = values::header_name(name).map_or_else(|why| field.fail(why), Some)?;
        Some((name, Some(field.text()?).filter(|value| *value != "*").map(String::from)))
    };
    let headers = matching.get("headers").map(Field::entries).unwrap_or_default();
    let mut methods = matching.list("methods", values::method);
    if methods.contains(&http::Method::GET) {
        methods.push(http::Method::HEAD);
    }
    Conditions {
        hosts: matching.list("hosts", parse_host),
        methods,
        headers: headers.into_iter().filter_map(header).collect(),
    }
}

fn forward(section: &Section, pattern: &Pattern, inherited: &Inherited) -> Option<Forward> {
    let timeouts = timeouts(section);
    let mut secret_headers = Vec::new();
    let request_headers = rules(section, "request_headers", pattern, &mut secret_headers);
    let (mut key_headers, secrets): (Vec<_>, Vec<_>) = secret_headers.into_iter().unzip();
    let secrets = secrets.concat();
    let is_guarded = section.parse("echo_guard", values::flag).unwrap_or(true);
    if is_guarded && secrets.iter().any(|secret| secret.expose().len() < MIN_SECRET_LENGTH) {
        section.get("request_headers").inspect(|field| field.warn(credential::TOO_SHORT));
    } else if is_guarded {
        section
            .get("request_headers")
            .inspect(|field| credential::warn_of_common_text(field, &secrets));
    }
    let response_headers = rules(section, "response_headers", pattern, &mut Vec::new());
    let has_secret = !secrets.is_empty()
        || ["credential", "client_cert"].iter().any(|key| section.get(key).is_some());
    let public = section
        .parse("access", values::one_of(&[("token", false), ("public", true)]))
        .unwrap_or(false);
    if let Some(access) = section.get("access").filter(|_| public && has_secret) {
        access.warn("anyone who can reach Keyward can use this route's credential");
    }
    let cookies = cookies(section, inherited).unwrap_or(if has_secret {
        Cookies::Drop
    } else {
        Cookies::Pass
    });
    let token_form = section.enabled("token_form").and_then(Field::text).map(String::from);
    let forwarded = section.parse("forwarded", values::flag);
    let body_links = body_links(section);
    let link_fields = section.list("link_fields", FieldRule::parse);
    let rate = section.parse("rate", str::parse);
    let max_body = section.parse("max_body", values::size(0..=u64::MAX));
    let settings = upstream::read(section, pattern, timeouts.connect, &inherited.network, secrets);
    let backend = settings.as_ref().and_then(|settings| settings.upstream.backends.first());
    let host = backend.map(|backend| backend.endpoint.host_origin.host.to_string());
    let meter = meter::read(section, &host.unwrap_or_default());
    // An error in the upstream returns only now, so that it does not hide errors in the other keys.
    let upstream::UpstreamSettings { upstream, credential, account, templates, health_target } =
        settings?;
    let hashes_body = credential.signer().is_some_and(Signer::hashes_body);
    let inherited_max = match hashes_body {
        true => Some(inherited.max_body.unwrap_or(u64::MAX).min(MAX_HASHED_BODY)),
        false => inherited.max_body,
    };
    let auth = credential.fixed();
    key_headers.extend(auth.and_then(Auth::header_name).cloned());
    Some(Forward {
        public,
        key_headers,
        key_parameter: auth.and_then(Auth::parameter_name),
        token_form,
        has_echo_guard: is_guarded,
        cookies,
        forwarded: forwarded.unwrap_or(true),
        cached_prefix: <_>::default(),
        body_links,
        link_fields,
        rate,
        meter,
        max_body: max_body.or(inherited_max),
        timeouts,
        request_headers,
        response_headers,
        upstream,
        credential,
        account,
        health_target,
        templates,
    })
}

fn cookies(route: &Section, inherited: &Inherited) -> Option<Cookies> {
    route.parse("cookies", |text| match &*text.to_ascii_lowercase() {
        "drop" => Ok(Cookies::Drop),
        "pass" => Ok(Cookies::Pass),
        "seal" if inherited.has_secret => Ok(Cookies::Seal(<_>::default())),
        "seal" => Err(
            "with a Redis store this needs the top-level key secret; give every node the same one",
        ),
        _ => Err("write drop, pass or seal"),
    })
}

/// Returns the body formats in which links are rewritten, from `rewrite_links` and `rewrite_json`.
fn body_links(route: &Section) -> Vec<Format> {
    let lists = route.list("rewrite_links", |text| {
        match (&*text.to_ascii_lowercase(), values::flag(text)) {
            (_, Ok(true)) => Ok(&[Format::Json, Format::Html, Format::Xml][..]),
            (_, Ok(false)) => Ok(&[][..]),
            ("json", _) => Ok(&[Format::Json][..]),
            ("html", _) => Ok(&[Format::Html][..]),
            ("xml", _) => Ok(&[Format::Xml][..]),
            ("webdav", _) => Ok(&[Format::WebDav][..]),
            _ => Err("write true, or one or more of json, html, xml and webdav"),
        }
    });
    let any_json = route.parse("rewrite_json", values::flag).unwrap_or(false);
    let mut formats: Vec<_> =
        any_json.then_some(Format::AnyJson).into_iter().chain(lists.concat()).collect();
    // `link_fields` turns JSON rewriting on, unless one of the other two keys says what to rewrite.
    if let Some(field) =
        route.get("link_fields").filter(|_| !formats.iter().any(|format| format.is_json()))
    {
        match route.get("rewrite_links") {
            Some(_) => {
                field.warn("this has no effect, because rewrite_links does not include json")
            }
            None => formats.push(Format::Json),
        }
    }
    formats
}

fn timeouts(route: &Section) -> Timeouts {
    let section = route.section("timeouts", &["connect", "read", "write", "idle"]);
    let default = Timeouts::default();
    let read = |key, default| section.parse(key, parse_duration).unwrap_or(default);
    Timeouts {
        connect: read("connect", default.connect),
        read: read("read", default.read),
        write: read("write", default.write),
        idle: read("idle", default.idle),
    }
}

/// Reads the header rules under `key`. A value that is written as a reference, such as `{env: …}`
/// or `{file: …}`, is a secret. It is added to `secrets` with the name of its header.
fn rules(
    route: &Section,
    key: &str,
    pattern: &Pattern,
    secrets: &mut Vec<(HeaderName, Vec<Secret>)>,
) -> Rules {
    let section = route.section(key, &["set", "add", "remove"]);
    let mut rule = |(name, field): (&str, Field)| {
        let name = CasedName::editable(name).map_or_else(|why| field.fail(why), Some)?;
        if !field.is_reference() {
            return Some((name, field.parse(|text| HeaderTemplate::parse(text, pattern))?));
        }
        let secret = field.secret()?;
        let parts = secrets_in(&name, &secret);
        // If no part of the value is recognised as secret, as with a short value, the whole value
        // is recorded. The route must still count as having a secret.
        let parts = if parts.is_empty() { vec![secret.clone()] } else { parts };
        secrets.push((name.key.clone(), parts));
        Some((name, HeaderTemplate::verbatim(secret)))
    };
    let mut read = |key| {
        section
            .get(key)
            .map(Field::entries)
            .unwrap_or_default()
            .into_iter()
            .filter_map(&mut rule)
            .collect()
    };
    let remove = section.list("remove", |name| CasedName::editable(name).map(|name| name.key));
    Rules { set: read("set"), add: read("add"), remove }
}

/// Reads a route's `fetch` section, and resolves the route names in `via`.
fn fetch(route: &Section, routes: &Routes) -> Fetch {
    for field in FORWARDING.iter().filter_map(|key| route.get(key)) {
        field
            .fail::<()>("a fetch route takes this from the route that it maps onto; move it there");
    }
    let section = route.section("fetch", &["param", "via"]);
    section.require("via");
    let via = section.list("via", |name| {
        let (route, forward) = routes
            .forwarding()
            .find(|(route, _)| route.name == name)
            .ok_or("name a route that has an upstream")?;
        let is_fixed = forward.templates.iter().all(|template| template.fixed_base().is_some());
        if is_fixed && !route.pattern.has_captures() {
            Ok(route.id)
        } else {
            Err("name a route without {name} captures")
        }
    });
    Fetch { param: section.get("param").and_then(Field::text).unwrap_or("url").into(), via }
}
