//! Defines which requests a route matches: a path pattern such as `/users/{id}/{*rest}`, and
//! conditions on the host, method and headers.

use std::cmp::Ordering;

use http::{HeaderMap, HeaderName, Method};

use crate::message::headers::{CasedName, Head, same_name};
use crate::message::target::{decode, segments};
use crate::message::{headers, path};

#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    /// Fixed text. It is stored percent-decoded, and is compared with the decoded request segment.
    Literal(Vec<u8>),
    /// A `{name}`, which matches any non-empty segment.
    Capture(String),
}

/// A path pattern, which matches a prefix of whole segments. The part of a path that follows this
/// prefix is called the rest.
#[derive(Clone, Debug, Default)]
pub struct Pattern {
    pub text: String,
    pub segments: Vec<Segment>,
    /// The name of the rest, if the pattern ends in `{*name}`. A pattern matches longer paths
    /// whether or not it names the rest.
    pub rest: Option<String>,
    pub ignore_case: bool,
}

pub fn is_name(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        if !text.starts_with('/') {
            return Err("start the path with a slash, as in /extapi");
        }
        let is_forbidden =
            |char: char| "?#".contains(char) || char.is_whitespace() || char.is_control();
        if text.contains(is_forbidden) || !path::is_safe(text.as_bytes()) {
            return Err("write a plain path, with no query, space, backslash or dot segment");
        }
        let mut pattern = Self { text: text.into(), ..Self::default() };
        for word in text.strip_suffix('/').unwrap_or(text).split('/').skip(1) {
            if pattern.rest.is_some() {
                return Err("put {*rest} at the end of the path");
            }
            let Some(inner) = word.strip_prefix('{').and_then(|word| word.strip_suffix('}')) else {
                if word.is_empty() || word.contains(['{', '}', '*']) {
                    return Err("make each segment plain text, {name} or {*rest}; a path already \
                                matches everything below it");
                }
                pattern.segments.push(Segment::Literal(decode(word.as_bytes()).into()));
                continue;
            };
            let name = inner.trim_start_matches('*');
            if !is_name(name) || pattern.position(name).is_some() {
                return Err("give each {name} a different name of letters, digits, _ and -");
            }
            match name == inner {
                true => pattern.segments.push(Segment::Capture(name.into())),
                false => pattern.rest = Some(name.into()),
            }
        }
        Ok(pattern)
    }

    /// Returns the index of the segment that the capture `name` matches.
    pub fn position(&self, name: &str) -> Option<usize> {
        self.segments
            .iter()
            .position(|segment| matches!(segment, Segment::Capture(capture) if capture == name))
    }

    /// Returns the number of segments before the first capture.
    pub fn fixed_segments(&self) -> usize {
        self.segments.iter().take_while(|segment| matches!(segment, Segment::Literal(_))).count()
    }

    /// Returns the pattern's text up to the first capture, without a trailing slash.
    pub fn fixed_prefix(&self) -> &[u8] {
        split(self.text.as_bytes(), self.fixed_segments()).0
    }

    pub fn has_captures(&self) -> bool {
        self.fixed_segments() < self.segments.len()
    }

    pub fn matches(&self, path: &[u8]) -> bool {
        self.fits(segments(path), false)
    }

    /// Whether the path segments in `sent` start with this pattern. If `lenient` is true, literal
    /// segments are compared after `path::fold`, as a case-insensitive server would compare them.
    pub fn fits<'a>(&self, mut sent: impl Iterator<Item = &'a [u8]>, lenient: bool) -> bool {
        self.segments.iter().all(|segment| {
            sent.next().is_some_and(|sent| match segment {
                Segment::Literal(literal) if literal == sent => true,
                Segment::Literal(literal) if lenient => {
                    path::fold(literal.into()) == path::fold(decode(sent))
                }
                Segment::Literal(literal) if self.ignore_case => {
                    literal.eq_ignore_ascii_case(&decode(sent))
                }
                Segment::Literal(literal) => **literal == *decode(sent),
                Segment::Capture(_) => !sent.is_empty(),
            })
        })
    }

    /// Compares two patterns segment by segment, from left to right. The more specific pattern is
    /// greater. A literal is more specific than a capture, and a capture is more specific than the
    /// end of a shorter pattern.
    pub fn cmp_specificity(&self, other: &Self) -> Ordering {
        let is_literal = |segment: &Segment| matches!(segment, Segment::Literal(_));
        self.segments.iter().map(is_literal).cmp(other.segments.iter().map(is_literal))
    }

    /// Whether the two patterns are equally specific and some path matches both.
    pub fn ties_with(&self, other: &Self) -> bool {
        let fold = self.ignore_case || other.ignore_case;
        self.segments.len() == other.segments.len()
            && self.segments.iter().zip(&other.segments).all(|pair| match pair {
                (Segment::Literal(a), Segment::Literal(b)) => {
                    a == b || fold && a.eq_ignore_ascii_case(b)
                }
                (Segment::Capture(_), Segment::Capture(_)) => true,
                _ => false,
            })
    }
}

