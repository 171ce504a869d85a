//! Avoids hashing the same token again for every request on a connection.

use parking_lot::Mutex;
use subtle::ConstantTimeEq;

use super::Digest;
use super::minted::TOKEN_LENGTH;

/// Caches the last token presented on a connection, with its digest. Most connections use only one
/// token, and SHA-256 is slow on processors without SHA instructions.
///
/// The cache saves only the hashing. The digest is still looked up for every request.
#[derive(Default)]
pub struct LastToken(Mutex<Option<([u64; 6], Digest)>>);

impl LastToken {
    pub fn digest_of(&self, token: &[u8]) -> Digest {
        let Ok(token) = <&[u8; TOKEN_LENGTH]>::try_from(token) else { return Digest::of(token) };
        let mut padded = [[0; 8]; 6];
        padded.as_flattened_mut()[..TOKEN_LENGTH].copy_from_slice(token);
        let words = padded.map(u64::from_ne_bytes);
        match &mut *self.0.lock() {
            // Compare in constant time, because a load balancer can send the requests of many
            // clients over one connection.
            Some((last, digest)) if bool::from(last.ct_eq(&words)) => *digest,
            last => last.insert((words, Digest::of(token))).1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::secret::SecretKind;

    #[test]
    fn the_cached_digest_is_never_returned_for_a_different_token() {
        let (last, mut token) =
            (LastToken::default(), SecretKind::Token.mint().expose().as_bytes().to_vec());
        for at in 0..token.len() {
            token[at] ^= 1;
            assert_eq!([(); 2].map(|()| last.digest_of(&token)), [Digest::of(&token); 2]);
        }
    }
}
