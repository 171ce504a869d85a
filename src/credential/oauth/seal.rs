//! Encrypts the stored record of a refresh token, with a key that only the config can provide.
//!
//! The key is derived from the refresh token in the config. The encryption also authenticates the
//! record's version.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::secret::{Cipher, Digest, Secret};
use crate::store::Sealed;

pub struct Seal(Cipher);

impl Seal {
    pub fn new(secret: &Secret) -> Self {
        Self(Cipher::new(secret, "keyward refresh token"))
    }

    /// Returns the name of the record in the store. It is derived from the configured refresh
    /// token, so a different token in the config starts a new record.
    pub fn name(&self) -> Digest {
        self.0.name
    }

    pub fn encrypt(&self, version: u64, plain: Vec<u8>) -> Sealed {
        let data = BASE64_STANDARD.encode(self.0.encrypt(&version.to_be_bytes(), plain));
        Sealed { key: self.name(), version, data }
    }

    pub fn decrypt(&self, sealed: &Sealed) -> Option<Vec<u8>> {
        self.0.decrypt(&sealed.version.to_be_bytes(), BASE64_STANDARD.decode(&sealed.data).ok()?)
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
