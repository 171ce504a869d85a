//! The echo guard: keeps an upstream that reflects requests from handing out the credential.
//!
//! A clean response passes byte for byte. A match is masked with as many stars, or, where it cannot
//! be masked or the body cannot be read, the response is withheld.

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

use self::inflate::Inspector;
use self::mask::Masker;
use self::messages::{Framing, MessageGuard};
pub use self::readable::narrow_offers;
pub use self::scanner::Scanner;
use crate::message::body_memory::BodyMemory;
use crate::message::headers;
use crate::message::headers::Head;

/// A shorter password would be found in innocent text, which masking would then damage.
pub const SHORTEST_BARE: usize = 8;

/// A file that starts with this is zstd, whether or not the guard can decode it.
const ZSTD_MAGIC: &[u8] = b"\x28\xb5\x2f\xfd";

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Withheld {
    #[error("its compressed body holds the credential")]
    Match,
    #[error("its body is in an encoding or a charset that cannot be read")]
    Unreadable,
    #[error("its body inflates past the limit, or too much of it would have to be held")]
    TooLarge,
    #[error("it is a piece of a body, without what stands around that")]
    Piece,
    #[error("its body holds the credential, and its header has a digest of that body")]
    Digest,
    #[error("no memory is left to read it; raise limits.checked_bodies")]
    NoRoom,
}

/// Returns whether anything was masked.
pub fn mask_head(scanner: &Scanner, response: &mut ResponseHeader) -> bool {
    let has_match = |text: &[u8]| !scanner.find(text).is_empty();
    let is_dirty = |(name, value): (&HeaderName, &HeaderValue)| {
        has_match(value.as_bytes()) || has_match(name.as_ref())
    };
    let in_fields = response.headers.iter().any(is_dirty);
    if in_fields {
        let dirty = response.headers.iter().filter(|(_, value)| has_match(value.as_bytes()));
        let names: Vec<_> = dirty.map(|(name, _)| name.clone()).collect();
        names.iter().for_each(|name| response.rewrite(name, |value| scanner.mask(value)));
        response.unset_where(|name| has_match(name.as_ref()));
    }
    let in_reason = response.get_reason_phrase().is_some_and(|reason| has_match(reason.as_bytes()));
    if in_reason {
        let _ = response.set_reason_phrase(None);
    }
    in_reason || in_fields
}

pub fn mask_trailers(scanner: &Scanner, trailers: &mut HeaderMap) {
    headers::remove_where(trailers, |name| !scanner.find(name.as_str().as_bytes()).is_empty());
    for value in trailers.values_mut() {
        if let Some(masked) = scanner.mask(value.as_bytes()) {
            *value = headers::value(masked);
        }
    }
}

/// `pieces` as one chunk, without a copy if only one of them has bytes.
fn join(mut pieces: Vec<Bytes>) -> Bytes {
    pieces.retain(|piece| !piece.is_empty());
    if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() }
}

pub enum BodyGuard {
    Plain(Masker),
    Compressed(Box<Inspector>),
    /// A binary file that is labelled as brotli or zstd, before its first bytes. Such labels are often
    /// wrong, and a file that does not decode is searched as it stands.
    Labelled(Box<Inspector>, Arc<Scanner>),
    Messages(Box<MessageGuard>),
}

impl BodyGuard {
    pub fn new(
        scanner: &Arc<Scanner>,
        response: &ResponseHeader,
        room: &BodyMemory,
    ) -> Result<Self, Withheld> {
        let scanner = scanner.clone();
        Ok(match (readable::coding(response)?, Framing::of(response)?) {
            (Some(coding), _) => {
                let inspector = Inspector::new(scanner.clone(), coding, room.clone());
                match coding.is_offered() || readable::is_text_like(response) {
                    true => Self::Compressed(inspector.into()),
                    false => Self::Labelled(inspector.into(), scanner),
                }
            }
            (None, Some(framing)) => {
                Self::Messages(MessageGuard::new(scanner, framing, room.clone()).into())
            }
            (None, None) => Self::Plain(Masker::new(scanner)),
        })
    }

    /// Takes the next chunk, and returns what may be sent on now.
    pub fn push(&mut self, chunk: Bytes, last: bool) -> Result<Bytes, Withheld> {
        match self {
            Self::Plain(masker) => Ok(masker.push(chunk, last)),
            Self::Compressed(inspector) => inspector.push(chunk, last),
            Self::Labelled(..) if chunk.is_empty() => Ok(chunk),
            Self::Labelled(inspector, scanner) => {
                let unused = inspector.unused();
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
                        *self = Self::Compressed(std::mem::replace(inspector, unused.into()));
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
            Self::Compressed(_) | Self::Labelled(..) => false,
            Self::Messages(messages) => messages.has_masked(),
        }
    }
}
