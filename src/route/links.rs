//! Pointing an upstream's links and cookies back at the route, so that clients stay on the proxy.

use crate::message::origin::Origin;
use crate::message::target::below;

/// How one request's route stands for its upstreams.
pub struct Links<'a> {
    /// Each upstream with its base path; first the one that answered.
    pub bases: Vec<(&'a Origin, Vec<u8>)>,
    /// Such as `https://proxy.example.com`.
    pub public_origin: Vec<u8>,
    /// Such as `/extapi`, with no slash at its end.
    pub public_path: Vec<u8>,
}

impl Links<'_> {
    /// The public form of `link`, if it is absolute or rooted, and below an upstream's base.
    pub fn url(&self, link: &[u8]) -> Option<Vec<u8>> {
        let (origin, base) = self.bases.first()?;
        if link.starts_with(b"//") {
            return self.url(&[if origin.tls { &b"https:"[..] } else { b"http:" }, link].concat());
        }
        if link.starts_with(b"/") {
            let path = self.path(below(link, base)?);
            // A path that starts with two slashes would be read as another host, tabs between or not.
            let second = path.iter().skip(1).find(|byte| !byte.is_ascii_control());
            let is_rooted = !matches!(second, Some(b'/' | b'\\'));
            return Some(if is_rooted { path } else { [&self.public_origin[..], &path].concat() });
        }
        let rest = self.bases.iter().find_map(|(origin, base)| below(origin.strip(link)?, base))?;
        Some([&self.public_origin[..], &self.path(rest)].concat())
    }

    fn path(&self, rest: &[u8]) -> Vec<u8> {
        let root =
            if self.public_path.is_empty() && !rest.starts_with(b"/") { &b"/"[..] } else { b"" };
        [root, &self.public_path, rest].concat()
    }

    /// Rewrites the `<…>` targets of a `Link` header (RFC 8288), and nothing inside quotes.
    pub fn link_header(&self, mut value: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        let mut quoted = false;
        while let [byte, rest @ ..] = value {
            out.push(*byte);
            let taken = match byte {
                b'\\' if quoted => rest.len().min(1),
                b'<' if !quoted => memchr::memchr(b'>', rest).unwrap_or(0),
                _ => 0,
            };
            quoted ^= *byte == b'"';
            let inner = &rest[..taken];
            out.extend(
                (*byte == b'<').then(|| self.url(inner)).flatten().as_deref().unwrap_or(inner),
            );
            value = &rest[taken..];
        }
        out
    }

    /// Scopes a `Set-Cookie` to the route: `Path` is mapped and `Domain` is dropped.
    pub fn cookie(&self, value: &[u8]) -> Vec<u8> {
        let mut attributes = value.split(|byte| *byte == b';');
        let mut out = attributes.next().unwrap_or_default().to_vec();
        // Browsers refuse a cookie with this prefix unless its path is the root.
        let keeps_path = value.trim_ascii_start().starts_with(b"__Host-");
        for attribute in attributes {
            let mut halves = attribute.splitn(2, |byte| *byte == b'=');
            let name = halves.next().unwrap_or_default();
            let text = halves.next().unwrap_or_default();
            if name.trim_ascii().eq_ignore_ascii_case(b"domain") {
                continue;
            }
            let is_path = name.trim_ascii().eq_ignore_ascii_case(b"path") && !keeps_path;
            out.push(b';');
            match is_path.then(|| self.cookie_path(text.trim_ascii())).flatten() {
                Some(path) => out.extend([name, b"=", &path].concat()),
                None => out.extend(attribute),
            }
        }
        out
    }

    fn cookie_path(&self, path: &[u8]) -> Option<Vec<u8>> {
        let (_, base) = self.bases.first()?;
        let covers_base = path.starts_with(b"/")
            && below(base, path.strip_suffix(b"/").unwrap_or(path)).is_some();
        let mapped = self.path(if covers_base { b"" } else { below(path, base)? });
        // The route's part of the path may be a client's text, which must not add an attribute.
        Some(mapped.split(|byte| *byte == b';').collect::<Vec<_>>().join(&b"%3B"[..]))
    }
}

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;

    use super::*;

    pub fn with_links<T>(base: &str, prefix: &str, test: impl FnOnce(&Links) -> T) -> T {
        let (origin, _) = Origin::parse("http://up").unwrap();
        let bases = vec![(&origin, base.into())];
        test(&Links { bases, public_origin: b"https://pub".into(), public_path: prefix.into() })
    }

    #[test]
    fn maps_only_what_is_below_the_base() {
        let mapped = |link: &str| with_links("/v1", "/x", |links| links.url(link.as_bytes()));
        for (link, public) in [
            ("HTTP://UP:80/v1?a#b", "https://pub/x?a#b"),
            ("//up/v1/a", "https://pub/x/a"),
            ("/v1", "/x"),
        ] {
            assert_eq!(mapped(link), Some(public.into()));
        }
        for foreign in [
            "/v10",
            "a/v1",
            "https://up/v1",
            "http://up.evil/v1",
            "//evil/v1",
            "http://up:81/v1",
            "",
        ] {
            assert_eq!(mapped(foreign), None, "{foreign}");
        }
    }

    #[test]
    fn cookies_for_the_whole_upstream_cover_the_route() {
        let cookie = |text: &str| with_links("/v1", "/x", |links| links.cookie(text.as_bytes()));
        assert_eq!(cookie("path=/v1; path=/; DOMAIN=up; Secure"), b"path=/v1; path=/x; Secure");
        assert_eq!(cookie("a=1; Path=/other"), b"a=1; Path=/other");
        assert_eq!(cookie("__Host-a=1; Path=/"), b"__Host-a=1; Path=/");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_rewritten_link_stays_on_the_proxy(
            link in "(http://up|//up|)(/v1|/|\\\\|evil|@|\\?|#){0,5}",
            prefix in "(/x)?",
        ) {
            if let Some(public) = with_links("/v1", &prefix, |links| links.url(link.as_bytes())) {
                let page = url::Url::parse("https://pub/x/page").unwrap();
                let followed = page.join(str::from_utf8(&public).unwrap()).unwrap();
                prop_assert_eq!(followed.origin(), page.origin());
            }
        }

        #[test]
        fn a_link_header_changes_only_its_targets(
            title in "(</v1/t>|,|;|\\\\\"|a){0,5}",
            query in "[a,;=]{0,5}",
        ) {
            let header =
                |base| format!("<{base}/a?{query}>; title=\"{title}\", <{base}/b>; rel=next");
            let rewritten =
                with_links("/v1", "/x", |links| links.link_header(header("/v1").as_bytes()));
            prop_assert_eq!(rewritten, header("/x").into_bytes());
        }
    }
}
