//! A refresh token that the provider may replace at each use (RFC 6749, section 6).
//!
//! To use an old one can revoke them all. So the newest is in the store, sealed, along with the
//! access token that came with it, and only the holder of a lease on it may use it. Of two
//! processes that write the same version, the store takes one, which is what makes a lease.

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
use crate::credential::auth::TokenFields;
use crate::secret::Secret;
use crate::store::{Outcome, Sealed, Write, Writer};

/// A process that dies in a refresh holds the others up for this long. One that lives extends it.
const LEASE: Duration = Duration::from_secs(10);

/// A new refresh token skips this many versions, to come after any lease that was taken meanwhile.
const LEAP: u64 = 1000;

const ASK_EVERY: Duration = Duration::from_millis(100);

/// What is sealed. It is part of the stored format.
#[derive(Clone, Serialize, Deserialize)]
struct Saved {
    refresh_token: String,
    /// By purpose: routes that share a refresh token may ask for different scopes.
    access: BTreeMap<String, Access>,
    #[serde(default)]
    leased_until: Millis,
}

#[derive(Clone, Serialize, Deserialize)]
struct Access {
    token: String,
    fields: TokenFields,
    asked_at: Millis,
    ends_at: Millis,
}

/// What one route wants of a refresh.
pub struct RefreshRequest<'a> {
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

    fn usable(&self, wanted: &RefreshRequest) -> Option<Issued> {
        self.issued(&wanted.purpose).filter(|issued| {
            clock::Now::read().steady < issued.renew_at()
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
        wanted: RefreshRequest<'_>,
        ask: impl FnOnce(Secret) -> F,
    ) -> Result<Issued, String>
    where
        F: Future<Output = Result<TokenResponse, String>>,
    {
        let store = self.store.get().ok_or("there is no store for its refresh token")?;
        let started = Instant::now();
        let (mut version, saved) = loop {
            let (version, saved) = self.load(store).await?;
            if let Some(issued) = saved.usable(&wanted) {
                return Ok(issued);
            }
            if saved.leased_until <= clock::Now::read().steady
                && self.lease(store, version + 1, &saved, LEASE).await?
            {
                break (version + 1, saved);
            }
            if started.elapsed() > LEASE + 5 * ASK_EVERY {
                return Err("another process is still waiting for its answer".into());
            }
            tokio::time::sleep(ASK_EVERY).await;
        };
        let extend = async {
            loop {
                tokio::time::sleep(LEASE / 4).await;
                version += 1;
                let _ = self.lease(store, version, &saved, LEASE).await;
            }
        };
        let answer = tokio::select! {
            answer = ask(Secret::new(&saved.refresh_token)) => answer,
            never = extend => never,
        };
        if answer.is_err() {
            let _ = self.lease(store, version + 1, &saved, Duration::ZERO).await;
        }
        self.keep(store, version + LEAP, saved, &wanted, answer?).await
    }

    /// Writes `version`, as leased for `span`. Returns false if another process was first.
    async fn lease(
        &self,
        store: &Writer,
        version: u64,
        saved: &Saved,
        span: Duration,
    ) -> Result<bool, String> {
        let leased = Saved {
            leased_until: clock::Now::read().steady + clock::millis(span),
            ..saved.clone()
        };
        let outcome = store.write(Write::Seal(self.sealed(version, &leased))).await;
        Ok(outcome.map_err(|error| error.to_string())? == Outcome::Done)
    }

    fn sealed(&self, version: u64, saved: &Saved) -> Sealed {
        self.seal.close(version, serde_json::to_vec(saved).expect("it holds only text and numbers"))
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
                Saved {
                    refresh_token: self.first.expose().into(),
                    access: BTreeMap::new(),
                    leased_until: 0,
                },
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
        wanted: &RefreshRequest<'_>,
        response: TokenResponse,
    ) -> Result<Issued, String> {
        saved.refresh_token = response.field("refresh_token").unwrap_or(saved.refresh_token);
        saved.leased_until = 0;
        saved.access.retain(|_, access| clock::Now::read().steady < access.ends_at);
        let issued = response.issued(wanted.fields);
        if let Ok(Issued { text, fields, asked_at, ends_at, .. }) = issued.clone() {
            let access = Access { token: text.expose().into(), fields, asked_at, ends_at };
            saved.access.insert(wanted.purpose.clone(), access);
        }
        let sealed = self.known.lock().insert(self.sealed(version, &saved)).clone();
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
