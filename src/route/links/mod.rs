//! Pointing an upstream's links back at the route, so that clients stay on the proxy.
//!
//! A link that is changed leads to this route on Keyward, and nowhere else.

mod body;
mod buffer;
mod headers;
mod json;
mod markup;
mod site;

use std::sync::Arc;

pub use self::body::{BodyLinks, Format};
pub use self::headers::may_hold_link;
pub use self::site::Site;
use crate::message::target::{below, decode, segments};

/// How one request's route stands for its upstreams.
pub struct Links {
    /// Each upstream with its base path; first the one that answered.
    pub bases: Vec<(Site, Vec<u8>)>,
    /// Such as `https://proxy.example.com`.
    pub public_origin: String,
    /// Such as `/extapi`, with no slash at its end.
    pub public_path: String,
    pub told: Option<ForwardedOrigin>,
}

/// What `X-Forwarded-*` told the upstream, from any part of which it may build its links.
pub struct ForwardedOrigin {
    pub site: Site,
    pub port: u16,
    pub prefix: Vec<u8>,
    /// Whether the upstream's own path for this request starts with `prefix` too.
    pub has_such_paths: bool,
    /// The paths of Keyward's routes, to which an upstream may link on purpose.
    pub route_paths: Arc<[Vec<u8>]>,
}

/// What follows `base` in `link`, however either is percent-encoded.
fn after<'a>(link: &'a [u8], base: &[u8]) -> Option<&'a [u8]> {
    segments(base).try_fold(link, |rest, own| {
        let rest = rest.strip_prefix(b"/")?;
        let end = rest.iter().position(|byte| b"/?#".contains(byte)).unwrap_or(rest.len());
        (decode(&rest[..end]) == decode(own)).then(|| &rest[end..])
    })
}

impl Links {
    /// The public form of `link`, if it is absolute or rooted, and below an upstream's base.
    pub fn url(&self, link: &[u8]) -> Option<Vec<u8>> {
        let (answered, base) = self.bases.first()?;
        if !link.starts_with(b"/") || link.starts_with(b"//") {
            let (site, path) = Site::split(link, answered.tls)?;
            let rest = self.on_upstream(&site, path).or_else(|| self.on_proxy(&site, path))?;
            return Some([self.public_origin.as_bytes(), &self.path(rest)].concat());
        }
        let path = self.path(self.rest(link, base)?);
        // A path that starts with two slashes would be read as another host, tabs between or not.
        let second = path.iter().skip(1).find(|byte| !byte.is_ascii_control());
        let is_rooted = !matches!(second, Some(b'/' | b'\\'));
        Some(if is_rooted { path } else { [self.public_origin.as_bytes(), &path].concat() })
    }

    /// The same for text that is a link only if it looks like one: a whole URL and nothing else.
    pub fn absolute(&self, text: &[u8]) -> Option<Vec<u8>> {
        let is_url = !text.starts_with(b"/") && !text.iter().any(u8::is_ascii_whitespace);
        is_url.then(|| self.url(text)).flatten()
    }

    fn has_base(&self) -> bool {
        self.bases.first().is_some_and(|(_, base)| !base.is_empty())
    }

    /// What follows the prefix that the upstream was told of, if it has put that before `path`.
    fn unprefixed<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        let told =
            self.told.as_ref().filter(|told| !told.prefix.is_empty() && !told.has_such_paths);
        after(path, &told?.prefix)
    }

    fn rest<'a>(&self, path: &'a [u8], base: &[u8]) -> Option<&'a [u8]> {
        self.unprefixed(path).and_then(|own| after(own, base)).or_else(|| after(path, base))
    }

    fn on_upstream<'a>(&self, site: &Site, path: &'a [u8]) -> Option<&'a [u8]> {
        let told = self.told.as_ref();
        let mut named = self.bases.iter().filter(|(own, _)| {
            site.is_spelling_of(own, told.is_some_and(|told| told.site.tls))
                || told.is_some_and(|told| {
                    site.host == own.host && own.host != told.site.host && site.port() == told.port
                })
        });
        named.find_map(|(_, base)| self.rest(path, base))
    }

    /// For a link with Keyward's name and the upstream's path.
    fn on_proxy<'a>(&self, site: &Site, path: &'a [u8]) -> Option<&'a [u8]> {
        let told = self.told.as_ref()?;
        let (answered, base) = self.bases.first()?;
        let is_as_told = site.is_spelling_of(&told.site, true);
        let has_other_port =
            site.port.is_none_or(|port| port == told.port || port == answered.port());
        if !(is_as_told || site.host == told.site.host && has_other_port) {
            return None;
        }
        let is_right = self.unprefixed(path).is_some()
            || told.route_paths.iter().any(|own| below(path, own).is_some());
        match base.is_empty() && is_right && !told.has_such_paths {
            true => self.unprefixed(path).filter(|_| !is_as_told),
            false => self.rest(path, base),
        }
    }

    fn path(&self, rest: &[u8]) -> Vec<u8> {
        let root =
            if self.public_path.is_empty() && !rest.starts_with(b"/") { &b"/"[..] } else { b"" };
        [root, self.public_path.as_bytes(), rest].concat()
    }

    /// `https://pub` and `prefix` in front of `http://up` and `base`, for tests.
    #[cfg(any(test, feature = "fuzz"))]
    pub fn sample(base: &str, prefix: &str) -> Self {
        let site = |host: &str| Site { tls: false, host: host.into(), port: None };
        let told = ForwardedOrigin {
            site: site("proxy"),
            port: 8080,
            prefix: prefix.into(),
            has_such_paths: false,
            route_paths: [b"/other".into()].into(),
        };
        Self {
            bases: vec![(site("up"), base.into())],
            public_origin: "https://pub".into(),
            public_path: prefix.into(),
            told: Some(told),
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
    fn without_a_base_a_link_that_is_right_stays_so() {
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
