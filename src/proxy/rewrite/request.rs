//! Builds the head of the upstream request from the head of the client's request.

use std::borrow::Cow;

use http::Version;
use http::header::{self, HeaderName, HeaderValue};
use pingora_http::RequestHeader;

use super::{EMPTY, Rewriter};
use crate::access::presented;
use crate::access::sources::is_relied_on;
use crate::app::hooks::{Headers, Message, Request};
use crate::guard;
use crate::guard::range::{self, RequestedRange};
use crate::message::draft::Draft;
use crate::message::headers::{Head, is_hop_by_hop, same_name};
use crate::message::refusal::Refusal;
use crate::message::request::{is_download, is_websocket};
use crate::message::target::Target;
use crate::message::{headers, path, request};
use crate::route::{forwarded, pattern};

impl Rewriter<'_> {
    /// Maps `target` to the upstream's target. `target` is the request's own, or a second path such
    /// as its `Destination` header. `secret_pair` is the credential's query parameter, if any.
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

    /// Starts the upstream request with its target, its `Host`, and the client's headers that may
    /// be forwarded.
    pub fn draft(&self, version: Version) -> Result<Draft, Refusal> {
        let sent = self.request.head;
        let target = self.upstream_target(self.request.target, self.auth.query_pair())?;
        let mut out = Draft::new(sent.method.clone(), target);
        out.version = version;
        // Headers that `Connection` names are removed, unless routing or a check relies on them.
        let mut nominated = headers::connection_options(&sent.headers);
        let conditions = &self.request.route.conditions.headers;
        nominated.retain(|name| {
            !is_relied_on(name) && !conditions.iter().any(|(matched, _)| matched == name)
        });
        out.copy_fields(sent, self.backend.endpoint.host_header.clone(), |name, value| {
            !(presented::is_key_field(name, value.as_bytes())
                || self.is_reserved_header(name)
                || nominated.contains(name))
        });
        Ok(out)
    }

    /// Whether only Keyward may send this header to the upstream.
    fn is_reserved_header(&self, name: &HeaderName) -> bool {
        let is_trusted = self.forward.forwarded && self.peer.trusted;
        is_hop_by_hop(name)
            || name == header::EXPECT
            || !is_trusted && forwarded::is_forwarding_header(name)
    }

    /// Completes the request that `draft` started. Returns the range that the client requested,
    /// because the range in `out` is widened for the echo guard.
    ///
    /// The credential is added last, so that no `Connection` header, header rule or hook can read
    /// it or remove it.
    pub fn request(&self, out: &mut Draft) -> Result<RequestedRange, Refusal> {
        let sent = self.request.head;
        self.readings.out_of_route_headers.iter().for_each(|name| out.unset(name));
        // Rewrite from last to first, so that no edit shifts the offsets of the paths still to be
        // rewritten in the same header.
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
            out.unset_where(|name| self.is_reserved_header(name));
        }
        self.restore_hop_headers(sent, out);

        if self.forward.forwarded {
            self.add_forwarded_headers(out);
        }
        if let Some(name) = &self.config.request_id {
            out.replace(name, self.request_id);
        }
        self.secrets.remove_from(out);
        self.forward.request_headers.apply(out, || self.variables());
        if let Some(hooks) = self.hooks {
            hooks.request_headers(&self.request, &mut Headers(Message::Request(out)));
        }
        let mut requested_range = RequestedRange::Whole;
        if let Some(scanner) = self.scanner {
            requested_range = range::widen(
                out,
                is_download(sent),
                scanner.max_match_length() as u64,
                self.widening,
            );
            guard::restrict_accept_headers(out, requested_range == RequestedRange::Whole);
        }
        if self.body_links().next().is_some() {
            out.set_text("Accept-Encoding", "identity");
        }
        self.auth.add_to(out);
        Ok(requested_range)
    }

    /// Restores the hop-by-hop headers that the upstream needs: a WebSocket upgrade, or `TE` on
    /// HTTP/2. Also joins an HTTP/2 client's cookies for an HTTP/1 upstream.
    fn restore_hop_headers(&self, sent: &RequestHeader, out: &mut Draft) {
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
            // HTTP/1 allows only one `Cookie` header (RFC 9113, section 8.2.3).
            let cookies: Vec<_> =
                sent.headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
            if cookies.len() > 1 {
                out.set("cookie", headers::value(cookies.join(&b"; "[..])));
            }
        }
    }

    /// Adds the `X-Forwarded-*` headers, which tell the upstream how the client reached Keyward.
    pub(super) fn add_forwarded_headers(&self, out: &mut Draft) {
        let (base, route_prefix) = (self.config.public_url.path.as_bytes(), self.prefix());
        let make = || headers::value([base, route_prefix].concat());
        let usual = self.forward.cached_prefix.get_or_init(make);
        let is_usual = usual.as_bytes().strip_prefix(base) == Some(route_prefix);
        let prefix = if is_usual { Cow::Borrowed(usual) } else { Cow::Owned(make()) };
        let host = request::host_value(self.request.head);
        // The client controls the host and the prefix, so either could contain a Keyward secret.
        let [host, prefix] = [&host, &prefix]
            .map(|value| if self.secrets.occur_in(value.as_bytes()) { &EMPTY } else { &**value });
        self.peer.describe(out, host, prefix);
    }

    /// Whether a later step may read or replace a header that Keyward adds. If not, those headers
    /// can be written straight to the output, which is cheaper than inserting them into the map.
    pub fn may_revisit_added_headers(&self) -> bool {
        let id = self.config.request_id.as_ref().map(|name| &name.key);
        let credential = self.auth.header_name();
        self.hooks.is_some()
            || !self.forward.request_headers.is_empty()
            || self.auth.signer.is_some()
            || [id, credential].into_iter().flatten().any(forwarded::is_forwarding_header)
            || id.zip(credential).is_some_and(|(id, credential)| same_name(id, credential.as_str()))
    }
}
