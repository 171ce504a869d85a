//! What a route matches: a path such as `/users/{id}/{*rest}`, and conditions beside it.

use http::{HeaderMap, HeaderName, Method};

use super::path;
use super::target::{decode, segments};

#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    /// Held decoded, and compared with the request's decoded segment.
    Literal(Vec<u8>),
    Capture(String),
}

/// A prefix of whole segments. What follows it is the rest, whether or not it has a name.
#[derive(Clone, Debug, Default)]
pub struct Pattern {
    pub text: String,
    pub segments: Vec<Segment>,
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
        let is_foreign =
            |char: char| "?#".contains(char) || char.is_whitespace() || char.is_control();
        if text.contains(is_foreign) || !path::is_safe(text.as_bytes()) {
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

    /// Which segment the capture `name` is.
    pub fn position(&self, name: &str) -> Option<usize> {
        self.segments
            .iter()
            .position(|segment| matches!(segment, Segment::Capture(own) if own == name))
    }

    /// How many segments come before the first capture.
    pub fn fixed_segments(&self) -> usize {
        self.segments.iter().take_while(|segment| matches!(segment, Segment::Literal(_))).count()
    }

    pub fn has_captures(&self) -> bool {
        self.fixed_segments() < self.segments.len()
    }

    /// The public path of a pattern without captures, with no slash at its end.
    pub fn prefix(&self) -> &[u8] {
        split(self.text.as_bytes(), self.segments.len()).0
    }

    pub fn matches(&self, path: &[u8]) -> bool {
        let mut sent = segments(path);
        self.segments.iter().all(|segment| {
            sent.next().is_some_and(|sent| match segment {
                Segment::Literal(own) if self.ignore_case => {
                    own.eq_ignore_ascii_case(&decode(sent))
                }
                Segment::Literal(own) => own == sent || **own == *decode(sent),
                Segment::Capture(_) => !sent.is_empty(),
            })
        })
    }

    /// Whether some path matches both and neither is more specific.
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

/// Cuts a path after `count` segments.
pub fn split(path: &[u8], count: usize) -> (&[u8], &[u8]) {
    path.split_at(segments(path).take(count).map(|segment| 1 + segment.len()).sum())
}

#[derive(Clone, Debug, Default)]
pub struct Conditions {
    /// Lower-case names; a wildcard is held from its dot on. None means any host.
    pub hosts: Vec<String>,
    /// None means any method.
    pub methods: Vec<Method>,
    /// Each must be present and, if a value is given, have it.
    pub headers: Vec<(HeaderName, Option<String>)>,
}

impl Conditions {
    pub fn allows_method(&self, method: &Method) -> bool {
        self.methods.is_empty() || self.methods.contains(method)
    }

    pub fn allows_headers(&self, sent: &HeaderMap) -> bool {
        self.headers.iter().all(|(name, wanted)| {
            sent.get_all(name)
                .iter()
                .any(|value| wanted.as_ref().is_none_or(|wanted| value == wanted))
        })
    }

    /// Orders routes with the same path and host: the greater is tried first.
    pub fn rank(&self) -> (bool, usize, usize) {
        let with_values = self.headers.iter().filter(|(_, value)| value.is_some()).count();
        (!self.methods.is_empty(), self.headers.len(), with_values)
    }

    /// Whether some request meets both and neither outranks the other, hosts apart.
    pub fn ties_with(&self, other: &Self) -> bool {
        let excludes = |(name, value): &(HeaderName, Option<String>)| {
            other.headers.iter().any(|(other, wanted)| {
                name == other && value.is_some() && wanted.is_some() && value != wanted
            })
        };
        self.rank() == other.rank()
            && (self.methods.is_empty()
                || self.methods.iter().any(|method| other.methods.contains(method)))
            && !self.headers.iter().any(excludes)
    }
}

pub fn parse_host(text: &str) -> Result<String, &'static str> {
    let (dot, name) = text.strip_prefix("*.").map_or(("", text), |name| (".", name));
    match url::Host::parse(name.trim_end_matches('.')) {
        Ok(host) if !name.contains('*') && !name.starts_with('.') => Ok(format!("{dot}{host}")),
        _ => Err(
            "write a host name without scheme or port, such as api.example.com or *.example.com",
        ),
    }
}
