//! Avoids hashing the same token again for every request on a connection.

use parking_lot::Mutex;
use subtle::ConstantTimeEq;

use super::Digest;
use super::minted::TOKEN_LENGTH;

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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::secret::SecretKind;

    #[test]
    fn a_connections_last_token_never_stands_for_another() {
        let (last, mut token) =
            (LastToken::default(), SecretKind::Token.mint().expose().as_bytes().to_vec());
        for at in 0..token.len() {
            token[at] ^= 1;
            assert_eq!([(); 2].map(|()| last.digest_of(&token)), [Digest::of(&token); 2]);
        }
    }
}
