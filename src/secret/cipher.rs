//! Authenticated encryption with a key that is derived from a secret.
//!
//! The key comes from HKDF-SHA256. A ciphertext is a random nonce followed by the output of
//! ChaCha20-Poly1305. Changing any of this would make stored refresh tokens and clients' cookies
//! unreadable.

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce};
use ring::hkdf::{HKDF_SHA256, Salt};

use super::{Digest, Secret};

pub struct Cipher {
    /// A public name for the key. It reveals nothing about the key or the secret.
    pub name: Digest,
    key: LessSafeKey,
}

impl Cipher {
    /// Derives a key from `secret`. Each `purpose` gives an unrelated key.
    pub fn new(secret: &Secret, purpose: &str) -> Self {
        let root = Salt::new(HKDF_SHA256, purpose.as_bytes()).extract(secret.expose().as_bytes());
        let mut name = [0; 32];
        let key = root
            .expand(&[b"name"], HKDF_SHA256)
            .and_then(|derived| derived.fill(&mut name))
            .and_then(|()| root.expand(&[b"key"], &CHACHA20_POLY1305))
            .expect("HKDF can give 32 bytes");
        Self { name: Digest(name), key: LessSafeKey::new(key.into()) }
    }

    /// Encrypts `plain`. The result decrypts only with the same `context`, which it does not
    /// contain.
    pub fn encrypt(&self, context: &[u8], mut plain: Vec<u8>) -> Vec<u8> {
        let nonce: [u8; NONCE_LEN] = rand::random();
        self.key
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(context),
                &mut plain,
            )
            .expect("no token or cookie comes near the cipher's limit");
        [&nonce, &plain[..]].concat()
    }

    pub fn decrypt(&self, context: &[u8], mut encrypted: Vec<u8>) -> Option<Vec<u8>> {
        let (nonce, rest) = encrypted.split_first_chunk_mut()?;
        let plain =
            self.key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(context), rest);
        Some(plain.ok()?.into())
    }
}
