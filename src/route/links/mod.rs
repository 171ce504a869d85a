//! Rewrites the links in an upstream's response to point at the route, so that clients keep using
//! Keyward when they follow them.
//!
//! A rewritten link always leads to the same route on Keyward, and never anywhere else.

mod body;
mod buffer;
mod fields;
mod headers;
mod json;
mod markup;
mod site;

use std::sync::Arc;

pub use self::body::{BodyLinks, Format};
pub use self::fields::{FieldRule, LinkFields};
pub use self::headers::may_hold_link;
pub use self::site::Site;
use crate::message::target::{below, decode, segments};

/// The mapping from upstream URLs to public URLs, for one request.
pub struct Links {
    /// The origin and base path of each backend. The backend that sent the response is first.
    pub bases: Vec<(Site, Vec<u8>)>,
    /// The origin at which clients reach the route, such as `https://proxy.example.com`.
    pub public_origin: String,
    /// The path at which clients reach the route, such as `/extapi`. It has no trailing slash.
    pub public_path: String,
    /// The part of the request's path that follows `public_path`.
    pub request_rest: String,
    /// What Keyward sent to the upstream in `X-Forwarded-*` headers, if it sent them.
    pub forwarded_origin: Option<ForwardedOrigin>,
}

/// The values that the upstream received in `X-Forwarded-*` headers. The upstream may use any
/// combination of them to build its links.
pub struct ForwardedOrigin {
    pub site: Site,
    pub port: u16,
    pub prefix: Vec<u8>,
    /// Whether the upstream's own path for this request also starts with `prefix`. If so, a link
    /// that starts with `prefix` does not show that the upstream added the prefix.
    pub upstream_path_has_prefix: bool,
    /// The path prefixes of all of Keyward's routes. An upstream may link to them deliberately.
    pub route_paths: Arc<[Vec<u8>]>,
}

/// Strips the path `base` from the start of `link`. Segments are compared after percent-decoding.
fn strip_base<'a>(link: &'a [u8], base: &[u8]) -> Option<&'a [u8]> {
    segments(base).try_fold(link, |rest, segment| {
        let rest = rest.strip_prefix(b"/")?;
        let end = rest.iter().position(|byte| b"/?#".contains(byte)).unwrap_or(rest.len());
        (decode(&rest[..end]) == decode(segment)).then(|| &rest[end..])
    })
}

impl Links {
    /// Returns the public form of `link`. Returns `None` unless the link is an absolute URL or
    /// starts with a slash, and points below the base path of a backend.
    pub fn url(&self, link: &[u8]) -> Option<Vec<u8>> {
        let (responder, base) = self.bases.first()?;
        if !link.starts_with(b"/") || link.starts_with(b"//") {
            let (site, path) = Site::split(link, responder.tls)?;
            let rest = self
                .rest_of_upstream_link(&site, path)
                .or_else(|| self.rest_of_proxy_link(&site, path))?;
            return Some([self.public_origin.as_bytes(), &self.path(rest)].concat());
        }
        let path = self.path(self.rest(link, base)?);
        // A browser interprets a path that starts with two slashes as naming another host, even if
        // there are tabs between them. Such a path is returned as an absolute URL.
        let second = path.iter().skip(1).find(|byte| !byte.is_ascii_control());
        let is_rooted = !matches!(second, Some(b'/' | b'\\'));
        Some(if is_rooted { path } else { [self.public_origin.as_bytes(), &path].concat() })
    }

    /// Like `url`, but for text that may not be a link at all. The text is rewritten only if it is
    /// a single absolute URL.
    pub fn absolute(&self, text: &[u8]) -> Option<Vec<u8>> {
        let is_url = !text.starts_with(b"/") && !text.iter().any(u8::is_ascii_whitespace);
        is_url.then(|| self.url(text)).flatten()
    }

    fn has_base(&self) -> bool {
        self.bases.first().is_some_and(|(_, base)| !base.is_empty())
    }

