//! Manages a refresh token that the provider may replace at each use (RFC 6749, section 6).
//!
//! Using an outdated refresh token can make the provider revoke all of its tokens. The newest
//! refresh token is therefore kept in the store, encrypted, together with the access token that
//! came with it. Only the process that holds a lease may use it. A process takes the lease by
//! writing the next version of the record. If two processes write the same version, the store
//! accepts only one.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::response::{IssuedToken, TokenResponse};
use super::seal::Seal;
use crate::clock::{self, Millis};
use crate::credential::auth::TokenFields;
use crate::secret::Secret;
use crate::store::{Outcome, Sealed, Write, Writer};
use crate::upstream::retry::ServiceError;

/// How long a lease lasts. The holder extends it while it waits for the provider. If the holder
/// dies, other processes are blocked for up to this long.
const LEASE_DURATION: Duration = Duration::from_secs(10);

/// How many versions are skipped when a new refresh token is stored. The gap puts the new record
/// after any lease that another process has taken in the meantime.
const VERSION_GAP: u64 = 1000;

/// How long to wait before the store is read again or a failed write is retried.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The record that is encrypted and stored. Its fields are part of the stored format.
#[derive(Clone, Serialize, Deserialize)]
struct RefreshState {
    refresh_token: String,
    /// The access tokens, keyed by `RefreshRequest::purpose`. Routes that share a refresh token may
    /// request different scopes.
    access: BTreeMap<String, SavedAccessToken>,
    #[serde(default)]
    leased_until: Millis,
    /// When `refresh_token` must be used to keep it from expiring.
    #[serde(default)]
    keep_alive_at: Millis,
}

#[derive(Clone, Serialize, Deserialize)]
struct SavedAccessToken {
    token: String,
    fields: TokenFields,
    asked_at: Millis,
    ends_at: Millis,
}

/// One route's request for a new access token.
pub struct RefreshRequest<'a> {
    /// Identifies the route's parameters and fields. Routes with the same purpose share an access
    /// token.
    pub purpose: String,
    pub fields: &'a [String],
    /// The access token that is to be replaced.
    pub previous: Option<&'a Secret>,
}

pub struct Refresh {
    /// The refresh token from the config. The refresh tokens that replace it are encrypted with a
    /// key that is derived from it.
    pub configured: Secret,
    seal: Seal,
    store: OnceLock<Writer>,
    /// The newest record that this process has seen. It is used if the store has lost the record or
    /// has not accepted it yet.
    newest_seen: Mutex<Option<Sealed>>,
    /// Whether `newest_seen` holds a refresh token that could not be written to the store yet.
    unsaved: AtomicBool,
}

impl RefreshState {
    fn issued(&self, purpose: &str) -> Option<IssuedToken> {
        let SavedAccessToken { token, fields, asked_at, ends_at } =
            self.access.get(purpose)?.clone();
        let related = vec![Secret::new(&self.refresh_token)];
        let keep_alive_at = Some(self.keep_alive_at);
        Some(IssuedToken {
            text: Secret::new(token),
            fields,
            asked_at,
            ends_at,
            keep_alive_at,
            related,
        })
    }

    /// Returns the stored access token for `request`, unless it is due for renewal or is the token
    /// that the request wants to replace.
    fn usable(&self, request: &RefreshRequest) -> Option<IssuedToken> {
        self.issued(&request.purpose).filter(|issued| {
            clock::Now::read().steady < issued.renew_at()
                && request.previous.is_none_or(|old| old.expose() != issued.text.expose())
        })
    }
}

impl Refresh {
    pub fn new(configured: Secret) -> Self {
        Self {
            seal: Seal::new(&configured),
            configured,
            store: OnceLock::new(),
            newest_seen: Mutex::default(),
            unsaved: false.into(),
        }
    }

    pub fn use_store(&self, store: Writer) {
        let _ = self.store.set(store);
    }

