//! The hooks through which a program that embeds Keyward can change how requests are handled.

use std::borrow::Cow;
use std::net::IpAddr;

use async_trait::async_trait;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use pingora_http::{RequestHeader, ResponseHeader};

use crate::access::mirror::LiveGrant;
use crate::message::draft::Draft;
use crate::message::headers::{CasedName, Head};
use crate::message::refusal::Refusal;
use crate::message::target::Target;
use crate::route::{Route, pattern};

/// Changes what Keyward does with the requests that it forwards. Pass it to [`main_with`].
///
/// The methods run on the proxy's threads, so none may block. They cannot admit a request that
/// Keyward refuses, and they never see a route's `credential`.
///
/// [`main_with`]: crate::main_with
#[async_trait]
#[allow(unused_variables)]
pub trait Hooks: Send + Sync + 'static {
    /// Runs after the token and its scope have been checked, and before the call counts against any
    /// limit. Return an `Err` to refuse the request with that response.
    async fn admit(&self, request: &Request<'_>) -> Result<(), Refusal> {
        Ok(())
    }

    /// Returns a percent-encoded path to use below the upstream's base, in place of
    /// [`Request::rest`]. `None` keeps the client's path.
    ///
    /// The client gets a 400 if the path is not empty and does not start with a slash, or if it
    /// could leave the base. The hook also runs for any second path in the request, such as a
    /// `Destination` header.
    fn upstream_path(&self, request: &Request<'_>) -> Option<String> {
        None
    }

    /// Edits the headers of the upstream request. Runs for each attempt, after the route's own
    /// header rules.
    fn request_headers(&self, request: &Request<'_>, headers: &mut Headers<'_>) {}

    /// Edits the headers of the upstream's response. Runs after the echo guard and the route's own
    /// header rules.
    fn reply_headers(&self, request: &Request<'_>, status: StatusCode, headers: &mut Headers<'_>) {}
}

/// A client's request, as a hook sees it.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub(crate) head: &'a RequestHeader,
    pub(crate) target: Target<'a>,
    pub(crate) route: &'a Route,
    pub(crate) grant: Option<&'a LiveGrant>,
    pub(crate) remote_ip: IpAddr,
}

impl<'a> Request<'a> {
    /// The request's method.
    pub fn method(&self) -> &'a Method {
        &self.head.method
    }

    /// The part of the path below the route's path, as the client sent it. It is empty or starts
    /// with a slash.
    pub fn rest(&self) -> Cow<'a, str> {
        String::from_utf8_lossy(
            pattern::split(self.target.path, self.route.pattern.segments.len()).1,
        )
    }

    /// The query as the client sent it, with any token removed.
    pub fn query(&self) -> Option<Cow<'a, str>> {
        self.target.query.map(String::from_utf8_lossy)
    }

    /// The headers as the client sent them, its token included.
    pub fn headers(&self) -> &'a HeaderMap {
        &self.head.headers
    }

    /// The route's name in the config file.
    pub fn route(&self) -> &'a str {
        &self.route.name
    }

    /// The client's name; `None` on a public route.
    pub fn client(&self) -> Option<&'a str> {
        self.grant.map(|grant| grant.terms.client.as_str())
    }

    /// The id of the token's grant; `None` on a public route.
    pub fn grant(&self) -> Option<&'a str> {
        self.grant.map(|grant| &*grant.id)
    }

    /// The client's IP address. Behind `trusted_proxies`, it is the address that they forwarded.
    pub fn remote_ip(&self) -> IpAddr {
        self.remote_ip
    }
}

/// The editable headers of a request or a response. Edits to framing and routing headers, such as
/// `Content-Length` and `Host`, are ignored.
pub struct Headers<'a>(pub(crate) Message<'a>);

pub(crate) enum Message<'a> {
    Request(&'a mut Draft),
    Response(&'a mut ResponseHeader),
}

impl Headers<'_> {
    /// The current headers, including any edits so far.
    pub fn all(&self) -> &HeaderMap {
        match &self.0 {
            Message::Request(head) => head.map(),
            Message::Response(head) => &head.headers,
        }
    }

    /// Replaces every value of `name`.
    pub fn set(&mut self, name: HeaderName, value: HeaderValue) {
        match &mut self.0 {
            _ if CasedName::editable(name.as_str()).is_err() => {}
            Message::Request(head) => head.set(name, value),
            Message::Response(head) => head.set(name, value),
        }
    }

    /// Removes every value of `name`.
    pub fn remove(&mut self, name: HeaderName) {
        match &mut self.0 {
            _ if CasedName::editable(name.as_str()).is_err() => {}
            Message::Request(head) => head.unset(&name),
            Message::Response(head) => head.unset(&name),
        }
    }
}
