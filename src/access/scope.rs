//! A grant's `--allow` rules.
//!
//! Keyward cannot know how an upstream reads a request, so it allows one only if every reading
//! is in scope: of its path, and of its method.

use std::borrow::Cow;

use http::{HeaderMap, Method};

use crate::route::headers::same_name;
use crate::route::target::{Target, decode, segments};
use crate::route::{path, query};

const METHOD_HEADERS: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

/// Some frameworks serve the path in these in place of the request's own.
const PATH_HEADERS: [&str; 3] = ["x-original-url", "x-rewrite-url", "x-original-uri"];

/// A path with stars in it.
#[derive(Debug)]
struct Glob {
    /// For each segment, the pieces between its stars.
    segments: Vec<Vec<Vec<u8>>>,
}

#[derive(Debug)]
pub struct Rule {
    /// Empty means any.
    methods: Vec<Method>,
    /// The rule's path as written, and then as servers may read it.
    globs: Vec<Glob>,
    /// Whether the rule ends in `**`.
    open: bool,
}

impl Rule {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const FORM: &str = "write methods, one space and a path, as in 'GET,POST /orders/**'";
        const PLAIN: &str =
            "write a plain path, with * for a segment and no query, ; or dot segment";
        let [methods, path] = text.split_whitespace().collect::<Vec<_>>()[..] else {
            return Err(FORM);
        };
        if !path.starts_with('/') || text.contains(char::is_control) {
            return Err(FORM);
        }
        if methods.split(',').any(|name| ["ANY", "ALL"].contains(&&*name.to_ascii_uppercase())) {
            return Err("write * for any method");
        }
        if path.contains("/:") || path.contains(['?', '#', '{', ';']) || path.contains("//") {
            return Err(PLAIN);
        }
        let method = |name: &str| {
            name.to_ascii_uppercase()
                .parse()
                .ok()
                .filter(|_| !name.contains(['*', '|']))
                .ok_or(FORM)
        };
        let mut methods = if methods == "*" {
            vec![]
        } else {
            methods.split(',').map(method).collect::<Result<_, _>>()?
        };
        if methods.contains(&Method::GET) {
            methods.push(Method::HEAD);
        }
        let (path, open) = path
            .strip_suffix("/**")
            .map_or((path.trim_end_matches('/'), false), |path| (path, true));
        if path.contains("**") {
            return Err("use ** only as the whole last segment");
        }
        let stars = |path: &[u8]| memchr::memchr_iter(b'*', path).count();
        let mut readings = path::readings(path.as_bytes(), false).map_err(|_| PLAIN)?;
        // An encoded star is text, and must not become a wildcard.
        readings.retain(|reading| stars(reading) <= stars(path.as_bytes()));
        Ok(Self { methods, globs: readings.iter().map(|path| Glob::new(path)).collect(), open })
    }

    /// A path as sent must match the rule as written. Its other readings may match the rule's.
    fn allows(&self, method: &[u8], path: &[Cow<[u8]>], as_sent: bool) -> bool {
        let globs = if as_sent { &self.globs[..1] } else { &self.globs };
        (self.methods.is_empty()
            || self.methods.iter().any(|own| own.as_str().as_bytes() == method))
            && globs.iter().any(|glob| glob.matches(path, self.open))
    }
}

impl Glob {
    fn new(path: &[u8]) -> Self {
        let pieces = |segment: &[u8]| {
            segment.split(|byte| *byte == b'*').map(|piece| decode(piece).into()).collect()
        };
        Self { segments: segments(path.strip_suffix(b"/").unwrap_or(path)).map(pieces).collect() }
    }

    fn matches(&self, path: &[Cow<[u8]>], open: bool) -> bool {
        (path.len() == self.segments.len() || open && path.len() > self.segments.len())
            && self.segments.iter().zip(path).all(|(pieces, segment)| glob(pieces, segment))
    }
}

fn glob(pieces: &[Vec<u8>], segment: &[u8]) -> bool {
    let [first, middle @ .., last] = pieces else {
        return pieces.first().is_some_and(|only| only == segment);
    };
    let inner = segment.strip_prefix(&first[..]).and_then(|rest| rest.strip_suffix(&last[..]));
    let find = |rest: &'_ [u8], piece: &Vec<u8>| {
        memchr::memmem::find(rest, piece).map(|at| at + piece.len())
    };
    !segment.is_empty()
        && inner.is_some_and(|inner| {
            middle.iter().try_fold(0, |at, piece| Some(at + find(&inner[at..], piece)?)).is_some()
        })
}

/// `None` allows everything.
pub struct Scope(Option<Vec<Rule>>);

impl Scope {
    /// A stored rule that cannot be read allows nothing.
    pub fn new(rules: &[String]) -> Self {
        Self(
            (!rules.is_empty())
                .then(|| rules.iter().filter_map(|rule| Rule::parse(rule).ok()).collect()),
        )
    }

