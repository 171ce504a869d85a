//! The feed: a log of changes to grants and tokens. Each worker reads it to keep its in-memory copy
//! of the grants and tokens up to date.
//!
//! An entry is the same text in every store:
//!
//! - `G <grant id>`: the grant was created or changed.
//! - `T <token>`: the token was issued, or has a new expiry.
//! - `X <digest>`: the token was ended before its expiry.
//! - `-`: the first entry of a new or imported store.

use super::{Grant, Result, StoreError, Token};
use crate::secret::Digest;

pub const GENESIS: &str = "-";

/// How many entries of the feed (the log of changes) a store keeps. A worker that falls further
/// behind reloads all grants and tokens instead.
pub const KEPT: u64 = 100_000;

/// The maximum number of entries that one read of the feed returns.
pub const BATCH: usize = 2000;

/// One change to a grant or a token, decoded from the feed. Applying the same change twice does no
/// harm.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Grant(Box<Grant>),
    TokenAdded(Token),
    TokenEnded(Digest),
}

/// A position in the feed (the store's log of changes). It identifies one entry uniquely. If the
/// store is emptied or rolled back, that entry disappears, which is how a worker notices.
#[derive(Clone, Debug, PartialEq)]
pub struct Cursor(pub(super) String);

#[derive(Debug, PartialEq)]
pub enum Feed {
    Changes {
        changes: Vec<Change>,
        cursor: Cursor,
        more: bool,
    },
    /// The reader has lost its place, because the entry at its cursor is no longer in the feed. It
    /// may have missed changes, so it must reload everything with `Store::snapshot`.
    Lost,
}

pub fn encode_token(token: &Token) -> String {
    format!("{} {} {} {}", token.digest, token.grant, token.issued_at, token.expires_at)
}

pub fn decode_token(text: &str) -> Result<Token> {
    let mut words = text.split(' ');
    let mut read = || {
        Some(Token {
            digest: Digest::parse(words.next()?)?,
            grant: words.next()?.to_owned(),
            issued_at: words.next()?.parse().ok()?,
            expires_at: words.next()?.parse().ok()?,
        })
    };
    read().ok_or(StoreError::Damaged("a token"))
}

/// Decodes entries of the feed, each given as its cursor and its text. The first entry must be the
/// one at `after`, which the reader has already seen. Otherwise the result is `Feed::Lost`. `grant`
/// loads a grant by its id.
pub fn decode(
    after: &Cursor,
    mut entries: Vec<(String, String)>,
    mut grant: impl FnMut(&str) -> Result<Option<Grant>>,
) -> Result<Feed> {
    if entries.first().is_none_or(|(cursor, _)| *cursor != after.0) {
        return Ok(Feed::Lost);
    }
    let damaged = || StoreError::Damaged("a feed entry");
    let change = |(_, entry): &(String, String)| {
        Ok(match entry.split_once(' ').ok_or_else(damaged)? {
            ("G", id) => Change::Grant(Box::new(grant(id)?.ok_or_else(damaged)?)),
            ("T", token) => Change::TokenAdded(decode_token(token)?),
            ("X", digest) => Change::TokenEnded(Digest::parse(digest).ok_or_else(damaged)?),
            _ => return Err(damaged()),
        })
    };
    let changes = entries[1..].iter().map(change).collect::<Result<_>>()?;
    let more = entries.len() == BATCH;
    let (cursor, _) = entries.swap_remove(entries.len() - 1);
    Ok(Feed::Changes { changes, cursor: Cursor(cursor), more })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_token_reads_back_and_a_cut_one_does_not(
            digest: [u8; 32],
            grant in "g_[0-9a-f]{16}",
            issued_at: u64,
            expires_at: u64,
            cut in 0usize..83,
        ) {
            let token = Token { digest: Digest(digest), grant, issued_at, expires_at };
            let text = encode_token(&token);
            prop_assert_eq!(decode_token(&text).unwrap(), token);
            prop_assert!(decode_token(&text[..cut]).is_err());
        }
    }
}
