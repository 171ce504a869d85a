//! The echo guard stops an upstream that reflects requests from revealing the credential.
//!
//! A response without the credential passes unchanged, byte for byte. A match is overwritten with
//! the same number of `*`. If a match cannot be masked, or the body cannot be searched, the
//! response is withheld.

mod anchors;
mod charset;
mod decoder;
mod form;
mod inflate;
mod mask;
mod messages;
pub mod parts;
pub mod range;
mod readable;
mod scanner;
mod sieve;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use pingora_http::ResponseHeader;

pub use self::decoder::Decoder;
use self::inflate::Inspector;
use self::mask::Masker;
use self::messages::{Framing, MessageGuard};
pub use self::readable::{Coding, restrict_accept_headers};
pub use self::scanner::Scanner;
use crate::message::body_memory::BodyMemory;
use crate::message::headers;
use crate::message::headers::Head;

/// The minimum length, in bytes, of a secret that the echo guard searches for on its own. A shorter
/// secret would occur by chance in ordinary text, and masking would damage that text.
pub const MIN_SECRET_LENGTH: usize = 8;

/// The first bytes of a zstd frame. A body that starts with them really is compressed, so the echo
/// guard never falls back to searching it as plain bytes, even if decoding fails.
const ZSTD_MAGIC: &[u8] = b"\x28\xb5\x2f\xfd";

/// The reason why the echo guard withholds a response from the client.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Withheld {
    #[error("its compressed body holds the credential")]
    Match,
    #[error("its body is in an encoding or a charset that cannot be read")]
    Unreadable,
    #[error("its body exceeds the limit on decompressed or buffered size")]
    TooLarge,
    #[error("it is part of a body, and the bytes around that part are not available")]
    Piece,
    #[error("its body contains the credential, and masking would break the digest in its header")]
    Digest,
    #[error("no memory is left to read it; raise limits.checked_bodies")]
    NoMemory,
}

/// Removes secrets from a response's head, and returns whether it found any.
///
/// A match in a header's value is masked. A header with a match in its name is removed, and a
/// reason phrase with a match is reset.
pub fn mask_head(scanner: &Scanner, response: &mut ResponseHeader) -> bool {
    let has_match = |text: &[u8]| !scanner.find(text).is_empty();
    let reveals_secret = |(name, value): (&HeaderName, &HeaderValue)| {
        has_match(value.as_bytes()) || has_match(name.as_ref())
    };
    let in_fields = response.headers.iter().any(reveals_secret);
    if in_fields {
        let matching = response.headers.iter().filter(|(_, value)| has_match(value.as_bytes()));
        let names: Vec<_> = matching.map(|(name, _)| name.clone()).collect();
        names.iter().for_each(|name| response.rewrite(name, |value| scanner.mask(value)));
        response.unset_where(|name| has_match(name.as_ref()));
    }
    let in_reason = response.get_reason_phrase().is_some_and(|reason| has_match(reason.as_bytes()));
    if in_reason {
        let _ = response.set_reason_phrase(None);
    }
    in_reason || in_fields
}

/// Masks secrets in the values of trailers, and removes any trailer with a secret in its name.
/// Returns whether it found any.
pub fn mask_trailers(scanner: &Scanner, trailers: &mut HeaderMap) -> bool {
    let count = trailers.len();
    headers::remove_where(trailers, |name| !scanner.find(name.as_str().as_bytes()).is_empty());
    let mut has_found = trailers.len() < count;
    for value in trailers.values_mut() {
        if let Some(masked) = scanner.mask(value.as_bytes()) {
            (*value, has_found) = (headers::value(masked), true);
        }
    }
    has_found
}

/// Joins `pieces` into one chunk. Nothing is copied if only one piece has any bytes.
fn join(mut pieces: Vec<Bytes>) -> Bytes {
    pieces.retain(|piece| !piece.is_empty());
    if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() }
}

/// The echo guard for one response body. The variant depends on whether the body is plain, is
/// compressed, or is a stream of WebSocket or gRPC messages.
pub enum BodyGuard {
    Plain(Masker),
    Compressed(Box<Inspector>),
    /// A binary file whose headers say that it is compressed with brotli or zstd, which is often
    /// wrong. The first chunk decides: if it fails to decode, the file is searched as plain bytes.
    MaybeCompressed(Box<Inspector>, Arc<Scanner>),
    Messages(Box<MessageGuard>),
}

impl BodyGuard {
    pub fn new(
        scanner: &Arc<Scanner>,
        response: &ResponseHeader,
        memory: &BodyMemory,
    ) -> Result<Self, Withheld> {
        let scanner = scanner.clone();
        Ok(match (readable::coding(response)?, Framing::of(response)?) {
            (Some(coding), _) => {
                let inspector = Inspector::new(scanner.clone(), coding, memory.clone());
                match coding.is_offered() || readable::is_text_like(response) {
                    true => Self::Compressed(inspector.into()),
                    false => Self::MaybeCompressed(inspector.into(), scanner),
                }
            }
            (None, Some(framing)) => {
                Self::Messages(MessageGuard::new(scanner, framing, memory.clone()).into())
            }
            (None, None) => Self::Plain(Masker::new(scanner)),
        })
    }

    /// Searches the next chunk, and returns the bytes that can be sent to the client now.
    pub fn push(&mut self, chunk: Bytes, last: bool) -> Result<Bytes, Withheld> {
        match self {
            Self::Plain(masker) => Ok(masker.push(chunk, last)),
            Self::Compressed(inspector) => inspector.push(chunk, last),
            Self::MaybeCompressed(..) if chunk.is_empty() => Ok(chunk),
            Self::MaybeCompressed(inspector, scanner) => {
                let fresh = inspector.fresh();
                let is_plain_echo = !scanner.find(&chunk).is_empty();
                match inspector.push(chunk.clone(), last) {
                    Err(why)
                        if (why == Withheld::Unreadable || is_plain_echo)
                            && !chunk.starts_with(ZSTD_MAGIC) =>
                    {
                        *self = Self::Plain(Masker::new(scanner.clone()));
                        self.push(chunk, last)
                    }
                    released => {
                        *self = Self::Compressed(std::mem::replace(inspector, fresh.into()));
                        released
                    }
                }
            }
            Self::Messages(messages) => messages.push(chunk, last),
        }
    }

    pub fn has_masked(&self) -> bool {
        match self {
            Self::Plain(masker) => masker.has_masked,
            Self::Compressed(_) | Self::MaybeCompressed(..) => false,
            Self::Messages(messages) => messages.has_masked(),
        }
    }
}
