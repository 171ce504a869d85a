//! The parts of a response as it streams from the upstream to the client.

use std::ops::Deref;

use bytes::Bytes;
use http::HeaderMap;
use pingora_http::ResponseHeader;

pub enum Part<'a> {
    Head(Box<ResponseHeader>),
    /// A chunk of the body. The chunk may be empty, for example at the end of the body.
    Body(Chunk<'a>),
    Trailers(Box<HeaderMap>),
}

/// Some bytes of a body. They are borrowed from the read buffer, and are copied only if a filter
/// needs to keep or change them.
pub enum Chunk<'a> {
    Borrowed(&'a [u8]),
    Owned(Bytes),
}

impl Chunk<'_> {
    pub const EMPTY: Self = Self::Owned(Bytes::new());

    pub fn into_bytes(self) -> Bytes {
        match self {
            Self::Borrowed(bytes) => Bytes::copy_from_slice(bytes),
            Self::Owned(bytes) => bytes,
        }
    }

    pub fn truncate(&mut self, length: usize) {
        match self {
            Self::Borrowed(bytes) => *bytes = &bytes[..length],
            Self::Owned(bytes) => bytes.truncate(length),
        }
    }
}

impl Deref for Chunk<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Owned(bytes) => bytes,
        }
    }
}

impl From<Bytes> for Chunk<'_> {
    fn from(bytes: Bytes) -> Self {
        Self::Owned(bytes)
    }
}
