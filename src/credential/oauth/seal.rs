//! Encrypting what is stored of a refresh token, with a key that only the config has.
//!
//! The key comes from the refresh token in the config, by HKDF-SHA256. The data is a random nonce
//! and then ChaCha20-Poly1305's output, which also covers the version. Stored values depend on all this.

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce};
use ring::hkdf::{HKDF_SHA256, Salt};

use crate::secret::{Digest, Secret};
use crate::store::Sealed;

pub struct Seal {
    /// What the value is stored under. Another token in the config starts another value.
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

    pub fn close(&self, version: u64, mut plain: Vec<u8>) -> Sealed {
        let nonce: [u8; NONCE_LEN] = rand::random();
        let covered = Aad::from(version.to_be_bytes());
        self.key
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), covered, &mut plain)
            .expect("a token response is far below the cipher's limit");
        Sealed {
            key: self.name,
            version,
            data: BASE64_STANDARD.encode([&nonce, &plain[..]].concat()),
        }
    }

    pub fn open(&self, sealed: &Sealed) -> Option<Vec<u8>> {
        let mut data = BASE64_STANDARD.decode(&sealed.data).ok()?;
        let (nonce, rest) = data.split_first_chunk_mut()?;
        let covered = Aad::from(sealed.version.to_be_bytes());
        let plain = self.key.open_in_place(Nonce::assume_unique_for_key(*nonce), covered, rest);
        Some(plain.ok()?.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_secret_and_version_open_a_value() {
        let seal = Seal::new(&Secret::new("first"));
        let sealed = seal.close(7, b"plain".into());
        assert_eq!(seal.open(&sealed).unwrap(), b"plain");
        assert_eq!(Seal::new(&Secret::new("other")).open(&sealed), None);
        assert_eq!(seal.open(&Sealed { version: 8, ..sealed }), None);
    }
}