/// Splits `path` into its first `count` segments and the remainder.
pub fn split(path: &[u8], count: usize) -> (&[u8], &[u8]) {
    let mut slashes = 0;
    let end = path.iter().position(|byte| {
        slashes += usize::from(*byte == b'/');
        slashes > count
    });
    path.split_at(end.unwrap_or(path.len()))
}

/// What a route requires of a request's host, method and headers.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    /// The allowed host names, in lower case. The wildcard `*.example.com` is stored as
    /// `.example.com`. An empty list allows any host.
    pub hosts: Vec<String>,
    /// The allowed methods. An empty list allows any method.
    pub methods: Vec<Method>,
    /// The headers that a request must have, each with its required value if there is one.
    pub headers: Vec<(HeaderName, Option<String>)>,
}

impl Conditions {
    pub fn allows_method(&self, method: &Method) -> bool {
        self.methods.is_empty() || self.methods.contains(method)
    }

    /// Whether `sent` has all the required headers.
    ///
    /// If `lenient` is true, a header also matches under any name that a server may confuse with
    /// the required name. Its value then matches in any letter case, and as any item of a list.
    pub fn allows_headers(&self, sent: &HeaderMap, lenient: bool) -> bool {
        self.headers.iter().all(|(name, required)| {
            let required = required.as_deref().map(str::as_bytes);
            let has_item = |value: &[u8], required: &[u8]| {
                let items = value.split(|byte| b",;".contains(byte)).chain([value]);
                items.map(<[u8]>::trim_ascii).any(|item| item.eq_ignore_ascii_case(required))
            };
            match lenient {
                true => sent.iter().any(|(sent_name, value)| {
                    same_name(sent_name, name.as_str())
                        && required.is_none_or(|required| has_item(value.as_bytes(), required))
                }),
                false => sent
                    .get_all(name)
                    .iter()
                    .any(|value| required.is_none_or(|required| value.as_bytes() == required)),
            }
        })
    }

    /// Reduces each required header in `request` to the name and value that the route matched.
    /// Other values and similar names are removed, so that the upstream cannot act on them instead.
    pub fn pin_headers(&self, request: &mut impl Head) {
        for (name, required) in &self.headers {
            request.unset_where(|sent| sent != name && same_name(sent, name.as_str()));
            if let Some(required) = required
                && !request.map().get_all(name).iter().eq([required])
                && CasedName::editable(name.as_str()).is_ok()
            {
                request.set(name, headers::value(required.clone()));
            }
        }
    }

    /// Whether some host satisfies both sets of conditions.
    pub fn shares_host_with(&self, other: &Self) -> bool {
        let covers = |a: &String, b: &String| a == b || a.starts_with('.') && b.ends_with(a);
        self.hosts.is_empty()
            || other.hosts.is_empty()
            || self.hosts.iter().any(|a| other.hosts.iter().any(|b| covers(a, b) || covers(b, a)))
    }

    /// Returns an example host name for each entry in `hosts`. If any host is allowed, returns a
    /// single empty name.
    pub fn sample_hosts(&self) -> Vec<String> {
        let sample =
            |host: &String| if host.starts_with('.') { format!("_{host}") } else { host.clone() };
        if self.hosts.is_empty() {
            vec![String::new()]
        } else {
            self.hosts.iter().map(sample).collect()
        }
    }

    /// Returns the priority among routes that have the same path and host. The route with the
    /// greater rank is tried first.
    pub fn rank(&self) -> (bool, usize, usize) {
        let with_values = self.headers.iter().filter(|(_, value)| value.is_some()).count();
        (!self.methods.is_empty(), self.headers.len(), with_values)
    }

    /// Whether the two sets of conditions have the same rank and some request satisfies both. Hosts
    /// are not compared.
    pub fn ties_with(&self, other: &Self) -> bool {
        let excludes = |(name, value): &(HeaderName, Option<String>)| {
            other.headers.iter().any(|(other, required)| {
                name == other && value.is_some() && required.is_some() && value != required
            })
        };
        self.rank() == other.rank()
            && (self.methods.is_empty()
                || self.methods.iter().any(|method| other.methods.contains(method)))
            && !self.headers.iter().any(excludes)
    }
}

/// Parses a configured host name into the form that `Conditions::hosts` stores.
pub fn parse_host(text: &str) -> Result<String, &'static str> {
    let (dot, name) = text.strip_prefix("*.").map_or(("", text), |name| (".", name));
    match url::Host::parse(name.trim_end_matches('.')) {
        Ok(host) if !name.contains('*') && !name.starts_with('.') => Ok(format!("{dot}{host}")),
        _ => Err(
            "write a host name without scheme or port, such as api.example.com or *.example.com",
        ),
    }
}
