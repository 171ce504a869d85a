//! Generates secrets, recognises them, and keeps them out of logs and output.
//!
//! A secret can be printed only through an explicit `expose`. Tokens and grant secrets are stored
//! only as a `Digest`.

mod admin_token;
mod cipher;
mod digest;
mod last_token;
mod minted;
mod redact;

use base64::prelude::{BASE64_STANDARD, Engine};
use secrecy::{ExposeSecret, SecretString};

pub use self::admin_token::AdminToken;
pub use self::cipher::Cipher;
pub use self::digest::Digest;
pub use self::last_token::LastToken;
pub use self::minted::{SecretKind, is_truncated_secret, lookalikes, new_grant_id};
pub use self::redact::redact;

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
