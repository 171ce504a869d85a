//! What a route matches: a path such as `/users/{id}/{*rest}`, and conditions beside it.

use std::cmp::Ordering;

use http::{HeaderMap, HeaderName, Method};

use crate::message::headers::{CasedName, Head, same_name};
use crate::message::target::{decode, segments};
use crate::message::{headers, path};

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

    /// The path as written before the first capture, with no slash at its end.
    pub fn fixed_prefix(&self) -> &[u8] {
        split(self.text.as_bytes(), self.fixed_segments()).0
    }

    pub fn has_captures(&self) -> bool {
        self.fixed_segments() < self.segments.len()
    }

    pub fn matches(&self, path: &[u8]) -> bool {
        self.fits(segments(path), false)
    }

    /// With `lenient`, segments are compared as `path::fold` leaves them.
    pub fn fits<'a>(&self, mut sent: impl Iterator<Item = &'a [u8]>, lenient: bool) -> bool {
        self.segments.iter().all(|segment| {
            sent.next().is_some_and(|sent| match segment {
                Segment::Literal(own) if own == sent => true,
                Segment::Literal(own) if lenient => {
                    path::fold(own.into()) == path::fold(decode(sent))
                }
                Segment::Literal(own) if self.ignore_case => {
                    own.eq_ignore_ascii_case(&decode(sent))
                }
                Segment::Literal(own) => **own == *decode(sent),
                Segment::Capture(_) => !sent.is_empty(),
            })
        })
    }

    /// From left to right, plain text beats a capture, which beats the end of a shorter path.
    pub fn cmp_specificity(&self, other: &Self) -> Ordering {
        let is_text = |segment: &Segment| matches!(segment, Segment::Literal(_));
        self.segments.iter().map(is_text).cmp(other.segments.iter().map(is_text))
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
    let mut slashes = 0;
    let end = path.iter().position(|byte| {
        slashes += usize::from(*byte == b'/');
        slashes > count
    });
    path.split_at(end.unwrap_or(path.len()))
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

    /// With `lenient`, a header counts under any name that a server may take for its own, and a
    /// value in any letter case and as any item of a list.
    pub fn allows_headers(&self, sent: &HeaderMap, lenient: bool) -> bool {
        self.headers.iter().all(|(name, wanted)| {
            let wanted = wanted.as_deref().map(str::as_bytes);
            let has_item = |value: &[u8], wanted: &[u8]| {
                let items = value.split(|byte| b",;".contains(byte)).chain([value]);
                items.map(<[u8]>::trim_ascii).any(|item| item.eq_ignore_ascii_case(wanted))
            };
            match lenient {
                true => sent.iter().any(|(own, value)| {
                    same_name(own, name.as_str())
                        && wanted.is_none_or(|wanted| has_item(value.as_bytes(), wanted))
                }),
                false => sent
                    .get_all(name)
                    .iter()
                    .any(|value| wanted.is_none_or(|wanted| value.as_bytes() == wanted)),
            }
        })
    }

    /// Leaves a request with just what was matched of these headers: no other value or spelling.
    pub fn pin_headers(&self, request: &mut impl Head) {
        for (name, wanted) in &self.headers {
            request.unset_where(|sent| sent != name && same_name(sent, name.as_str()));
            if let Some(wanted) = wanted
                && !request.map().get_all(name).iter().eq([wanted])
                && CasedName::editable(name.as_str()).is_ok()
            {
                request.set(name, headers::value(wanted.clone()));
            }
        }
    }

    /// Whether some host meets both.
    pub fn shares_host_with(&self, other: &Self) -> bool {
        let covers = |a: &String, b: &String| a == b || a.starts_with('.') && b.ends_with(a);
        self.hosts.is_empty()
            || other.hosts.is_empty()
            || self.hosts.iter().any(|a| other.hosts.iter().any(|b| covers(a, b) || covers(b, a)))
    }

    /// A host that meets each of `hosts`; if any does, the empty one.
    pub fn sample_hosts(&self) -> Vec<String> {
        let sample =
            |host: &String| if host.starts_with('.') { format!("_{host}") } else { host.clone() };
        if self.hosts.is_empty() {
            vec![String::new()]
        } else {
            self.hosts.iter().map(sample).collect()
        }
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