    /// `sent` holds the path below the route.
    pub fn allows(&self, method: &Method, sent: Target, headers: &HeaderMap) -> bool {
        let Some(rules) = &self.0 else { return true };
        if headers.keys().any(|name| PATH_HEADERS.iter().any(|own| same_name(name, own))) {
            return false;
        }
        let Ok(readings) = path::readings(sent.path, false) else { return false };
        let mut methods: Vec<_> = overrides(sent.query, headers).collect();
        methods.push(method.as_str().into());
        methods.sort();
        methods.dedup();
        readings.iter().enumerate().all(|(index, reading)| {
            let path = reading.strip_suffix(b"/").unwrap_or(reading);
            let path: Vec<_> = segments(path).map(decode).collect();
            let allows = |method| rules.iter().any(|rule| rule.allows(method, &path, index == 0));
            methods.iter().all(|method| allows(method))
        })
    }
}

/// The methods that a request asks to be treated as.
pub fn overrides<'a>(
    query: Option<&'a [u8]>,
    headers: &'a HeaderMap,
) -> impl Iterator<Item = Vec<u8>> + 'a {
    let named =
        headers.iter().filter(|(name, _)| METHOD_HEADERS.iter().any(|own| same_name(name, own)));
    let in_query = query::loose_pairs(query.unwrap_or_default()).filter_map(|pair| {
        let (_, value) = form_urlencoded::parse(pair).next()?;
        let value = value.trim().as_bytes().to_ascii_uppercase();
        match &query::loose_name(pair)[..] {
            b"_method" | b"_httpmethod" | b"x-http-method-override" | b"$httpmethod" => Some(value),
            // xAPI's alternate syntax. Many APIs use the name for other things.
            b"method" => {
                matches!(&value[..], b"GET" | b"HEAD" | b"POST" | b"PUT" | b"PATCH" | b"DELETE")
                    .then_some(value)
            }
            _ => None,
        }
    });
    named.map(|(_, value)| value.as_bytes().trim_ascii().to_ascii_uppercase()).chain(in_query)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::route::path::tests::{hostile_path, resolve};
    use proptest::prelude::*;

    fn allows(rule: &str, request: &str) -> bool {
        let (method, target) = request.split_once(' ').unwrap();
        Scope::new(&[rule.into()]).allows(
            &method.parse().unwrap(),
            Target::new(target.as_bytes()),
            &HeaderMap::new(),
        )
    }

    #[test]
    fn rules_mean_what_they_say() {
        for (rule, allowed, refused) in [
            (
                "GET /orders/**",
                "GET /orders|HEAD /orders/1/x|GET /%6Frders/a%2Fb",
                "POST /orders|GET /ordersx|GET /Orders|GET /orders%2F1",
            ),
            (
                "get,post /o/*",
                "POST /o/1|GET /o/1/|GET /o/a%20b",
                "GET /o|GET /o/|GET /o/1/x|GET /o/1%2Fx|GET /o/1%252Fx|GET /o/;x|GET /o//",
            ),
            (
                "* /f/*.json",
                "PUT /f/a.json",
                "GET /f/a.xml;.json|GET /f/a.xml%3F.json|GET /f/a.xml%23.json",
            ),
            ("GET /u/*/name", "GET /u/7/name", "GET /u//name|GET /u/7%3F/name"),
            (
                "POST /",
                "POST |POST /|POST /?method=search",
                "POST /x|POST /?_method=delete|POST /?a;%5Fmethod=PUT|POST /?method=PUT",
            ),
            ("GET /café", "GET /caf%C3%A9", "GET /cafe"),
            ("GET /@acme%2flib", "GET /@acme%2Flib", "GET /@acme/lib|GET /@acme%2flib%2fx"),
            ("GET /Inc./%2A", "GET /Inc./*", "GET /Inc/*|GET /Inc./x"),
            ("not a rule", "", "GET /"),
        ] {
            allowed
                .split_terminator('|')
                .for_each(|request| assert!(allows(rule, request), "{rule}: {request}"));
            refused
                .split('|')
                .for_each(|request| assert!(!allows(rule, request), "{rule}: {request}"));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, ..crate::seeded() })]

        #[test]
        fn no_encoding_widens_a_rule(tail in hostile_path(), times in 0usize..3) {
            let path = format!("/a{tail}");
            if path::is_safe(path.as_bytes()) && allows("GET /a/*", &format!("GET {path}")) {
                let landed = resolve(&path, times);
                let served: Vec<_> = landed
                    .split('/')
                    .map(|s| s.split(';').next().unwrap())
                    .filter(|s| !s.is_empty())
                    .collect();
                prop_assert!(matches!(served[..], ["a", _]), "{}", landed);
            }
        }

        #[test]
        fn a_star_stands_for_any_text(
            pieces in prop::collection::vec("[ab]{1,2}", 1..4),
            fill in "[abc]{0,3}",
        ) {
            let rule = format!("GET /{}", pieces.join("*"));
            let (filled, longer) =
                (format!("GET /{}", pieces.join(&fill)), format!("GET /{}c", pieces.join(&fill)));
            prop_assert!(allows(&rule, &filled));
            prop_assert!(!allows(&rule, &longer));
        }
    }
}
