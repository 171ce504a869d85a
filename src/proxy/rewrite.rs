//! Turning a client's request into the upstream's, and the upstream's response into the client's.
//!
//! `keyward explain` prints what `Rewriter::request` makes, so this does no I/O.

use std::borrow::Cow;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{StatusCode, Version};
use pingora_http::{RequestHeader, ResponseHeader};
use smallvec::SmallVec;

use crate::access::own_secrets::OwnSecrets;
use crate::access::presented;
use crate::access::sources::is_relied_on;
use crate::app::hooks::{Headers, Hooks, Message, Request};
use crate::config::Config;
use crate::credential::auth::Auth;
use crate::guard;
use crate::guard::range;
use crate::guard::range::{RequestedRange, Widening};
use crate::message::draft::Draft;
use crate::message::headers::{Head, HeaderLookup, is_hop_by_hop, items, same_name};
use crate::message::refusal::Refusal;
use crate::message::request::{is_download, is_websocket};
use crate::message::target::{Target, below};
use crate::message::{headers, path, query, request};
use crate::route::caching::{CACHE_CONTROL, make_private};
use crate::route::forwarded::Peer;
use crate::route::links::{Format, ForwardedOrigin, Links, Site, may_hold_link};
use crate::route::readings::Readings;
use crate::route::response_fields::{ResponseField, classify};
use crate::route::rules::Variables;
use crate::route::template::Template;
use crate::route::{Forward, forwarded, pattern, reach};
use crate::upstream::Backend;
use crate::upstream::endpoint::Endpoint;

static EMPTY: HeaderValue = HeaderValue::from_static("");

/// All that the rewriting of one attempt depends on.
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
    pub widening: Widening,
}

/// What the later steps need to know of a response's head.
#[derive(Clone, Copy, Default)]
pub struct HeadNotes {
    /// Whether `Cache-Control: private` is to be added when the head is written.
    pub needs_private: bool,
    pub has_digest: bool,
}

pub fn upgrades_to_websocket(response: &ResponseHeader) -> bool {
    let protocols: Vec<_> = items(&response.headers, &header::UPGRADE).collect();
    matches!(protocols[..], [only] if only.eq_ignore_ascii_case(b"websocket"))
}

/// Whether a field of a response, in its header or its trailers, is kept from the client.
fn is_dropped(forward: &Forward, field: ResponseField) -> bool {
    match field {
        ResponseField::Dropped => true,
        ResponseField::Cookie => !forward.pass_cookies,
        ResponseField::SharedCachePolicy => !forward.public,
        ResponseField::CacheControl
        | ResponseField::Digest
        | ResponseField::Usual
        | ResponseField::Other => false,
    }
}

/// Takes out of a response's trailers what would have been taken out of its header.
pub fn trailers(forward: &Forward, trailers: &mut HeaderMap) {
    headers::remove_where(trailers, |name| {
        is_dropped(forward, classify(name)) || forward.response_headers.removes(name)
    });
}

