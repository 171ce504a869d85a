//! Builds the URLs at which clients reach Keyward.

use std::collections::BTreeMap;

use super::table::{host_name, is_host};
use super::{Route, Routes, pattern};

pub struct PublicUrl {
    /// The scheme and authority, such as `https://proxy.example.com`.
    pub origin: String,
    /// The path prefix, without a trailing slash. It may be empty.
    pub path: String,
    /// Whether `origin` is only a guess. This is the case if `public_url` is not configured and the
    /// listener is bound to all addresses, so that it has no single name.
    pub is_guess: bool,
}

/// The public base URL of each route, keyed by route name.
pub type BaseUrls = BTreeMap<String, String>;

/// Builds public URLs from the config and, if there is one, the current request.
#[derive(Clone, Copy)]
pub struct PublicUrls<'a> {
    pub url: &'a PublicUrl,
    pub token_path: &'a str,
    pub routes: &'a Routes,
    /// The request's `Host` header. It is empty if there is no request.
    pub host: &'a [u8],
    pub tls: bool,
}

impl PublicUrls<'_> {
    fn origin_for(&self, authority: &str) -> String {
        let is_tls = self.tls || self.url.origin.starts_with("https");
        format!("{}://{authority}", if is_tls { "https" } else { "http" })
    }

    /// Returns the request's `Host`, if it is well-formed enough to be used in a URL.
    fn requested_host(&self) -> Option<&str> {
        str::from_utf8(self.host).ok().filter(|_| is_host(self.host))
    }

    fn origin(&self) -> String {
        let requested_host = self.requested_host().filter(|_| self.url.is_guess);
        requested_host.map_or_else(|| self.url.origin.clone(), |host| self.origin_for(host))
    }

    /// Returns the origin at which clients reach `route`.
    ///
    /// A route may match only certain hosts. The origin then uses the request's host if the route
    /// matches it. The second choice is the host of `public_url`, if the route matches that. The
    /// last choice is the route's first configured host.
    pub fn origin_of(&self, route: &Route) -> String {
        let hosts = &route.conditions.hosts;
        let Some(first) = hosts.first() else { return self.origin() };
        let matches_route = |authority: &&str| {
            let name = host_name(authority.as_bytes()).to_ascii_lowercase();
            let covers =
                |host: &[u8]| host == name || host.starts_with(b".") && name.ends_with(host);
            hosts.iter().any(|host| covers(host.as_bytes()))
        };
        let public = self.url.origin.split_once("://").map_or("", |(_, authority)| authority);
        if let Some(authority) =
            self.requested_host().into_iter().chain([public]).find(matches_route)
        {
            return self.origin_for(authority);
        }
        let port = &public[host_name(public.as_bytes()).len()..];
        self.origin_for(&format!("{}{first}{port}", if first.starts_with('.') { "*" } else { "" }))
    }

    pub fn root(&self) -> String {
        self.origin() + &self.url.path
    }

    /// Returns the URL of the token path, which is the prefix of every grant's URL.
    pub fn token_url(&self) -> String {
        self.root() + self.token_path
    }

    /// Returns the base URL of each route in `names`, skipping names that no route has. A capture
    /// in a route's path appears as `{name}`.
    pub fn base_urls(&self, names: &[String]) -> BaseUrls {
        let base_url = |route: &Route| {
            let path =
                pattern::split(route.pattern.text.as_bytes(), route.pattern.segments.len()).0;
            let path = String::from_utf8_lossy(path);
            (route.name.clone(), format!("{}{}{path}", self.origin_of(route), self.url.path))
        };
        self.routes.all.iter().filter(|route| names.contains(&route.name)).map(base_url).collect()
    }
}
