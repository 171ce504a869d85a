//! Splits a request target into its path, segments and query, without normalising it.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// The path and query of a request, still percent-encoded as the client sent them.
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

/// Returns the segments of `path`, which must start with a slash or be empty. An empty path has no
/// segments.
pub fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    path.split(|byte| *byte == b'/').skip(1)
}

/// Percent-decodes `text` once.
pub fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    if text.contains(&b'%') { percent_decode(text).into() } else { text.into() }
}

/// Strips the prefix `base` from `text`, which is a path or a link. Returns `None` unless the
/// prefix ends at a segment boundary, so `/v1/a` is below `/v1` but `/v10` is not.
pub fn below<'a>(text: &'a [u8], base: &[u8]) -> Option<&'a [u8]> {
    text.strip_prefix(base).filter(|rest| matches!(rest.first(), None | Some(b'/' | b'?' | b'#')))
}
