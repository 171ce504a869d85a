//! A grant's scope: the `--allow` rules that limit its methods and paths.
//!
//! Keyward cannot know how an upstream will interpret a request. It therefore allows a request only
//! if every reading (interpretation) of its path and of its method is in scope.

use std::borrow::Cow;

use http::Method;

use crate::credential::aws::rights;
use crate::message::path;
use crate::message::refusal::Refusal;
use crate::message::target::{decode, segments};
use crate::route::readings::{Denial, Readings, denial, stray};
use crate::text;

/// A path pattern in which `*` matches any text within one segment.
#[derive(Debug)]
struct Glob {
    /// For each segment, the percent-decoded literal pieces between its `*` wildcards.
    segments: Vec<Vec<Vec<u8>>>,
}

/// One `--allow` rule, such as `GET,POST /orders/**`.
#[derive(Debug)]
pub struct Rule {
    /// The allowed methods. An empty list allows every method.
    methods: Vec<Method>,
    /// The path patterns of the rule. The first is the path as written. The others are its other
    /// readings, which are the ways in which a server might interpret that path.
    globs: Vec<Glob>,
    /// Whether the rule ends in `/**`, and so also matches every path below its own.
    matches_subpaths: bool,
    /// The AWS access rights that this rule lets a request give to other people, such as `acl` in
    /// the rule `PUT /b/**?acl`.
    rights: Vec<String>,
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
        let (path, named) =
            path.split_once('?').map_or((path, None), |(path, named)| (path, Some(named)));
        let rights: Vec<_> =
            named.iter().flat_map(|named| named.split('&')).map(str::to_lowercase).collect();
        if !rights.iter().all(|name| rights::is_name(name)) {
            return Err(
                "write a plain path with no query. A ? may only be followed by an AWS right, such \
                 as acl or policy",
            );
        }
        if path.contains("/:") || path.contains(['#', '{', ';']) || path.contains("//") {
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
        let (path, matches_subpaths) = path
            .strip_suffix("/**")
            .map_or((path.trim_end_matches('/'), false), |path| (path, true));
        if path.contains("**") {
            return Err("use ** only as the whole last segment");
        }
        let stars = |path: &[u8]| memchr::memchr_iter(b'*', path).count();
        let mut readings = path::readings(path.as_bytes(), false).map_err(|_| PLAIN)?;
        // Drop the readings in which `%2A` was decoded to `*`. An encoded star is literal text, and
        // must not become a wildcard.
        readings.retain(|reading| stars(reading) <= stars(path.as_bytes()));
        Ok(Self {
            methods,
            globs: readings.iter().map(|path| Glob::new(path)).collect(),
            matches_subpaths,
            rights,
        })
    }

    /// Whether the rule allows `method` with `path`, which is one reading of a request's path.
    ///
    /// `as_sent` is true if `path` is exactly what the client sent. It must then match the rule's
    /// path as written. Any other reading may match any reading of the rule's path.
    fn allows(&self, method: &Method, path: &[Cow<[u8]>], as_sent: bool) -> bool {
        let globs = if as_sent { &self.globs[..1] } else { &self.globs };
        (self.methods.is_empty() || self.methods.contains(method))
            && globs.iter().any(|glob| glob.matches(path, self.matches_subpaths))
    }
}

impl Glob {
    fn new(path: &[u8]) -> Self {
        let pieces = |segment: &[u8]| {
            segment.split(|byte| *byte == b'*').map(|piece| decode(piece).into()).collect()
        };
        Self { segments: segments(path.strip_suffix(b"/").unwrap_or(path)).map(pieces).collect() }
    }

    fn matches(&self, path: &[Cow<[u8]>], matches_subpaths: bool) -> bool {
        (path.len() == self.segments.len() || matches_subpaths && path.len() > self.segments.len())
            && self
                .segments
                .iter()
                .zip(path)
                .all(|(pieces, segment)| segment_matches(pieces, segment))
    }
}

/// Whether a path segment matches a segment of a `Glob`. A wildcard never matches an empty segment.
fn segment_matches(pieces: &[Vec<u8>], segment: &[u8]) -> bool {
    (pieces.len() == 1 || !segment.is_empty()) && text::matches_pieces(pieces, segment)
}

