//! Matches a request's path against a route's pattern, such as `/users/{id}/{*rest}`.

use std::cmp::Ordering;

use crate::message::path;
use crate::message::target::{decode, segments};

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
    /// The name for the part of the path that follows the pattern, if the pattern ends in
    /// `{*name}`. A pattern matches longer paths whether or not it has such a name.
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
    /// greater. Literal text is more specific than a `{name}` capture, and a capture is more
    /// specific than no segment at all. So `/a/b` is greater than `/a/{x}`, which is greater than
    /// `/a`.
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
