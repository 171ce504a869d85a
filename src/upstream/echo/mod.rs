//! The echo guard: keeps an upstream that reflects requests from handing out the credential.
//!
//! A clean reply passes byte for byte. A match is masked with as many stars, or, where it cannot
//! be masked or the body cannot be read, the reply is withheld.

mod form;
mod inflate;
mod mask;
mod needles;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
use http::header::{self, HeaderMap};
use pingora_http::ResponseHeader;

use self::inflate::Inspector;
use self::mask::Masker;
pub use self::needles::Needles;
use crate::route::headers::{self, Head, items};

/// A shorter password would be found in innocent text, which masking would then damage.
pub const SHORTEST_BARE: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Withheld {
    #[error("its compressed body holds the credential")]
    Match,
    #[error("its body is in an encoding that cannot be read")]
    Unreadable,
    #[error("its compressed body inflates past the limit")]
    TooLarge,
}

/// Narrows `Accept-Encoding` to what the guard can read. Part of a compressed body it cannot.
pub fn limit_encodings(request: &mut impl Head) {
    if !request.map().contains_key(header::ACCEPT_ENCODING) {
        return;
    }
    let whole = !request.map().contains_key(header::RANGE);
    let is_readable = |item: &&[u8]| {
        let coding = item
            .split(|byte| *byte == b';')
            .next()
            .unwrap_or_default()
            .trim_ascii()
            .to_ascii_lowercase();
        coding == b"identity" || whole && matches!(&coding[..], b"gzip" | b"x-gzip" | b"deflate")
    };
    let offered = || items(request.map(), &header::ACCEPT_ENCODING);
    if offered().all(|item| is_readable(&item)) {
        return;
    }
    let kept = offered().filter(is_readable).collect::<Vec<_>>().join(&b", "[..]);
    request.set(
        "Accept-Encoding",
        headers::value(if kept.is_empty() { b"identity".into() } else { kept }),
    );
}

/// Returns whether anything was masked.
pub fn mask_head(needles: &Needles, reply: &mut ResponseHeader) -> bool {
    let has_match = |text: &[u8]| !needles.find(text).is_empty();
    let dirty = reply.headers.iter().filter(|(_, value)| has_match(value.as_bytes()));
    let names: Vec<_> = dirty.map(|(name, _)| name.clone()).collect();
    names.iter().for_each(|name| reply.rewrite(name, |value| needles.mask(value)));
    let in_reason = reply.get_reason_phrase().is_some_and(|reason| has_match(reason.as_bytes()));
    if in_reason {
        let _ = reply.set_reason_phrase(None);
    }
    in_reason || !names.is_empty()
}

pub fn mask_trailers(needles: &Needles, trailers: &mut HeaderMap) {
    for value in trailers.values_mut() {
        if let Some(masked) = needles.mask(value.as_bytes()) {
            *value = headers::value(masked);
        }
    }
}

/// Whether a body could be text. An error page is searched whatever it claims to be.
fn is_text_like(reply: &ResponseHeader) -> bool {
    let Some(media) = reply.headers.get(header::CONTENT_TYPE) else { return true };
    let media = media.as_bytes().split(|byte| *byte == b';').next().unwrap_or_default();
    let starts = |kind: &str| {
        media.get(..kind.len()).is_some_and(|own| own.eq_ignore_ascii_case(kind.as_bytes()))
    };
    let has =
        |word: &str| media.windows(word.len()).any(|own| own.eq_ignore_ascii_case(word.as_bytes()));
    ["application/json", "text/", "multipart/", "message/"].into_iter().any(starts)
        || [
            "json",
            "/xml",
            "+xml",
            "script",
            "urlencoded",
            "yaml",
            "toml",
            "csv",
            "graphql",
            "html",
        ]
        .into_iter()
        .any(has)
        || reply.status.as_u16() >= 400
        || !media.contains(&b'/')
}

pub enum BodyGuard {
    Plain(Masker),
    Compressed(Box<Inspector>),
}

impl BodyGuard {
    /// The guard for the body of `reply`; `None` if it is not text.
    pub fn new(needles: &Arc<Needles>, reply: &ResponseHeader) -> Result<Option<Self>, Withheld> {
        if !is_text_like(reply) {
            return Ok(None);
        }
        let codings = items(&reply.headers, &header::CONTENT_ENCODING)
            .chain(items(&reply.headers, &header::TRANSFER_ENCODING));
        let mut codings = codings.filter(|name| {
            !name.eq_ignore_ascii_case(b"identity") && !name.eq_ignore_ascii_case(b"chunked")
        });
        let gzip = match (codings.next().map(<[u8]>::to_ascii_lowercase).as_deref(), codings.next())
        {
            (None, _) => return Ok(Some(Self::Plain(Masker::new(needles.clone())))),
            (Some(b"gzip" | b"x-gzip"), None) => true,
            (Some(b"deflate"), None) => false,
            _ => return Err(Withheld::Unreadable),
        };
        Ok(Some(Self::Compressed(Box::new(Inspector::new(needles.clone(), gzip)))))
    }

    /// Takes the next chunk, and returns what may be sent on now.
    pub fn push(&mut self, chunk: Bytes, last: bool) -> Result<Bytes, Withheld> {
        match self {
            Self::Plain(masker) => Ok(masker.push(chunk, last)),
            Self::Compressed(inspector) => inspector.push(chunk, last),
        }
    }

    pub fn has_masked(&self) -> bool {
        matches!(self, Self::Plain(Masker { has_masked: true, .. }))
    }
}