/// A grant's rules. `None` means that the grant has no rules, which allows every request.
pub struct Scope(Option<Vec<Rule>>);

impl Scope {
    /// Parses a grant's stored rules. A rule that cannot be parsed allows nothing.
    pub fn new(rules: &[String]) -> Self {
        Self(
            (!rules.is_empty())
                .then(|| rules.iter().filter_map(|rule| Rule::parse(rule).ok()).collect()),
        )
    }

    /// Refuses a request unless every reading of it is in scope. A request that gives AWS rights to
    /// others also needs a matching rule that names each right.
    pub fn check(&self, readings: &Readings) -> Result<(), Denial> {
        if let (Some(_), Some(header)) = (&self.0, readings.out_of_route_headers.first()) {
            return Err(stray(header));
        }
        for resource in &readings.resources {
            if let Some(reading) =
                self.first_out_of_scope(readings.methods(resource), &resource.paths)
            {
                let second = resource.second.as_deref();
                let why = "is allowed by no rule of the grant";
                return Err(denial(Refusal::OUT_OF_SCOPE, reading, second, why));
            }
        }
        for right in &readings.rights {
            let target = &readings.resources[0];
            let names_right = |rule: &Rule| rule.rights.contains(right);
            if let Some(reading) =
                self.first_refused(readings.methods(target), &target.paths, names_right)
            {
                let why = format!("hands out a right, and no rule for it ends in ?{right}");
                return Err(denial(Refusal::HANDS_OUT_RIGHTS, reading, None, &why));
            }
        }
        Ok(())
    }

    /// Returns the first combination of a method and a path that no rule allows. `paths` are the
    /// readings of one path, starting with the path as it was sent.
    pub fn first_out_of_scope<'a>(
        &self,
        methods: &'a [Method],
        paths: &'a [Vec<u8>],
    ) -> Option<(&'a Method, &'a [u8])> {
        self.first_refused(methods, paths, |_| true)
    }

    /// Like `first_out_of_scope`, but considers only the rules for which `applies` returns true.
    fn first_refused<'a>(
        &self,
        methods: &'a [Method],
        paths: &'a [Vec<u8>],
        applies: impl Fn(&Rule) -> bool,
    ) -> Option<(&'a Method, &'a [u8])> {
        let rules = self.0.as_ref()?;
        // The rule that allowed the previous reading nearly always allows the next reading too, so
        // the search starts at that rule.
        let mut last = 0;
        for (index, path) in paths.iter().enumerate() {
            let split: Vec<_> =
                segments(path.strip_suffix(b"/").unwrap_or(path)).map(decode).collect();
            for method in methods {
                let allows = |at: &usize| {
                    applies(&rules[*at]) && rules[*at].allows(method, &split, index == 0)
                };
                match (last..rules.len()).chain(0..last).find(allows) {
                    Some(at) => last = at,
                    None => return Some((method, path)),
                }
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::message::path::tests::{hostile_path, resolve};
    use crate::message::target::Target;
    use crate::route::overrides;

    fn allows(rule: &str, request: &str) -> bool {
        let (method, target) = request.split_once(' ').unwrap();
        let target = Target::new(target.as_bytes());
        let methods: Vec<_> =
            method.parse().into_iter().chain(overrides::in_query(target.query)).collect();
        let paths = path::readings(target.path, false).unwrap();
        Scope::new(&[rule.into()]).first_out_of_scope(&methods, &paths).is_none()
    }

    #[test]
    fn rules_allow_matching_requests_and_refuse_others() {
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
            ("GET /f/*.txt", "GET /f/どう？.txt", "GET /f/a／b.txt"),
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
        fn a_star_matches_any_text(
            pieces in prop::collection::vec("[ab]{1,2}", 1..4),
            fill in "[abc]{0,3}",
        ) {
            let rule = format!("GET /{}", pieces.join("*"));
            let filled = format!("GET /{}", pieces.join(&fill));
            let longer = format!("GET /{}c", pieces.join(&fill));
            prop_assert!(allows(&rule, &filled));
            prop_assert!(!allows(&rule, &longer));
        }
    }
}
