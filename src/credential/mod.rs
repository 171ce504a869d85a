//! The kinds of credential, each of which gives a request its `Auth`.

pub mod auth;
pub mod aws;
pub mod oauth;
pub mod probe;
pub mod vault;

use std::sync::Arc;

use self::auth::Auth;
use self::aws::Signer;
use self::oauth::refresh::Refresh;
use self::oauth::{GrantType, OAuth};

pub enum Credential {
    /// Includes having none, whose `Auth` adds nothing.
    Fixed(Box<Auth>),
    OAuth(Arc<OAuth>),
}

/// An `Auth` for the length of one request.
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
    pub async fn auth(&self) -> Result<AuthRef<'_>, String> {
        match self {
            Self::Fixed(auth) => Ok(AuthRef::Fixed(auth)),
            Self::OAuth(oauth) => oauth.auth().await.map(AuthRef::Shared),
        }
    }

    /// An `Auth` with stars for its secrets, to show what a request would become. Nothing is fetched.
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

    /// Returns once the process can exit without losing anything of this credential.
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

    /// Another `Auth` than one that the upstream has `refused`, if there can be one.
    pub async fn replacement(&self, refused: &Auth) -> Option<AuthRef<'_>> {
        let Self::OAuth(oauth) = self else { return None };
        oauth.discard(refused);
        oauth.auth().await.ok().filter(|new| !std::ptr::eq(&**new, refused)).map(AuthRef::Shared)
    }

    /// The upstream answered 401 to `auth`.
    pub fn refused(&self, auth: &Auth) {
        if let Self::OAuth(oauth) = self {
            oauth.discard(auth);
        }
    }
}
