//! Authenticates to an upstream with an OAuth 2.0 access token (RFC 6749).
//!
//! The token is cached, and is renewed before it expires. At most one renewal runs at a time.

pub mod assertion;
mod client;
pub mod refresh;
pub mod response;
mod seal;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::sync::Mutex;

pub use self::client::{ClientLogin, GrantType, TokenClient};
use self::response::IssuedToken;
use super::auth::Auth;
use crate::clock;
use crate::secret::Secret;
use crate::telemetry::attention;
use crate::upstream::retry::Backoff;

/// The minimum time between two discarded tokens. It prevents an upstream that refuses every token
/// from causing a flood of token requests.
const MIN_DISCARD_INTERVAL: Duration = Duration::from_secs(1);

/// How long a client's request waits for a token. The token request itself continues after this
/// timeout.
const MAX_WAIT: Duration = Duration::from_secs(12);

#[derive(Clone)]
struct TokenState {
    /// The most recent access token, even if it has expired or was rejected.
    last: Option<Secret>,
    token: Result<CachedToken, String>,
    /// When a token was last discarded because the upstream rejected it.
    discarded_at: Option<Instant>,
    renew_at: Instant,
    /// When to renew even if no request needs a token, so that the refresh token does not expire.
    keep_alive_at: Instant,
    backoff: Backoff,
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
            keep_alive_at: Instant::now(),
            backoff: Backoff::default(),
        };
        Arc::new(Self { client, state: ArcSwap::from_pointee(state), renewing: Arc::default() })
    }

    /// Returns the `Auth` for the cached token, and starts a renewal in the background if one is
    /// due. It waits for the renewal only if there is no valid token.
    pub async fn auth(self: &Arc<Self>) -> Result<Arc<Auth>, String> {
        if Instant::now() >= self.state.load().renew_at
            && let Ok(renewal_lock) = self.renewing.clone().try_lock_owned()
        {
            let oauth = self.clone();
            tokio::spawn(async move {
                oauth.renew().await;
                drop(renewal_lock);
                oauth.save().await;
            });
        }
        if let Ok(auth) = self.current() {
            return Ok(auth);
        }
        drop(
            tokio::time::timeout(MAX_WAIT, self.renewing.lock())
                .await
                .map_err(|_| "no response in time")?,
        );
        self.current()
    }

    /// Uses the refresh token whenever it would otherwise expire, starting now. Never returns.
    pub async fn keep_alive(self: &Arc<Self>) {
        loop {
            let state = self.state.load_full();
            let wait =
                state.keep_alive_at.max(state.renew_at).saturating_duration_since(Instant::now());
            if wait.is_zero() {
                // The renewal runs in a task of its own, so cancelling this loop loses no token.
                let _ = self.auth().await;
                drop(self.renewing.lock().await);
            }
            // A request may renew the token meanwhile, which can make the next renewal earlier.
            tokio::time::sleep(wait.min(Duration::from_secs(60))).await;
        }
    }

    async fn save(&self) {
        if let GrantType::RefreshToken(refresh) = &self.client.grant {
            refresh.save().await;
        }
    }

    /// Waits until the process can exit without losing a refresh token. With a refresh token, no
    /// renewal can start afterwards.
    pub async fn close(&self) {
        if let GrantType::RefreshToken(_) = self.client.grant {
            std::mem::forget(self.renewing.lock().await);
            self.save().await;
        }
    }

    /// Returns a masked `Auth` with placeholder fields, without fetching a token.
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
            Ok(_) => Err("the access token has expired".into()),
            Err(why) => Err(why.clone()),
        }
    }

    /// Expires the cached token if `auth` uses it. Does nothing if another token was discarded
    /// within the last `MIN_DISCARD_INTERVAL`.
    pub fn discard(&self, auth: &Auth) {
        self.state.rcu(|state| {
            let mut state = TokenState::clone(state);
            if let Ok(token) = &mut state.token
                && std::ptr::eq(&*token.auth, auth)
                && state.discarded_at.is_none_or(|at| at.elapsed() >= MIN_DISCARD_INTERVAL)
            {
                token.ends_at = Instant::now();
                state.renew_at = Instant::now() + state.backoff.remaining(clock::monotonic());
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
        let origin = &self.client.endpoint.origin;
        let topic = format!("token {origin} {:p}", self);
        let error = match self.client.fetch(old.last.as_ref()).await {
            Ok(issued) => {
                attention::clear(&topic);
                let renewed = self.state_with(issued, old.last.as_ref());
                self.state.rcu(|state| TokenState {
                    discarded_at: state.discarded_at,
                    ..renewed.clone()
                });
                return;
            }
            Err(error) => error,
        };
        let mut backoff = old.backoff.clone();
        let delay = backoff.failed(&client::schedule(&error), &error, clock::monotonic());
        log::warn!(
            "cannot get a token from {origin}: {error}; the next try is in {}",
            clock::roughly(delay)
        );
        attention::note(topic, format!("Cannot get a token from {origin}: {error}."));
        self.state.rcu(|state| {
            let still_good =
                state.token.clone().ok().filter(|token| Instant::now() < token.ends_at);
            TokenState {
                token: still_good.ok_or(error.to_string()),
                renew_at: Instant::now() + delay,
                backoff: backoff.clone(),
                ..TokenState::clone(state)
            }
        });
    }

    /// Builds the state in which `issued` is the cached token.
    fn state_with(&self, issued: IssuedToken, previous: Option<&Secret>) -> TokenState {
        let instant = |at: u64| {
            Instant::now() + Duration::from_millis(at.saturating_sub(clock::Now::read().steady))
        };
        let renew_at = instant(issued.renew_at());
        let mut auth = Auth::authorization("Bearer", &issued.text);
        auth.fields = issued.fields;
        if let Some(others) = &self.client.guarded {
            let oauth_secrets = self.client.secrets().chain(&issued.related).chain(previous);
            others.iter().chain(oauth_secrets).for_each(|secret| auth.add_secret(secret));
            auth.turn_on_echo_guard();
        }
        TokenState {
            token: Ok(CachedToken { auth: Arc::new(auth), ends_at: instant(issued.ends_at) }),
            last: Some(issued.text),
            discarded_at: None,
            renew_at,
            keep_alive_at: issued.keep_alive_at.map_or(renew_at, instant),
            backoff: Backoff::default(),
        }
    }
}
