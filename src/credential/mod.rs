//! The kinds of credential. Each kind provides the `Auth` that is added to a request.

pub mod account;
pub mod auth;
pub mod aws;
pub mod digest;
pub mod oauth;
pub mod probe;
pub mod rejection;
pub mod vault;

use std::sync::Arc;

use self::auth::Auth;
use self::aws::Signer;
use self::oauth::refresh::Refresh;
use self::oauth::{GrantType, OAuth};

pub enum Credential {
    /// A credential that never changes. A route without a credential has an empty `Auth` here.
    Fixed(Box<Auth>),
    OAuth(Arc<OAuth>),
}

/// A borrowed or shared `Auth`, which is kept for the duration of one request.
pub enum AuthRef<'a> {
    Fixed(&'a Auth),
    Shared(Arc<Auth>),
}

impl std::ops::Deref for AuthRef<'_> {
    type Target = Auth;

    fn deref(&self) -> &Auth {
        match self {
            Self::Fixed(auth) => auth,
            Self::Shared(auth) => auth,
        }
    }
}

impl Credential {
    /// Returns the `Auth` for a request. For OAuth, this may wait for a token.
    pub async fn auth(&self) -> Result<AuthRef<'_>, String> {
        match self {
            Self::Fixed(auth) => Ok(AuthRef::Fixed(auth)),
            Self::OAuth(oauth) => oauth.auth().await.map(AuthRef::Shared),
        }
    }

    /// Returns an `Auth` whose secrets are replaced with `***`, for showing what a request would
    /// become. No token is fetched.
    pub fn sample(&self) -> Auth {
        match self {
            Self::Fixed(auth) => auth.masked(),
            Self::OAuth(oauth) => oauth.sample(),
        }
    }

    pub fn refresh(&self) -> Option<&Refresh> {
        match self {
            Self::OAuth(oauth) if let GrantType::RefreshToken(refresh) = &oauth.client.grant => {
                Some(refresh)
            }
            _ => None,
        }
    }

    /// Waits until the process can exit without losing a refresh token.
    pub async fn close(&self) {
        if let Self::OAuth(oauth) = self {
            oauth.close().await;
        }
    }

    pub fn fixed(&self) -> Option<&Auth> {
        match self {
            Self::Fixed(auth) => Some(auth),
            Self::OAuth(_) => None,
        }
    }

    pub fn signer(&self) -> Option<&Signer> {
        self.fixed()?.signer.as_deref()
    }

    /// Discards the `Auth` that the upstream has `refused`, and returns a different `Auth` for a
    /// retry. Returns `None` if the credential is fixed or no new token is available.
    pub async fn replacement(&self, refused: &Auth) -> Option<AuthRef<'_>> {
        let Self::OAuth(oauth) = self else { return None };
        oauth.discard(refused);
        oauth.auth().await.ok().filter(|new| !std::ptr::eq(&**new, refused)).map(AuthRef::Shared)
    }

    /// Records that the upstream refused `auth`, so that an OAuth token is renewed.
    pub fn refused(&self, auth: &Auth) {
        if let Self::OAuth(oauth) = self {
            oauth.discard(auth);
        }
    }
}
