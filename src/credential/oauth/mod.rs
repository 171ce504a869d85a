//! Signing in to an upstream with an OAuth 2.0 access token (RFC 6749).
//!
//! The token is cached and renewed ahead of its end, and at most one renewal is in flight.

pub mod assertion;
mod client;
pub mod refresh;
mod response;
mod seal;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::sync::Mutex;

pub use self::client::{ClientLogin, GrantType, TokenClient};
use self::response::Issued;
use super::auth::Auth;
use crate::clock;
use crate::secret::Secret;

/// The least time between two token requests, so that no failure can flood the token endpoint.
const PAUSE: Duration = Duration::from_secs(1);

/// How long a call waits for a token. The request for it may go on.
const WAIT: Duration = Duration::from_secs(12);

#[derive(Clone)]
struct TokenState {
    /// The last token, even if it is no longer good.
    last: Option<Secret>,
    token: Result<CachedToken, String>,
    /// When a token was last dropped because the upstream refused it.
    discarded_at: Option<Instant>,
    renew_at: Instant,
}

#[derive(Clone)]
struct CachedToken {
    auth: Arc<Auth>,
    ends_at: Instant,
}

pub struct OAuth {
    pub client: TokenClient,
    state: ArcSwap<TokenState>,
    renewing: Arc<Mutex<()>>,
}

impl OAuth {
    pub fn new(client: TokenClient) -> Arc<Self> {
        let state = TokenState {
            token: Err("no token yet".into()),
            last: None,
            discarded_at: None,
            renew_at: Instant::now(),
        };
        Arc::new(Self { client, state: ArcSwap::from_pointee(state), renewing: Arc::default() })
    }

    pub async fn auth(self: &Arc<Self>) -> Result<Arc<Auth>, String> {
        if Instant::now() >= self.state.load().renew_at
            && let Ok(turn) = self.renewing.clone().try_lock_owned()
        {
            let oauth = self.clone();
            tokio::spawn(async move {
                oauth.renew().await;
                drop(turn);
                oauth.save().await;
            });
        }
        if let Ok(auth) = self.current() {
            return Ok(auth);
        }
        drop(
            tokio::time::timeout(WAIT, self.renewing.lock())
                .await
                .map_err(|_| "no reply in time")?,
        );
        self.current()
    }

    async fn save(&self) {
        if let GrantType::RefreshToken(refresh) = &self.client.grant {
            refresh.save().await;
        }
    }

    /// Returns once the process can exit without losing a refresh token. No renewal starts after.
    pub async fn close(&self) {
        if let GrantType::RefreshToken(_) = self.client.grant {
            std::mem::forget(self.renewing.lock().await);
            self.save().await;
        }
    }

    pub fn sample(&self) -> Auth {
        let mut auth = Auth::authorization("Bearer", &Secret::new("unfetched-token"));
        if self.client.guarded.is_some() {
            auth.turn_on_echo_guard();
        }
        let mut auth = auth.masked();
        auth.fields =
            self.client.fields.iter().map(|name| (name.clone(), name.to_uppercase())).collect();
        auth
    }

    fn current(&self) -> Result<Arc<Auth>, String> {
        match &self.state.load().token {
            Ok(token) if Instant::now() < token.ends_at => Ok(token.auth.clone()),
            Ok(_) => Err("the token has ended".into()),
            Err(why) => Err(why.clone()),
        }
    }

    /// Ends `auth`, unless the upstream has just refused the token before it too.
    pub fn discard(&self, auth: &Auth) {
        self.state.rcu(|state| {
            let mut state = TokenState::clone(state);
            if let Ok(token) = &mut state.token
                && std::ptr::eq(&*token.auth, auth)
                && state.discarded_at.is_none_or(|at| at.elapsed() >= PAUSE)
            {
                token.ends_at = Instant::now();
                state.renew_at = Instant::now();
                state.discarded_at = Some(Instant::now());
            }
            state
        });
    }

    async fn renew(&self) {
        let old = self.state.load_full();
        if Instant::now() < old.renew_at {
            return;
        }
        let previous = old.last.as_ref();
        let issued = self.client.fetch(previous).await;
        let last = issued.as_ref().map(|issued| issued.text.clone()).ok().or(old.last.clone());
        let renewed = issued.map(|issued| self.token(issued, previous)).inspect_err(|why| {
            log::warn!("cannot get a token from {}: {why}", self.client.endpoint.origin);
        });
        self.state.rcu(|state| {
            let (token, renew_at) = match renewed.clone() {
                Ok((token, renew_at)) => (Ok(token), renew_at),
                Err(why) => {
                    let still_good =
                        state.token.clone().ok().filter(|token| Instant::now() < token.ends_at);
                    (still_good.ok_or(why), Instant::now() + PAUSE)
                }
            };
            TokenState { last: last.clone(), token, renew_at, discarded_at: state.discarded_at }
        });
    }

    /// The token, and when to renew it.
    fn token(&self, issued: Issued, previous: Option<&Secret>) -> (CachedToken, Instant) {
        let instant = |at: u64| {
            Instant::now() + Duration::from_millis(at.saturating_sub(clock::Now::read().steady))
        };
        let renew_at = instant(issued.renew_at());
        let mut auth = Auth::authorization("Bearer", &issued.text);
        auth.fields = issued.fields;
        if let Some(others) = &self.client.guarded {
            let own = self.client.secrets().chain(&issued.related).chain(previous);
            others.iter().chain(own).for_each(|secret| auth.hide(secret));
            auth.turn_on_echo_guard();
        }
        (CachedToken { auth: Arc::new(auth), ends_at: instant(issued.ends_at) }, renew_at)
    }
}