    /// Strips the `X-Forwarded-Prefix` from `path`, if the upstream has added it.
    fn strip_forwarded_prefix<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        let forwarded = self.forwarded_origin.as_ref().filter(|forwarded| {
            !forwarded.prefix.is_empty() && !forwarded.upstream_path_has_prefix
        });
        strip_base(path, &forwarded?.prefix)
    }

    /// Returns the part of `path` after `base`, whether or not the upstream put the
    /// `X-Forwarded-Prefix` in front of the base.
    fn rest<'a>(&self, path: &'a [u8], base: &[u8]) -> Option<&'a [u8]> {
        self.strip_forwarded_prefix(path)
            .and_then(|stripped| strip_base(stripped, base))
            .or_else(|| strip_base(path, base))
    }

    /// If a link with this `site` and `path` points at a backend, returns the part of `path` after
    /// the base. The link may combine the backend's host with the port from `X-Forwarded-Port`.
    fn rest_of_upstream_link<'a>(&self, site: &Site, path: &'a [u8]) -> Option<&'a [u8]> {
        let forwarded = self.forwarded_origin.as_ref();
        let mut named = self.bases.iter().filter(|(backend, _)| {
            site.is_spelling_of(backend, forwarded.is_some_and(|forwarded| forwarded.site.tls))
                || forwarded.is_some_and(|forwarded| {
                    site.host == backend.host
                        && backend.host != forwarded.site.host
                        && site.port() == forwarded.port
                })
        });
        named.find_map(|(_, base)| self.rest(path, base))
    }

    /// Handles a link that has Keyward's host, from `X-Forwarded-Host`, but the upstream's path.
    /// Returns the part of `path` after the base, or `None` if the link must stay unchanged.
    fn rest_of_proxy_link<'a>(&self, site: &Site, path: &'a [u8]) -> Option<&'a [u8]> {
        let forwarded = self.forwarded_origin.as_ref()?;
        let (responder, base) = self.bases.first()?;
        let is_forwarded_origin = site.is_spelling_of(&forwarded.site, true);
        let has_known_port =
            site.port.is_none_or(|port| port == forwarded.port || port == responder.port());
        if !(is_forwarded_origin || site.host == forwarded.site.host && has_known_port) {
            return None;
        }
        let is_public_path = self.strip_forwarded_prefix(path).is_some()
            || forwarded.route_paths.iter().any(|route_path| below(path, route_path).is_some());
        // An empty base matches every path, including a path that is already public. A link with a
        // public path is rewritten only if it has this route's prefix and the wrong origin.
        match base.is_empty() && is_public_path && !forwarded.upstream_path_has_prefix {
            true => self.strip_forwarded_prefix(path).filter(|_| !is_forwarded_origin),
            false => self.rest(path, base),
        }
    }

    /// Returns the public path for `rest`, which is the part of an upstream path after the base.
    fn path(&self, rest: &[u8]) -> Vec<u8> {
        let root =
            if self.public_path.is_empty() && !rest.starts_with(b"/") { &b"/"[..] } else { b"" };
        [root, self.public_path.as_bytes(), rest].concat()
    }

    /// Creates a mapping for tests, from `http://up` with the path `base` to `https://pub` with the
    /// path `prefix`.
    #[cfg(any(test, feature = "fuzz"))]
    pub fn sample(base: &str, prefix: &str) -> Self {
        let site = |host: &str| Site { tls: false, host: host.into(), port: None };
        let forwarded = ForwardedOrigin {
            site: site("proxy"),
            port: 8080,
            prefix: prefix.into(),
            upstream_path_has_prefix: false,
            route_paths: [b"/other".into()].into(),
        };
        Self {
            bases: vec![(site("up"), base.into())],
            public_origin: "https://pub".into(),
            public_path: prefix.into(),
            request_rest: "/repos/o/r/issues".into(),
            forwarded_origin: Some(forwarded),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn mapped(base: &str, link: &str) -> Option<String> {
        Links::sample(base, "/x").url(link.as_bytes()).map(|url| String::from_utf8(url).unwrap())
    }

    #[test]
    fn maps_every_spelling_of_what_is_below_the_base() {
        for start in [
            "HTTP://UP.:80/v1",
            "//up/%761",
            "http://up:8080/v1",
            "http://up/x/v1",
            "https://proxy/v1",
            "http://proxy:8080/x/v1",
        ] {
            let public = mapped("/v1", &format!("{start}/a%2F?b#c"));
            assert_eq!(public.as_deref(), Some("https://pub/x/a%2F?b#c"), "{start}");
        }
        for rooted in ["/v1", "/x/v1"] {
            assert_eq!(mapped("/v1", rooted).as_deref(), Some("/x"));
        }
        let foreign = "/v10 a/v1 https://up/v1 http://up.evil/v1 //evil/v1 http://up:81/v1 \
                       http://a@up/v1 http://proxy/x/a http://proxy:81/v1 ftp://up/v1 ";
        foreign.split(' ').for_each(|link| assert_eq!(mapped("/v1", link), None, "{link}"));
    }

    #[test]
    fn without_a_base_a_public_link_is_unchanged() {
        assert_eq!(mapped("", "http://proxy/a").as_deref(), Some("https://pub/x/a"));
        assert_eq!(mapped("", "/x/a").as_deref(), Some("/x/a"));
        assert_eq!(mapped("", "http://proxy/x/a"), None);
        assert_eq!(mapped("", "http://proxy/other/a"), None);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_rewritten_link_stays_on_the_proxy(
            link in "(http://up|//up|//proxy|)(/v1|/x|/|\\\\|evil|@|\\?|#){0,5}",
            base in "(/v1)?",
            prefix in "(/x)?",
        ) {
            if let Some(public) = Links::sample(&base, &prefix).url(link.as_bytes()) {
                let page = url::Url::parse("https://pub/x/page").unwrap();
                let followed = page.join(str::from_utf8(&public).unwrap()).unwrap();
                prop_assert_eq!(followed.origin(), page.origin());
            }
        }
    }
}
