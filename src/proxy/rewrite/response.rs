//! Edits the head and the trailers of an upstream response before they are sent to the client.

use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use pingora_http::ResponseHeader;
use smallvec::SmallVec;

use super::{EMPTY, Rewriter};
use crate::access::presented;
use crate::app::hooks::{Headers, Message, Request};
use crate::credential::rejection;
use crate::message::draft::Draft;
use crate::message::headers::{Head, HeaderLookup, items};
use crate::message::target::below;
use crate::message::{headers, query, request};
use crate::route::caching::{CACHE_CONTROL, make_private};
use crate::route::cookies::Cookies;
use crate::route::links::{ForwardedOrigin, Links, Site, may_hold_link};
use crate::route::response_fields::{ResponseField, classify};
use crate::route::{Forward, forwarded, reach};
use crate::upstream::endpoint::Endpoint;

/// The facts about a response head that later steps need.
#[derive(Clone, Copy, Default)]
pub struct HeadNotes {
    /// Whether `Cache-Control: private` is to be added when the head is written.
    pub needs_private: bool,
    /// Whether the upstream sent a header with a digest of the body.
    pub has_digest: bool,
    /// Whether the head shows that the upstream refused the route's credential.
    pub refuses_credential: bool,
}

pub fn upgrades_to_websocket(response: &ResponseHeader) -> bool {
    let protocols: Vec<_> = items(&response.headers, &header::UPGRADE).collect();
    matches!(protocols[..], [only] if only.eq_ignore_ascii_case(b"websocket"))
}

/// Whether this kind of response header or trailer is removed before the client sees it.
fn is_dropped(forward: &Forward, field: ResponseField) -> bool {
    match field {
        ResponseField::Dropped => true,
        ResponseField::Cookie => matches!(forward.cookies, Cookies::Drop),
        ResponseField::SharedCachePolicy => !forward.public,
        ResponseField::CacheControl
        | ResponseField::Digest
        | ResponseField::LoginOutcome
        | ResponseField::Usual
        | ResponseField::Other => false,
    }
}

/// Removes the trailers that would also be removed if they were response headers.
pub fn trailers(forward: &Forward, trailers: &mut HeaderMap) {
    headers::remove_where(trailers, |name| {
        let field = classify(name);
        // A cookie in the trailers is not sealed.
        let is_bare_cookie =
            field == ResponseField::Cookie && !matches!(forward.cookies, Cookies::Pass);
        is_bare_cookie || is_dropped(forward, field) || forward.response_headers.removes(name)
    });
}

