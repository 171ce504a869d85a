//! A refresh token that the provider may replace at each use (RFC 6749, section 6).
//!
//! To use an old one can revoke them all. So the newest is in the store, sealed, along with the
//! access token that came with it, and only the holder of a lease in the store may use it.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::response::{Issued, TokenResponse};
use super::seal::Seal;
use crate::clock::{self, Millis};
use crate::secret::Secret;
use crate::store::{Limit, Outcome, Sealed, Write, Writer};
use crate::upstream::auth::Fields;

/// A process that dies in a refresh holds the others up for this long.
const LEASE: Limit = Limit { count: 1, period: 25_000 };

/// A token request, and the write of its result.
const LONGEST_USE: Millis = 13_000;

/// How long the lease is waited for.
const WAIT: Duration = Duration::from_millis(LONGEST_USE + 1000);
const ASK_EVERY: Duration = Duration::from_millis(100);

/// What is sealed. It is part of the stored format.
#[derive(Clone, Serialize, Deserialize)]
struct Saved {
    refresh_token: String,
    /// By purpose: routes that share a refresh token may ask for different scopes.
    access: BTreeMap<String, Access>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Access {
    token: String,
    fields: Fields,
    asked_at: Millis,
    ends_at: Millis,
}

/// What one route wants of a refresh.
pub struct Wanted<'a> {
    pub purpose: String,
    pub fields: &'a [String],
    /// The access token that is to be replaced.
    pub previous: Option<&'a Secret>,
}

pub struct Refresh {
    /// The one in the config. It stays the key to its successors.
    pub first: Secret,
    seal: Seal,
    store: OnceLock<Writer>,
    /// The newest that this process has seen, in case the store loses it or has not taken it yet.
    known: Mutex<Option<Sealed>>,
    unsaved: AtomicBool,
}

impl Saved {
    fn issued(&self, purpose: &str) -> Option<Issued> {
        let Access { token, fields, asked_at, ends_at } = self.access.get(purpose)?.clone();
        let related = vec![Secret::new(&self.refresh_token)];
        Some(Issued { text: Secret::new(token), fields, asked_at, ends_at, related })
    }

    fn usable(&self, wanted: &Wanted) -> Option<Issued> {
        self.issued(&wanted.purpose).filter(|issued| {
            clock::now() < issued.renew_at()
                && wanted.previous.is_none_or(|old| old.expose() != issued.text.expose())
        })
    }
}

impl Refresh {
    pub fn new(first: Secret) -> Self {
        Self {
            seal: Seal::new(&first),
            first,
            store: OnceLock::new(),
            known: Mutex::default(),
            unsaved: false.into(),
        }
    }

    pub fn use_store(&self, store: Writer) {
        let _ = self.store.set(store);
    }

    /// Returns an access token that another node has got, or else calls `ask` with the newest
    /// refresh token.
    pub async fn renew<F>(
        &self,
        wanted: Wanted<'_>,
        ask: impl FnOnce(Secret) -> F,
    ) -> Result<Issued, String>
    where
        F: Future<Output = Result<TokenResponse, String>>,
    {
        let store = self.store.get().ok_or("there is no store for its refresh token")?;
        let started = Instant::now();
        loop {
            let (version, saved) = self.load(store).await?;
            if let Some(issued) = saved.usable(&wanted) {
                return Ok(issued);
            }
            // Each version has a lease of its own, so one that is spent is never given back.
            if let Some(release) = self.lease(store, version).await? {
                let answer = ask(Secret::new(&saved.refresh_token)).await;
                if answer.is_err() {
                    let _ = store.write(release).await;
                }
                return self.keep(store, version + 1, saved, &wanted, answer?).await;
            }
            if started.elapsed() > WAIT {
                return Err("another process is using the refresh token, or died doing so".into());
            }
            tokio::time::sleep(ASK_EVERY).await;
        }
    }

    /// Takes the right to spend `version`, if it is free, and returns the write that gives it back.
    async fn lease(&self, store: &Writer, version: u64) -> Result<Option<Write>, String> {
        let key = format!("refresh:{}:{version}", self.seal.name);
        let take = Write::Take { key: key.clone(), limit: LEASE, want: 1, durable: true };
        // One that was given back has only the rest of its window. If that is too short, it lapses.
        Ok(match store.write(take).await.map_err(|error| error.to_string())? {
            Outcome::Taken { count: 1, ends_at, .. } if clock::now() + LONGEST_USE < ends_at => {
                Some(Write::Return { key, ends_at, count: 1 })
            }
            _ => None,
        })
    }

    /// The newest version, and what it holds.
    async fn load(&self, store: &Writer) -> Result<(u64, Saved), String> {
        let all = store.call(false, |store| store.sealed()).await.flatten();
        let all = all.map_err(|error| error.to_string())?;
        let stored = all.into_iter().find(|sealed| sealed.key == self.seal.name);
        let known = self.known.lock().clone();
        let Some(newest) = known.into_iter().chain(stored).max_by_key(|sealed| sealed.version)
        else {
            return Ok((
                0,
                Saved { refresh_token: self.first.expose().into(), access: BTreeMap::new() },
            ));
        };
        let saved = self.seal.open(&newest).and_then(|plain| serde_json::from_slice(&plain).ok());
        let saved =
            saved.ok_or("the stored refresh token is damaged; put a new one in the config")?;
        Ok((self.known.lock().insert(newest).version, saved))
    }

    /// Keeps the new refresh token, even if the rest of `response` is of no use.
    async fn keep(
        &self,
        store: &Writer,
        version: u64,
        mut saved: Saved,
        wanted: &Wanted<'_>,
        response: TokenResponse,
    ) -> Result<Issued, String> {
        saved.refresh_token = response.field("refresh_token").unwrap_or(saved.refresh_token);
        saved.access.retain(|_, access| clock::now() < access.ends_at);
        let issued = response.issued(wanted.fields);
        if let Ok(Issued { text, fields, asked_at, ends_at, .. }) = issued.clone() {
            let access = Access { token: text.expose().into(), fields, asked_at, ends_at };
            saved.access.insert(wanted.purpose.clone(), access);
        }
        let plain = serde_json::to_vec(&saved).expect("it holds only text and numbers");
        let sealed = self.known.lock().insert(self.seal.close(version, plain)).clone();
        if let Err(error) = store.write(Write::Seal(sealed)).await {
            log::error!("a new refresh token is only in this process's memory for now: {error}");
            self.unsaved.store(true, Relaxed);
        }
        issued.map(|issued| saved.issued(&wanted.purpose).unwrap_or(issued))
    }

    /// Returns once the store has the newest refresh token.
    pub async fn save(&self) {
        while self.unsaved.load(Relaxed) {
            let known = self.known.lock().clone();
            let (Some(store), Some(sealed)) = (self.store.get(), known) else { return };
            match store.write(Write::Seal(sealed.clone())).await {
                Ok(_) => self.unsaved.store(self.known.lock().as_ref() != Some(&sealed), Relaxed),
                Err(_) => tokio::time::sleep(ASK_EVERY).await,
            }
        }
    }
}
