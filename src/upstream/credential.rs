//! The kinds of credential, each of which gives a request its `Stamp`.

use std::sync::Arc;

use super::oauth::OAuth;
use super::stamp::Stamp;

pub enum Credential {
    /// Includes having none, which is a stamp that adds nothing.
    Fixed(Box<Stamp>),
    OAuth(Arc<OAuth>),
}

/// A stamp for the length of one request.
pub enum Stamped<'a> {
    Fixed(&'a Stamp),
    Fetched(Arc<Stamp>),
}

impl std::ops::Deref for Stamped<'_> {
    type Target = Stamp;

    fn deref(&self) -> &Stamp {
        match self {
            Self::Fixed(stamp) => stamp,
            Self::Fetched(stamp) => stamp,
        }
    }
}

impl Credential {
    pub async fn stamp(&self) -> Result<Stamped<'_>, String> {
        match self {
            Self::Fixed(stamp) => Ok(Stamped::Fixed(stamp)),
            Self::OAuth(oauth) => oauth.stamp().await.map(Stamped::Fetched),
        }
    }

    /// The upstream answered 401 to `stamp`.
    pub fn refused(&self, stamp: &Stamp) {
        if let Self::OAuth(oauth) = self {
            oauth.discard(stamp);
        }
    }
}