impl Rewriter<'_> {
    /// Returns the mapping from the upstream's URLs to Keyward's public URLs for this request.
    /// Returns `None` if an upstream template has no base path from which links can be mapped back.
    pub fn links(&self) -> Option<Links> {
        let Request { head, target, route, .. } = self.request;
        let backends =
            std::iter::once((self.backend, self.template)).chain(self.forward.backends());
        let bases = backends.flat_map(|(backend, template)| {
            let mut base = template.base(target.path, &self.auth.fields);
            // The echo guard runs first, so a link has the secret of the base already masked.
            if let Some(scanner) = self.scanner.filter(|_| template.has_secret()) {
                base = base.map(|base| scanner.mask(&base).unwrap_or(base));
            }
            let Endpoint { host_origin: named, origin, .. } = &backend.endpoint;
            let origins =
                std::iter::once(named).chain(Some(origin).filter(|origin| *origin != named));
            origins.map(move |origin| Some((origin.into(), base.clone()?)))
        });
        let bases: Vec<_> = bases.collect::<Option<_>>()?;
        let public = self.config.public(request::host(head), self.peer.tls);
        let mut public_path = public.url.path.clone();
        query::push_path(&mut public_path, self.prefix());
        let forwarded_origin =
            self.forward.forwarded.then(|| self.forwarded_origin(&bases[0].1)).flatten();
        let mut request_rest = String::new();
        query::push_path(&mut request_rest, self.rest());
        Some(Links {
            bases,
            public_origin: public.origin_of(route),
            public_path,
            request_rest,
            forwarded_origin,
        })
    }

    /// Returns the origin and the prefix that the upstream was sent in `X-Forwarded-*` headers, by
    /// building those headers again and parsing them. `base` is the upstream's base path.
    fn forwarded_origin(&self, base: &[u8]) -> Option<ForwardedOrigin> {
        let mut out = Draft::new(http::Method::GET, Vec::new());
        out.copy_fields(self.request.head, EMPTY.clone(), |name, _| {
            self.peer.trusted && forwarded::is_forwarding_header(name)
        });
        self.add_forwarded_headers(&mut out);
        let first_value = |name| items(out.map(), &HeaderName::from_static(name)).next();
        let tls = first_value("x-forwarded-proto")
            .is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"https"));
        let site = Site::parse(tls, first_value("x-forwarded-host")?)?;
        let port = first_value("x-forwarded-port")
            .and_then(|port| str::from_utf8(port).ok()?.parse().ok());
        let prefix = out.map().get("x-forwarded-prefix").map_or(&b""[..], HeaderValue::as_bytes);
        let upstream_path = [base, self.rest()].concat();
        Some(ForwardedOrigin {
            port: port.unwrap_or(site.port()),
            site,
            upstream_path_has_prefix: !prefix.is_empty() && below(&upstream_path, prefix).is_some(),
            prefix: prefix.into(),
            route_paths: self.config.routes.paths.clone(),
        })
    }

    /// Whether the head of `response` refuses the route's credential.
    ///
    /// On some routes the client may send its own `Authorization` header to the upstream. There, a
    /// 401 concerns the client if the client sent a login, or if the challenge asks for a login.
    fn refuses_credential(&self, response: &ResponseHeader) -> bool {
        const LOGINS: [&str; 6] = ["basic", "bearer", "digest", "dpop", "negotiate", "ntlm"];
        if response.status != StatusCode::UNAUTHORIZED || !self.auth.is_some() {
            return self.auth.is_some()
                && rejection::in_head(response.status.as_u16(), &response.headers);
        }
        let name = &header::AUTHORIZATION;
        let is_set_by_keyward = self.auth.header_name() == Some(name)
            || self.auth.signer.is_some()
            || self.auth.digest.is_some()
            || self.forward.key_headers.contains(name)
            || self.forward.request_headers.removes(name);
        let mut sent = self.request.head.headers.get_all(name).iter();
        let mut schemes = items(&response.headers, &header::WWW_AUTHENTICATE)
            .filter_map(|challenge| challenge.split(|byte| *byte == b' ').next());
        let is_login = |scheme: &[u8]| {
            LOGINS.iter().any(|login| scheme.eq_ignore_ascii_case(login.as_bytes()))
        };
        is_set_by_keyward
            || sent.all(|value| presented::is_key_field(name, value.as_bytes()))
                && !schemes.any(is_login)
    }

    /// Returns `cookie` with its `Path` set to the route's path, if its own path is outside the
    /// route and would send it to another upstream. Returns `None` if the cookie needs no change.
    fn confine_cookie(&self, cookie: &[u8]) -> Option<Vec<u8>> {
        let base = &self.config.public_url.path;
        let request_path = [base.as_bytes(), self.request.target.path].concat();
        let path = reach::cookie_path(cookie, &request_path);
        let mut route_path = base.clone();
        query::push_path(&mut route_path, self.prefix());
        let on_proxy = below(path, base.as_bytes());
        let reaches_other_upstream = below(path, route_path.as_bytes()).is_none()
            && on_proxy.is_none_or(|path| {
                self.config.routes.has_other_upstream_below(path, self.request.route)
            });
        // Browsers reject a `__Host-` cookie unless its path is `/`.
        (reaches_other_upstream && !cookie.starts_with(b"__Host-"))
            .then(|| [cookie, b"; Path=", route_path.replace(';', "%3B").as_bytes()].concat())
    }

    /// Edits the head of a final or interim response.
    pub fn response(&self, response: &mut ResponseHeader) -> HeadNotes {
        let nominated = headers::connection_options(&response.headers);
        let upgrades = response.status == StatusCode::SWITCHING_PROTOCOLS;
        let refuses_credential =
            response.status.is_client_error() && self.refuses_credential(response);
        let mut notes = HeadNotes { refuses_credential, ..HeadNotes::default() };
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
                "www-authenticate" if refuses_credential => true,
                _ => is_dropped(self.forward, field) || nominated.contains(name),
            };
            if is_unwanted {
                unwanted.push(name.clone());
                continue;
            }
            has_links |= may_hold_link(name, value.as_bytes());
            notes.has_digest |= field == ResponseField::Digest;
            has_cache_control |= field == ResponseField::CacheControl;
            if field == ResponseField::LoginOutcome {
                notes.refuses_credential = self.refuses_credential(response);
            }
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
        if has_links && !matches!(self.forward.cookies, Cookies::Drop) {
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
        // The operator's rules and hooks take precedence, and they may have changed
        // `Cache-Control`.
        if self.hooks.is_some() || !self.forward.response_headers.is_empty() {
            has_cache_control = response.headers.has(&CACHE_CONTROL.key);
        }
        notes.needs_private = is_private
            && !has_cache_control
            && !self.forward.response_headers.removes(&CACHE_CONTROL.key);
        notes
    }
}
