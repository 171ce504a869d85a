//! Generates tokens and grant secrets, and recognises them in text.

use std::borrow::Cow;
use std::ops::Range;

use percent_encoding::percent_decode;
use rand::RngExt;
use rand::distr::{Alphanumeric, SampleString};

use super::{Digest, Secret};

/// The number of random characters in a secret, which gives just over 256 bits. Only letters and
/// digits are used, so that mail clients leave a secret intact and a double click selects it.
const RANDOM_CHARS: usize = 43;

pub const TOKEN_LENGTH: usize = "kw_".len() + RANDOM_CHARS;

/// The two kinds of secret that Keyward makes.
#[derive(Clone, Copy, PartialEq)]
pub enum SecretKind {
    Grant,
    Token,
}

impl SecretKind {
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Grant => "kwg_",
            Self::Token => "kw_",
        }
    }

    pub fn mint(self) -> Secret {
        let mut text = String::with_capacity(self.prefix().len() + RANDOM_CHARS);
        text.push_str(self.prefix());
        Alphanumeric.append_string(&mut rand::rng(), &mut text, RANDOM_CHARS);
        Secret::new(text)
    }

    /// Returns the digest of `text` if it has the prefix and the length of this kind of secret.
    /// Other text cannot be such a secret, so it need not be looked up.
    pub fn digest(self, text: &[u8]) -> Option<Digest> {
        let random = text.strip_prefix(self.prefix().as_bytes())?;
        (random.len() == RANDOM_CHARS).then(|| Digest::of(text))
    }

    /// Returns the first whole word in `text` that has the format of this kind of secret.
    pub fn find(self, text: &[u8]) -> Option<&[u8]> {
        let is_word_byte = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
        let is_word = |at: &Range<usize>| {
            !text[..at.start].last().into_iter().chain(text.get(at.end)).any(is_word_byte)
        };
        let (_, at) = whole_secrets(text).find(|(kind, at)| *kind == self && is_word(at))?;
        Some(&text[at])
    }
}

/// Finds every full-length match for the format of either kind of secret in `text`.
fn whole_secrets(text: &[u8]) -> impl Iterator<Item = (SecretKind, Range<usize>)> {
    memchr::memchr_iter(b'_', text).filter_map(|underscore| {
        let kind = [SecretKind::Token, SecretKind::Grant]
            .into_iter()
            .find(|kind| text[..=underscore].ends_with(kind.prefix().as_bytes()))?;
        let end = underscore + 1 + RANDOM_CHARS;
        let random = text.get(underscore + 1..end)?;
        // `fold` has no early exit, unlike `all`, so the compiler can vectorise it.
        let is_whole = random.iter().fold(true, |all, byte| all & byte.is_ascii_alphanumeric());
        is_whole.then(|| (kind, underscore + 1 - kind.prefix().len()..end))
    })
}

/// Returns every substring of `text` that has the format of a secret, also after percent-decoding.
/// Random text such as a paging cursor can match by chance.
#[inline]
pub fn lookalikes(text: &[u8]) -> Vec<Vec<u8>> {
    fn collect(text: &[u8], decodings: u8) -> Vec<Vec<u8>> {
        let mut found: Vec<_> = whole_secrets(text).map(|(_, at)| text[at].to_vec()).collect();
        // Decode up to twice, because a fetch route decodes its URL once before the result is
        // parsed as a target.
        if decodings < 2 && text.contains(&b'%') {
            found.extend(collect(&Cow::from(percent_decode(text)), decodings + 1));
        }
        found
    }
    if text.len() > RANDOM_CHARS { collect(text, 0) } else { Vec::new() }
}

/// Whether `word` looks like a truncated secret, and is too long to do so by chance.
pub fn is_truncated_secret(word: &[u8]) -> bool {
    let random = word.strip_prefix(b"kw_").or_else(|| word.strip_prefix(b"kwg_"));
    random.is_some_and(|random| {
        (16..RANDOM_CHARS).contains(&random.len()) && random.iter().all(u8::is_ascii_alphanumeric)
    })
}

/// Generates the public id of a new grant.
pub fn new_grant_id() -> String {
    format!("g_{}", hex::encode(rand::rng().random::<[u8; 8]>()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_accepts_only_its_own_secrets() {
        let token = SecretKind::Token.mint();
        let grant = SecretKind::Grant.mint();
        assert_eq!(SecretKind::Token.digest(token.expose().as_bytes()), Some(token.digest()));
        assert_eq!(SecretKind::Token.digest(grant.expose().as_bytes()), None);
        assert_eq!(SecretKind::Grant.digest(token.expose().as_bytes()), None);
        assert!(!format!("{token:?}").contains(token.expose()));
    }
}
