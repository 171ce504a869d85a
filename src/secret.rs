//! Secrets: how they are made, recognised and kept out of text.
//!
//! A secret is printed only through an explicit `expose`, and stored only as a `Digest`.

use std::borrow::Cow;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use percent_encoding::percent_decode;
use rand::RngExt;
use rand::distr::{Alphanumeric, SampleString};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use subtle::ConstantTimeEq;

/// 43 letters and digits hold just over 256 bits, and survive mail clients and double clicks.
const RANDOM_CHARS: usize = 43;

const TOKEN_LENGTH: usize = "kw_".len() + RANDOM_CHARS;

/// Text that is masked in `Debug` and wiped when dropped.
#[derive(Clone, Debug)]
pub struct Secret(SecretString);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into().into())
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    pub fn digest(&self) -> Digest {
        Digest::of(self.expose().as_bytes())
    }
}

/// The base64 text that follows `Basic ` in an `Authorization` header (RFC 7617).
pub fn basic_auth(username: &str, password: &str) -> Secret {
    Secret::new(BASE64_STANDARD.encode(Secret::new(format!("{username}:{password}")).expose()))
}

/// The two kinds of secret that Keyward makes.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Grant,
    Token,
}

impl Kind {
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

    /// The digest of `text`, if it has the shape of this kind. Nothing else is worth a look-up.
    pub fn digest(self, text: &[u8]) -> Option<Digest> {
        let random = text.strip_prefix(self.prefix().as_bytes())?;
        (random.len() == RANDOM_CHARS).then(|| Digest::of(text))
    }

    /// The first word in `text` that is a secret of this kind.
    pub fn find(self, text: &[u8]) -> Option<&[u8]> {
        let goes_on = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
        let is_word = |at: &Range<usize>| {
            !text[..at.start].last().into_iter().chain(text.get(at.end)).any(goes_on)
        };
        let (_, at) = whole_secrets(text).find(|(kind, at)| *kind == self && is_word(at))?;
        Some(&text[at])
    }
}

/// Each place in `text` where a secret of either kind starts and has all its characters.
fn whole_secrets(text: &[u8]) -> impl Iterator<Item = (Kind, Range<usize>)> {
    memchr::memchr_iter(b'_', text).filter_map(|bar| {
        let kind = [Kind::Token, Kind::Grant]
            .into_iter()
            .find(|kind| text[..=bar].ends_with(kind.prefix().as_bytes()))?;
        let end = bar + 1 + RANDOM_CHARS;
        let random = text.get(bar + 1..end)?;
        // With no early exit, this is vectorised.
        let is_whole = random.iter().fold(true, |all, byte| all & byte.is_ascii_alphanumeric());
        is_whole.then(|| (kind, bar + 1 - kind.prefix().len()..end))
    })
}

/// Each piece of `text` that has the shape of a secret, percent-encoded or not. Random text such as
/// a paging cursor holds one now and then.
#[inline]
pub fn lookalikes(text: &[u8]) -> Vec<Vec<u8>> {
    fn collect(text: &[u8], decodings: u8) -> Vec<Vec<u8>> {
        let mut found: Vec<_> = whole_secrets(text).map(|(_, at)| text[at].to_vec()).collect();
        // A fetch route decodes its URL once before that is read as a target.
        if decodings < 2 && text.contains(&b'%') {
            found.extend(collect(&Cow::from(percent_decode(text)), decodings + 1));
        }
        found
    }
    if text.len() > RANDOM_CHARS { collect(text, 0) } else { Vec::new() }
}

/// Whether `word` is the start of a secret, and too long to be so by chance.
pub fn is_cut_short(word: &[u8]) -> bool {
    let random = word.strip_prefix(b"kw_").or_else(|| word.strip_prefix(b"kwg_"));
    random.is_some_and(|random| {
        (16..RANDOM_CHARS).contains(&random.len()) && random.iter().all(u8::is_ascii_alphanumeric)
    })
}

/// A public name for a new grant.
pub fn new_grant_id() -> String {
    format!("g_{}", hex::encode(rand::rng().random::<[u8; 8]>()))
}