    /// Returns a new access token. If another process has already stored a usable token, that token
    /// is returned. Otherwise this takes the lease and calls `request_token` with the newest
    /// refresh token.
    pub async fn renew<F>(
        &self,
        request: RefreshRequest<'_>,
        request_token: impl FnOnce(Secret) -> F,
    ) -> Result<IssuedToken, ServiceError>
    where
        F: Future<Output = Result<TokenResponse, ServiceError>>,
    {
        let store = self
            .store
            .get()
            .ok_or(ServiceError::lasting("there is no store for its refresh token"))?;
        let started = Instant::now();
        let (mut version, saved) = loop {
            let (version, saved) = self.load(store).await?;
            if let Some(issued) = saved.usable(&request) {
                return Ok(issued);
            }
            if saved.leased_until <= clock::Now::read().steady
                && self.lease(store, version + 1, &saved, LEASE_DURATION).await?
            {
                break (version + 1, saved);
            }
            if started.elapsed() > LEASE_DURATION + 5 * POLL_INTERVAL {
                let cause = "another process is refreshing the token and has had no response yet";
                return Err(ServiceError::passing(cause));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        };
        let extend = async {
            loop {
                tokio::time::sleep(LEASE_DURATION / 4).await;
                version += 1;
                let _ = self.lease(store, version, &saved, LEASE_DURATION).await;
            }
        };
        let response = tokio::select! {
            response = request_token(Secret::new(&saved.refresh_token)) => response,
            never = extend => never,
        };
        if response.is_err() {
            let _ = self.lease(store, version + 1, &saved, Duration::ZERO).await;
        }
        self.store_response(store, version + VERSION_GAP, saved, &request, response?).await
    }

    /// Stores `saved` as `version`, with a lease that lasts for `duration`. Returns false if
    /// another process wrote that version first.
    async fn lease(
        &self,
        store: &Writer,
        version: u64,
        saved: &RefreshState,
        duration: Duration,
    ) -> Result<bool, ServiceError> {
        let leased = RefreshState {
            leased_until: clock::Now::read().steady + clock::millis(duration),
            ..saved.clone()
        };
        let outcome = store.write(Write::Seal(self.sealed(version, &leased))).await;
        Ok(outcome.map_err(|error| ServiceError::passing(error.to_string()))? == Outcome::Done)
    }

    fn sealed(&self, version: u64, saved: &RefreshState) -> Sealed {
        self.seal
            .encrypt(version, serde_json::to_vec(saved).expect("it holds only text and numbers"))
    }

    /// Returns the version number and the contents of the newest record, from the store or from
    /// memory. If there is no record yet, it returns version 0 with the configured refresh token.
    async fn load(&self, store: &Writer) -> Result<(u64, RefreshState), ServiceError> {
        let all = store.call(false, |store| store.sealed()).await.flatten();
        let all = all.map_err(|error| ServiceError::passing(error.to_string()))?;
        let stored = all.into_iter().find(|sealed| sealed.key == self.seal.name());
        let newest_seen = self.newest_seen.lock().clone();
        let Some(newest) =
            newest_seen.into_iter().chain(stored).max_by_key(|sealed| sealed.version)
        else {
            return Ok((
                0,
                RefreshState {
                    refresh_token: self.configured.expose().into(),
                    access: BTreeMap::new(),
                    leased_until: 0,
                    keep_alive_at: 0,
                },
            ));
        };
        let saved =
            self.seal.decrypt(&newest).and_then(|plain| serde_json::from_slice(&plain).ok());
        let saved = saved.ok_or(ServiceError::lasting(
            "the stored refresh token is damaged; put a new one in the config",
        ))?;
        Ok((self.newest_seen.lock().insert(newest).version, saved))
    }

    /// Stores the tokens from `response`, releases the lease and returns the access token. The new
    /// refresh token is stored even if the rest of the response is unusable.
    async fn store_response(
        &self,
        store: &Writer,
        version: u64,
        mut saved: RefreshState,
        request: &RefreshRequest<'_>,
        response: TokenResponse,
    ) -> Result<IssuedToken, ServiceError> {
        saved.refresh_token = response.field("refresh_token").unwrap_or(saved.refresh_token);
        saved.leased_until = 0;
        saved.keep_alive_at = response.keep_alive_at();
        saved.access.retain(|_, access| clock::Now::read().steady < access.ends_at);
        let issued = response.issued(request.fields);
        if let Ok(IssuedToken { text, fields, asked_at, ends_at, .. }) = issued.clone() {
            let access =
                SavedAccessToken { token: text.expose().into(), fields, asked_at, ends_at };
            saved.access.insert(request.purpose.clone(), access);
        }
        let sealed = self.newest_seen.lock().insert(self.sealed(version, &saved)).clone();
        if let Err(error) = store.write(Write::Seal(sealed)).await {
            log::error!("a new refresh token is only in this process's memory for now: {error}");
            self.unsaved.store(true, Relaxed);
        }
        issued.map(|issued| saved.issued(&request.purpose).unwrap_or(issued))
    }

    /// Retries a failed write of the newest refresh token, and returns once the store has it.
    pub async fn save(&self) {
        while self.unsaved.load(Relaxed) {
            let newest_seen = self.newest_seen.lock().clone();
            let (Some(store), Some(sealed)) = (self.store.get(), newest_seen) else { return };
            match store.write(Write::Seal(sealed.clone())).await {
                Ok(_) => {
                    self.unsaved.store(self.newest_seen.lock().as_ref() != Some(&sealed), Relaxed)
                }
                Err(_) => tokio::time::sleep(POLL_INTERVAL).await,
            }
        }
    }
}
