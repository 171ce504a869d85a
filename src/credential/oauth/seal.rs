//! Encrypts the stored record of a refresh token, with a key that only the config can provide.
//!
//! The key is derived from the refresh token in the config, with HKDF-SHA256. The stored data is a
//! random nonce followed by the output of ChaCha20-Poly1305, which also authenticates the record's
//! version. Changing any of this would make existing records unreadable.

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce};
use ring::hkdf::{HKDF_SHA256, Salt};

use crate::secret::{Digest, Secret};
use crate::store::Sealed;

pub struct Seal {
    /// The name of the record in the store. It is derived from the configured refresh token, so a
    /// different token in the config starts a new record.
    pub name: Digest,
    key: LessSafeKey,
}

impl Seal {
    pub fn new(secret: &Secret) -> Self {
        let root =
            Salt::new(HKDF_SHA256, b"keyward refresh token").extract(secret.expose().as_bytes());
        let mut name = [0; 32];
        let key = root
            .expand(&[b"name"], HKDF_SHA256)
            .and_then(|derived| derived.fill(&mut name))
            .and_then(|()| root.expand(&[b"key"], &CHACHA20_POLY1305))
            .expect("HKDF can give 32 bytes");
        Self { name: Digest(name), key: LessSafeKey::new(key.into()) }
    }

    pub fn encrypt(&self, version: u64, mut plain: Vec<u8>) -> Sealed {
        let nonce: [u8; NONCE_LEN] = rand::random();
        let associated_data = Aad::from(version.to_be_bytes());
        self.key
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                associated_data,
                &mut plain,
            )
            .expect("a token response is far below the cipher's limit");
        Sealed {
            key: self.name,
            version,
            data: BASE64_STANDARD.encode([&nonce, &plain[..]].concat()),
        }
    }

    pub fn decrypt(&self, sealed: &Sealed) -> Option<Vec<u8>> {
        let mut data = BASE64_STANDARD.decode(&sealed.data).ok()?;
        let (nonce, rest) = data.split_first_chunk_mut()?;
        let associated_data = Aad::from(sealed.version.to_be_bytes());
        let plain =
            self.key.open_in_place(Nonce::assume_unique_for_key(*nonce), associated_data, rest);
        Some(plain.ok()?.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_secret_and_version_open_a_value() {
        let seal = Seal::new(&Secret::new("first"));
        let sealed = seal.encrypt(7, b"plain".into());
        assert_eq!(seal.decrypt(&sealed).unwrap(), b"plain");
        assert_eq!(Seal::new(&Secret::new("other")).decrypt(&sealed), None);
        assert_eq!(seal.decrypt(&Sealed { version: 8, ..sealed }), None);
    }
}
