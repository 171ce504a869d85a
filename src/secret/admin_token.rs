//! The token that gives access to the admin API and the console.

use subtle::ConstantTimeEq;

use super::{Digest, Secret};

/// The value of `admin.token`. Only its digest stays in memory.
#[derive(Clone, Copy)]
pub struct AdminToken(Digest);

impl AdminToken {
    pub fn new(token: &Secret) -> Self {
        Self(token.digest())
    }

    /// Whether `presented` is the admin token. The comparison takes constant time.
    pub fn matches(&self, presented: &[u8]) -> bool {
        Digest::of(presented).0.ct_eq(&self.0.0).into()
    }

    /// Derives a value from a console session's cookie. The value is different for each `purpose`,
    /// and changes when the admin token does.
    pub fn derive(&self, purpose: &str, cookie: Digest) -> Digest {
        Digest::of(&[purpose.as_bytes(), &cookie.0, &self.0.0].concat())
    }
}