impl Rewriter<'_> {
    fn variables(&self) -> Variables<'_> {
        Variables {
            client: self.request.client().unwrap_or_default(),
            grant: self.request.grant().unwrap_or_default(),
            route: self.request.route(),
            request_id: self.request_id.as_bytes(),
            remote_ip: self.request.remote_ip,
            host: request::host(self.request.head),
            path: self.request.target.path,
        }
    }

    /// The part of the request's path that the route matched.
    fn prefix(&self) -> &[u8] {
        pattern::split(self.request.target.path, self.request.route.pattern.segments.len()).0
    }

    /// What `target`, the request's own or a second path, is at the upstream.
    fn upstream_target(
        &self,
        target: Target,
        secret_pair: Option<&[u8]>,
    ) -> Result<Vec<u8>, Refusal> {
        let template = self.template;
        let render = |target| template.render(target, &self.auth.fields, secret_pair);
        let request = Request { target, ..self.request };
        let Some(rest) = self.hooks.and_then(|hooks| hooks.upstream_path(&request)) else {
            return Ok(render(target));
        };
        let prefix = pattern::split(target.path, request.route.pattern.segments.len()).0;
        let path = [prefix, rest.as_bytes()].concat();
        let is_plain = (rest.is_empty() || rest.starts_with('/')) && !rest.contains(['?', '#']);
        match is_plain && path::is_safe(&path) && template.confines(&path) {
            true => Ok(render(Target { path: &path, ..target })),
            false => Err(Refusal::UNSAFE_TARGET),
        }
    }

    /// Starts the upstream's request: its target, its `Host`, and those of the client's headers
    /// that may pass.
    pub fn draft(&self, version: Version) -> Result<Draft, Refusal> {
        let sent = self.request.head;
        let target = self.upstream_target(self.request.target, self.auth.query_pair())?;
        let mut out = Draft::new(sent.method.clone(), target);
        out.version = version;
        let mut nominated = headers::nominated(&sent.headers);
        let conditions = &self.request.route.conditions.headers;
        nominated
            .retain(|name| !is_relied_on(name) && !conditions.iter().any(|(own, _)| own == name));
        out.copy_fields(sent, self.backend.endpoint.host_header.clone(), |name, value| {
            !(presented::is_key_field(name, value.as_bytes())
                || self.is_ours(name)
                || nominated.contains(name))
        });
        Ok(out)
    }

    /// Whether only Keyward may send this header to the upstream.
    fn is_ours(&self, name: &HeaderName) -> bool {
        let is_believed = self.forward.forwarded && self.peer.trusted;
        is_hop_by_hop(name)
            || name == header::EXPECT
            || !is_believed && forwarded::is_forwarding_header(name)
    }

    /// Completes `out`, which `draft` has started. The credential goes on last, so that neither
    /// a client's `Connection` header nor a rule nor a hook can see it or take it off.
    /// Returns the range that the client asked for, which the echo guard has widened.
    pub fn request(&self, out: &mut Draft) -> Result<RequestedRange, Refusal> {
        let sent = self.request.head;
        self.readings.strays.iter().for_each(|name| out.unset(name));
        // From last to first, so that each leaves the places of the others in its header as they are.
        for second in self.readings.second_paths().rev() {
            let target = self.upstream_target(second.target(), None)?;
            let value = second.value(self.forward, self.backend, &target);
            out.rewrite(&second.header, |old| match &second.place {
                Some(place) => {
                    Some([old.get(..place.start)?, &value, old.get(place.end..)?].concat())
                }
                None => Some(value.clone()),
            });
        }

        let conditions = &self.request.route.conditions;
        if !conditions.headers.is_empty() {
            conditions.pin_headers(out);
            out.unset_where(|name| self.is_ours(name));
        }
        self.carry_over_hop(sent, out);

        if self.forward.forwarded {
            self.describe_hop(out);
        }
        if let Some(name) = &self.config.request_id {
            out.replace(name, self.request_id);
        }
        self.secrets.remove_from(out);
        self.forward.request_headers.apply(out, || self.variables());
        if let Some(hooks) = self.hooks {
            hooks.request_headers(&self.request, &mut Headers(Message::Request(out)));
        }
        let mut asked = RequestedRange::Whole;
        if let Some(scanner) = &self.auth.scanner {
            asked = range::widen(out, is_download(sent), scanner.reach() as u64, self.widening);
            guard::narrow_offers(out, asked == RequestedRange::Whole);
        }
        if self.body_links().next().is_some() {
            out.set_text("Accept-Encoding", "identity");
        }
        self.auth.add_to(out);
        Ok(asked)
    }

    /// Restores what the upstream's HTTP version needs of the client's hop-by-hop headers and cookies.
    fn carry_over_hop(&self, sent: &RequestHeader, out: &mut Draft) {
        if sent.version != Version::HTTP_2 {
            if is_websocket(sent) {
                out.set_text("Connection", "Upgrade");
                out.set_text("Upgrade", "websocket");
            }
        } else if out.version == Version::HTTP_2 {
            if sent.headers.contains_key(header::TE) {
                out.set_text("te", "trailers");
            }
        } else {
            // RFC 9113, section 8.2.3.
            let cookies: Vec<_> =
                sent.headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
            if cookies.len() > 1 {
                out.set("cookie", headers::value(cookies.join(&b"; "[..])));
            }
        }
    }

    /// `None` if the template has no base that links could be mapped back from.
    pub fn links(&self) -> Option<Links> {
        let Request { head, target, route, .. } = self.request;
        let backends =
            std::iter::once((self.backend, self.template)).chain(self.forward.backends());
        let bases = backends.flat_map(|(backend, template)| {
            let base = template.base(target.path, &self.auth.fields);
            let Endpoint { named, origin, .. } = &backend.endpoint;
            let origins = std::iter::once(named).chain(Some(origin).filter(|own| *own != named));
            origins.map(move |origin| Some((origin.into(), base.clone()?)))
        });
        let bases: Vec<_> = bases.collect::<Option<_>>()?;
        let public = self.config.public(request::host(head), self.peer.tls);
        let mut public_path = public.url.path.clone();
        query::push_path(&mut public_path, self.prefix());
        let told = self.forward.forwarded.then(|| self.told(&bases[0].1)).flatten();
        Some(Links { bases, public_origin: public.origin_of(route), public_path, told })
    }

    fn describe_hop(&self, out: &mut Draft) {
        let (base, own) = (self.config.public_url.path.as_bytes(), self.prefix());
        let make = || headers::value([base, own].concat());
        let usual = self.forward.usual_prefix.get_or_init(make);
        let is_usual = usual.as_bytes().strip_prefix(base) == Some(own);
        let prefix = if is_usual { Cow::Borrowed(usual) } else { Cow::Owned(make()) };
        let host = request::host_value(self.request.head);
        // The client has chosen both.
        let [host, prefix] = [&host, &prefix]
            .map(|value| if self.secrets.are_in(value.as_bytes()) { &EMPTY } else { &**value });
        self.peer.describe(out, host, prefix);
    }

    /// Whether a field that Keyward adds may be read or replaced afterwards.
    pub fn revisits_own_fields(&self) -> bool {
        let id = self.config.request_id.as_ref().map(|name| &name.key);
        let credential = self.auth.header_name();
        self.hooks.is_some()
            || !self.forward.request_headers.is_empty()
            || self.auth.signer.is_some()
            || [id, credential].into_iter().flatten().any(forwarded::is_forwarding_header)
            || id.zip(credential).is_some_and(|(id, credential)| same_name(id, credential.as_str()))
    }

    /// Reads back what `describe_hop` told an upstream with this `base`.
    fn told(&self, base: &[u8]) -> Option<ForwardedOrigin> {
        let mut out = Draft::new(http::Method::GET, Vec::new());
        out.copy_fields(self.request.head, EMPTY.clone(), |name, _| {
            self.peer.trusted && forwarded::is_forwarding_header(name)
        });
        self.describe_hop(&mut out);
        let said = |name| items(out.map(), &HeaderName::from_static(name)).next();
        let tls =
            said("x-forwarded-proto").is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"https"));
        let site = Site::parse(tls, said("x-forwarded-host")?)?;
        let port =
            said("x-forwarded-port").and_then(|port| str::from_utf8(port).ok()?.parse().ok());
        let prefix = out.map().get("x-forwarded-prefix").map_or(&b""[..], HeaderValue::as_bytes);
        let own_path = [base, &self.request.target.path[self.prefix().len()..]].concat();
        Some(ForwardedOrigin {
            port: port.unwrap_or(site.port()),
            site,
            has_such_paths: !prefix.is_empty() && below(&own_path, prefix).is_some(),
            prefix: prefix.into(),
            route_paths: self.config.routes.paths.clone(),
        })
    }

    /// The kinds of body in which this request's response has its links rewritten.
    pub fn body_links(&self) -> impl Iterator<Item = Format> {
        let formats = self.forward.body_links.iter().copied();
        formats.filter(|format| format.may_answer(&self.request.head.method))
    }

    /// Whether `response` is a 401 to the route's credential. Where that leaves `Authorization` to
    /// the client, one that follows the client's login or asks for a login is the client's affair.
    pub fn refuses_credential(&self, response: &ResponseHeader) -> bool {
        const LOGINS: [&str; 6] = ["basic", "bearer", "digest", "dpop", "negotiate", "ntlm"];
        if response.status != StatusCode::UNAUTHORIZED || !self.auth.is_some() {
            return false;
        }
        let name = &header::AUTHORIZATION;
        let is_ours = self.auth.header_name() == Some(name)
            || self.auth.signer.is_some()
            || self.forward.key_headers.contains(name)
            || self.forward.request_headers.removes(name);
        let mut sent = self.request.head.headers.get_all(name).iter();
        let mut schemes = items(&response.headers, &header::WWW_AUTHENTICATE)
            .filter_map(|challenge| challenge.split(|byte| *byte == b' ').next());
        let is_login =
            |scheme: &[u8]| LOGINS.iter().any(|own| scheme.eq_ignore_ascii_case(own.as_bytes()));
        is_ours
            || sent.all(|value| presented::is_key_field(name, value.as_bytes()))
                && !schemes.any(is_login)
    }

    /// Gives `cookie` the route's path, if it lies outside that and would reach another upstream.
    fn confine_cookie(&self, cookie: &[u8]) -> Option<Vec<u8>> {
        let base = &self.config.public_url.path;
        let request_path = [base.as_bytes(), self.request.target.path].concat();
        let path = reach::cookie_path(cookie, &request_path);
        let mut own = base.clone();
        query::push_path(&mut own, self.prefix());
        let on_proxy = below(path, base.as_bytes());
        let is_stray = below(path, own.as_bytes()).is_none()
            && on_proxy
                .is_none_or(|path| self.config.routes.has_stranger_below(path, self.request.route));
        // Browsers refuse a cookie with this prefix unless its path is the root.
        (is_stray && !cookie.starts_with(b"__Host-"))
            .then(|| [cookie, b"; Path=", own.replace(';', "%3B").as_bytes()].concat())
    }

    /// Edits the header of a response, an interim one too.
    pub fn response(&self, response: &mut ResponseHeader) -> HeadNotes {
        let nominated = headers::nominated(&response.headers);
        let upgrades = response.status == StatusCode::SWITCHING_PROTOCOLS;
        let refuses_us = self.refuses_credential(response);
        let mut notes = HeadNotes::default();
        let (mut has_links, mut has_cache_control) = (false, false);
        let mut unwanted = SmallVec::<[HeaderName; 2]>::new();
        for (name, value) in &response.headers {
            let field = classify(name);
            if field == ResponseField::Usual && nominated.is_empty() {
                continue;
            }
            let is_unwanted = match name.as_str() {
                // Pingora sets `Connection` on a final response itself.
                "connection" => false,
                "upgrade" => !upgrades,
                // The challenge would make a browser ask the client for the operator's password.
                "www-authenticate" if refuses_us => true,
                _ => is_dropped(self.forward, field) || nominated.contains(name),
            };
            if is_unwanted {
                unwanted.push(name.clone());
                continue;
            }
            has_links |= may_hold_link(name, value.as_bytes());
            notes.has_digest |= field == ResponseField::Digest;
            has_cache_control |= field == ResponseField::CacheControl;
        }
        unwanted.iter().for_each(|name| response.unset(name));
        let is_private = !self.forward.public && !response.status.is_informational();
        if is_private
            && has_cache_control
            && let Some(line) = make_private(response.headers.lines(&CACHE_CONTROL.key))
        {
            response.set(CACHE_CONTROL.written(), headers::value(line));
        }
        if let Some(links) = has_links.then(|| self.links()).flatten() {
            links.rewrite_head(response);
        }
        if has_links && self.forward.pass_cookies {
            response.rewrite(&header::SET_COOKIE, |cookie| self.confine_cookie(cookie));
        }
        if response.status == StatusCode::UNAUTHORIZED {
            response.add("Proxy-Status", HeaderValue::from_static("keyward; received-status=401"));
        }
        if upgrades || !response.status.is_informational() {
            self.forward.response_headers.apply(response, || self.variables());
            if let Some(hooks) = self.hooks {
                hooks.reply_headers(
                    &self.request,
                    response.status,
                    &mut Headers(Message::Response(response)),
                );
            }
        }
        // The operator's rules have the last word.
        if self.hooks.is_some() || !self.forward.response_headers.is_empty() {
            has_cache_control = response.headers.has(&CACHE_CONTROL.key);
        }
        notes.needs_private = is_private
            && !has_cache_control
            && !self.forward.response_headers.removes(&CACHE_CONTROL.key);
        notes
    }
}
