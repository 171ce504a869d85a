//! Rewrites the links and cookie paths in the headers of a response.

use http::header::{self, HeaderName};

use super::Links;
use crate::message::headers::Head;
use crate::message::target::below;

fn is_location(name: &HeaderName) -> bool {
    name.as_str().ends_with("location")
}

/// A fast check of whether a header may contain a link. It is false for most headers.
pub fn may_hold_link(name: &HeaderName, value: &[u8]) -> bool {
    // Headers such as `Access-Control-Allow-Origin` contain an origin, which must not get a path.
    let is_url = value.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"http"))
        && !name.as_str().ends_with("origin");
    is_url || is_location(name) || matches!(name.as_str(), "link" | "set-cookie" | "refresh")
}

impl Links {
    pub fn rewrite_head(&self, head: &mut impl Head) {
        let linking =
            head.map().iter().filter(|(name, value)| may_hold_link(name, value.as_bytes()));
        let mut names: Vec<_> = linking.map(|(name, _)| name.clone()).collect();
        names.dedup();
        for name in names {
            head.rewrite(&name, |value| match name {
                header::LINK => Some(self.link_header(value)),
                header::SET_COOKIE => Some(self.cookie(value)),
                header::REFRESH => self.refresh(value),
                _ if is_location(&name) => self.url(value),
                _ => self.absolute(value),
            });
        }
    }

    /// Rewrites the URL in a `Refresh` value such as `5; url=/next`.
    pub fn refresh(&self, value: &[u8]) -> Option<Vec<u8>> {
        let is_delay = |byte: &&u8| byte.is_ascii_digit() || b". ".contains(byte);
        let delay = value.iter().take_while(is_delay).count();
        let [b';' | b',', rest @ ..] = &value[delay..] else { return None };
        let mut link = rest.trim_ascii_start();
        if link.get(..3).is_some_and(|word| word.eq_ignore_ascii_case(b"url")) {
            link = link[3..].trim_ascii_start().strip_prefix(b"=")?.trim_ascii_start();
        }
        let (link, end) = match link {
            [quote @ (b'"' | b'\''), inner @ ..] => {
                inner.split_at(memchr::memchr(*quote, inner).unwrap_or(inner.len()))
            }
            _ => (link, &b""[..]),
        };
        let start = &value[..value.len() - link.len() - end.len()];
        (delay > 0).then_some([start, &self.url(link)?, end].concat())
    }

    /// Rewrites the `<…>` targets of a `Link` header (RFC 8288). Quoted strings are left unchanged.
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
                (*byte == b'<').then(|| self.page_url(inner)).flatten().as_deref().unwrap_or(inner),
            );
            value = &rest[taken..];
        }
        out
    }

    /// Like `url`, for a link that may lead to another page of the requested list.
    ///
    /// GitHub's paging links name the list by a numeric id, as in `/repositories/42/issues?page=2`.
    /// A grant for `/repos/acme/**` does not allow that path, so the request's own path is put
    /// back.
    fn page_url(&self, link: &[u8]) -> Option<Vec<u8>> {
        // Each entry has the path by id, the path by name, and the number of segments in a name.
        const ALIASES: [(&str, &str, usize); 3] = [
            ("/repositories/", "/repos/", 2),
            ("/organizations/", "/orgs/", 1),
            ("/user/", "/users/", 1),
        ];
        let public = self.url(link)?;
        let by_name = |(by_id, by_name, segments): (&str, &str, usize)| {
            let (path, query) = str::from_utf8(&public).ok()?.split_once('?')?;
            let list =
                self.request_rest.strip_prefix(by_name)?.splitn(segments + 1, '/').nth(segments)?;
            let path = path.strip_suffix(list)?.strip_suffix('/')?;
            let start =
                path.trim_end_matches(|char: char| char.is_ascii_digit()).strip_suffix(by_id)?;
            (start.trim_start_matches(&self.public_origin) == self.public_path)
                .then(|| format!("{start}{}?{query}", self.request_rest).into_bytes())
        };
        Some(ALIASES.into_iter().find_map(by_name).unwrap_or(public))
    }

    /// Restricts a `Set-Cookie` value to the route. `Path` is rewritten to the public path, and
    /// `Domain` is removed.
    pub fn cookie(&self, value: &[u8]) -> Vec<u8> {
        let mut attributes = value.split(|byte| *byte == b';');
        let mut out = attributes.next().unwrap_or_default().to_vec();
        // Browsers reject a cookie with the `__Host-` prefix unless its path is `/`.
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
        // The public path may contain text that was captured from the client's request. Escaping
        // `;` prevents that text from adding a cookie attribute.
        Some(mapped.split(|byte| *byte == b';').collect::<Vec<_>>().join(&b"%3B"[..]))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_the_url_of_a_refresh_changes() {
        let links = Links::sample("/v1", "/x");
        for form in ["0;url=@", "1.5 , URL = '@' ", "3; @"] {
            let rewritten = links.refresh(form.replace('@', "/v1").as_bytes());
            assert_eq!(rewritten, Some(form.replace('@', "/x").into()));
        }
        assert_eq!((links.refresh(b"5"), links.refresh(b";/v1")), (None, None));
    }

    #[test]
    fn a_page_of_the_requested_list_keeps_the_requests_path() {
        for (link, public) in [
            (
                "<http://up/v1/repositories/42/issues?page=2>",
                "<https://pub/x/repos/o/r/issues?page=2>",
            ),
            ("</v1/repositories/42/pulls?page=2>", "</x/repositories/42/pulls?page=2>"),
            ("</v1/a/repositories/42/issues?page=2>", "</x/a/repositories/42/issues?page=2>"),
        ] {
            assert_eq!(Links::sample("/v1", "/x").link_header(link.as_bytes()), public.as_bytes());
        }
    }

    #[test]
    fn cookies_for_the_whole_upstream_cover_the_route() {
        let cookie = |text: &str| Links::sample("/v1", "/x").cookie(text.as_bytes());
        assert_eq!(cookie("path=/v1; path=/; DOMAIN=up; Secure"), b"path=/v1; path=/x; Secure");
        assert_eq!(cookie("a=1; Path=/other"), b"a=1; Path=/other");
        assert_eq!(cookie("__Host-a=1; Path=/"), b"__Host-a=1; Path=/");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_link_header_changes_only_its_targets(
            title in "(</v1/t>|,|;|\\\\\"|a){0,5}",
            query in "[a,;=]{0,5}",
        ) {
            let header =
                |base| format!("<{base}/a?{query}>; title=\"{title}\", <{base}/b>; rel=next");
            let rewritten =
                Links::sample("/v1", "/x").link_header(header("/v1").as_bytes());
            prop_assert_eq!(rewritten, header("/x").into_bytes());
        }
    }
}
