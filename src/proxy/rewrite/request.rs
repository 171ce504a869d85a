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

    pub(super) fn describe_hop(&self, out: &mut Draft) {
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
}