/// The SHA-256 of a secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Digest(pub [u8; 32]);

impl Digest {
    pub fn of(secret: &[u8]) -> Self {
        Self(Sha256::digest(secret).into())
    }

    pub fn parse(text: &str) -> Option<Self> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes).ok().map(|()| Self(bytes))
    }

    /// The public name of the token with this digest.
    pub fn token_id(&self) -> String {
        format!("t_{}", hex::encode(&self.0[..8]))
    }
}

/// The last token that a connection has shown, with its digest. Most connections show only one, and
/// SHA-256 is slow on a processor without instructions for it.
///
/// Only the hashing is spared: the digest is looked up for every request.
#[derive(Default)]
pub struct LastToken(Mutex<Option<([u64; 6], Digest)>>);

impl LastToken {
    pub fn digest_of(&self, token: &[u8]) -> Digest {
        let Ok(token) = <&[u8; TOKEN_LENGTH]>::try_from(token) else { return Digest::of(token) };
        let mut padded = [[0; 8]; 6];
        padded.as_flattened_mut()[..TOKEN_LENGTH].copy_from_slice(token);
        let words = padded.map(u64::from_ne_bytes);
        match &mut *self.0.lock() {
            // In constant time, because a load balancer sends many clients over one connection.
            Some((last, digest)) if bool::from(last.ct_eq(&words)) => *digest,
            last => last.insert((words, Digest::of(token))).1,
        }
    }
}

impl Hash for Digest {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.0[..8]);
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl From<Digest> for String {
    fn from(digest: Digest) -> Self {
        digest.to_string()
    }
}

impl TryFrom<String> for Digest {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text).ok_or("not a SHA-256 digest")
    }
}

/// Hides whatever looks like a token or a grant's secret, whole or cut short, wherever a client
/// or an operator put it.
pub fn redact(text: &str) -> Cow<'_, str> {
    const LONG_ENOUGH: usize = 16;
    let mut clean = String::new();
    let mut copied = 0;
    for start in memchr::memchr_iter(b'k', text.as_bytes()) {
        let rest = &text[start..];
        let random = rest
            .strip_prefix("kwg")
            .or_else(|| rest.strip_prefix("kw"))
            .and_then(|rest| ["_", "%5F", "%5f"].iter().find_map(|bar| rest.strip_prefix(bar)));
        let Some(random) = random else { continue };
        let length = random.bytes().take_while(u8::is_ascii_alphanumeric).count();
        if length >= LONG_ENOUGH {
            let from = text.len() - random.len();
            clean.push_str(&text[copied..from]);
            clean.push_str("***");
            copied = from + length;
        }
    }
    if copied == 0 { text.into() } else { (clean + &text[copied..]).into() }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_kind_knows_only_its_own_secrets() {
        let token = Kind::Token.mint();
        let grant = Kind::Grant.mint();
        assert_eq!(Kind::Token.digest(token.expose().as_bytes()), Some(token.digest()));
        assert_eq!(Kind::Token.digest(grant.expose().as_bytes()), None);
        assert_eq!(Kind::Grant.digest(token.expose().as_bytes()), None);
        assert!(!format!("{token:?}").contains(token.expose()));
    }

    #[test]
    fn a_connections_last_token_never_stands_for_another() {
        let (last, mut token) =
            (LastToken::default(), Kind::Token.mint().expose().as_bytes().to_vec());
        for at in 0..token.len() {
            token[at] ^= 1;
            assert_eq!([(); 2].map(|()| last.digest_of(&token)), [Digest::of(&token); 2]);
        }
    }

    #[test]
    fn short_look_alikes_stay_readable() {
        assert_eq!(redact("/meters/kw_total"), "/meters/kw_total");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn redacted_text_holds_no_secret(
            before in "[kwg_é/a]{0,30}",
            after in "[kwg_é/a]{0,30}",
            prefix in "kwg?(_|%5F)",
            random in "[A-Z0-9]{43}",
        ) {
            let text = format!("{before}{prefix}{random}{after}{prefix}{random}");
            prop_assert!(!redact(&text).contains(&random[..8]));
        }
    }
}
