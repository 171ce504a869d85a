//! Keyward's own URLs, as clients know them.

use std::collections::BTreeMap;

use super::table::{host_name, is_host};
use super::{Route, Routes, pattern};

pub struct PublicUrl {
    /// Such as `https://proxy.example.com`.
    pub origin: String,
    /// Empty, or a path with no slash at its end.
    pub path: String,
    /// Whether `origin` stands in for a listener on every address, which has no name of its own.
    pub is_guess: bool,
}

/// By the name of each route.
pub type BaseUrls = BTreeMap<String, String>;

#[derive(Clone, Copy)]
pub struct Public<'a> {
    pub url: &'a PublicUrl,
    pub token_path: &'a str,
    pub routes: &'a Routes,
    /// The request's `Host`; empty where there is no request.
    pub host: &'a [u8],
    pub tls: bool,
}

impl Public<'_> {
    fn at(&self, authority: &str) -> String {
        let is_tls = self.tls || self.url.origin.starts_with("https");
        format!("{}://{authority}", if is_tls { "https" } else { "http" })
    }

    fn asked_for(&self) -> Option<&str> {
        str::from_utf8(self.host).ok().filter(|_| is_host(self.host))
    }

    fn origin(&self) -> String {
        let asked_for = self.asked_for().filter(|_| self.url.is_guess);
        asked_for.map_or_else(|| self.url.origin.clone(), |host| self.at(host))
    }

    /// For a route with hosts of its own: the one that was asked for, or else its first.
    pub fn origin_of(&self, route: &Route) -> String {
        let hosts = &route.conditions.hosts;
        let Some(first) = hosts.first() else { return self.origin() };
        let is_own = |authority: &&str| {
            let name = host_name(authority.as_bytes()).to_ascii_lowercase();
            let covers = |own: &[u8]| own == name || own.starts_with(b".") && name.ends_with(own);
            hosts.iter().any(|own| covers(own.as_bytes()))
        };
        let public = self.url.origin.split_once("://").map_or("", |(_, authority)| authority);
        if let Some(own) = self.asked_for().into_iter().chain([public]).find(is_own) {
            return self.at(own);
        }
        let port = &public[host_name(public.as_bytes()).len()..];
        self.at(&format!("{}{first}{port}", if first.starts_with('.') { "*" } else { "" }))
    }

    pub fn root(&self) -> String {
        self.origin() + &self.url.path
    }

    /// What every grant's URL starts with.
    pub fn token_url(&self) -> String {
        self.root() + self.token_path
    }

    /// Of those of the routes `names` that exist. A capture stays as `{name}`.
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
