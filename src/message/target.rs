//! A request's target as it was sent: its path, its segments and its query.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// A path and its query, as sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Target<'a> {
    pub path: &'a [u8],
    pub query: Option<&'a [u8]>,
}

impl<'a> Target<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        match memchr::memchr(b'?', bytes) {
            Some(at) => Self { path: &bytes[..at], query: Some(&bytes[at + 1..]) },
            None => Self { path: bytes, query: None },
        }
    }
}

/// The segments of a path that starts with a slash; none for an empty path.
pub fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    path.split(|byte| *byte == b'/').skip(1)
}

pub fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    if text.contains(&b'%') { percent_decode(text).into() } else { text.into() }
}

/// What follows `base` in a path or a link, if `base` ends there on a whole segment.
pub fn below<'a>(text: &'a [u8], base: &[u8]) -> Option<&'a [u8]> {
    text.strip_prefix(base).filter(|rest| matches!(rest.first(), None | Some(b'/' | b'?' | b'#')))
}
