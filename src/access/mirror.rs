//! The mirror: a worker's in-memory copy of the store's grants and token digests.
//!
//! Only the follower thread changes the mirror. It applies the changes in the order in which the
//! store logged them. The maps are sharded, so a lookup locks only one shard of one map.

use std::collections::HashSet;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering::*;
use std::sync::atomic::{AtomicBool, AtomicU64};

use arc_swap::ArcSwap;
use dashmap::DashMap;
use foldhash::fast::RandomState;
use tokio::sync::Semaphore;

use super::body_rules::BodyRules;
use super::limiter::{LimitKind, Limiter};
use super::scope::Scope;
use crate::clock::{self, Millis, Now};
use crate::meter::budget::Budget;
use crate::quantity::Limit;
use crate::secret::Digest;
use crate::store;
use crate::store::{Change, Cursor, Grant, Record, Store, Terms, Token};

/// How many large request bodies of one grant can be buffered at once.
const LARGE_BODIES: usize = 4;

/// The longest time that a new token needs to reach every worker. A token that is younger than this
/// is treated as just issued.
const JUST_ISSUED: Millis = 60_000;

/// One revision of a grant, with its rules parsed and its limiters ready for requests.
pub struct LiveGrant {
    pub id: Arc<str>,
    pub terms: Terms,
    pub scope: Scope,
    pub body_rules: Option<BodyRules>,
    /// Limits how many of this grant's large request bodies are buffered at once, so that one
    /// client cannot take all the buffer memory.
    pub large_bodies: Arc<Semaphore>,
    pub rate: Option<Arc<Limiter>>,
    pub quota: Option<Arc<Limiter>>,
    pub budget: Option<Arc<Budget>>,
    /// When the grant was last used, on the monotonic clock. It is updated only when a write of
    /// that time to the store is queued, and not on every request.
    pub used_at: AtomicU64,
    /// Whether the grant is in the `Backlog` queue that a background task checks for calls to give
    /// back to the store. A limiter may hold such calls, because it has them counted in advance.
    pub is_watched: AtomicBool,
    revoked: AtomicBool,
    /// Whether the mirror has replaced this revision with a newer revision.
    superseded: AtomicBool,
}

/// The latest revision of a grant. The entries for the grant's tokens and secrets share this
/// pointer, so they all see an update at once.
type LatestGrant = Arc<ArcSwap<LiveGrant>>;

impl LiveGrant {
    pub fn limiters(&self) -> impl Iterator<Item = &Limiter> {
        [&self.rate, &self.quota].into_iter().flatten().map(Arc::as_ref)
    }

    /// Builds a revision from a stored grant. If a rate or quota is unchanged from the `earlier`
    /// revision, its limiter is reused, because the limiter may hold calls that the store has
    /// already counted in advance.
    pub fn new(grant: &Grant, earlier: Option<&Self>) -> Self {
        let limiter = |kind, limit: Option<Limit>, old: Option<&Arc<Limiter>>| {
            let kept = old.filter(|old| Some(old.limit) == limit).cloned();
            kept.or_else(|| Some(Limiter::new(kind, &grant.id, limit?)))
        };
        let id: Arc<str> = grant.id.as_str().into();
        Self {
            budget: Budget::of(&id, &grant.terms),
            id,
            terms: grant.terms.clone(),
            scope: Scope::new(&grant.terms.allow),
            body_rules: BodyRules::of(&grant.terms),
            large_bodies: Semaphore::new(LARGE_BODIES).into(),
            rate: limiter(
                LimitKind::Rate,
                grant.terms.rate,
                earlier.and_then(|old| old.rate.as_ref()),
            ),
            quota: limiter(
                LimitKind::Quota,
                grant.terms.quota,
                earlier.and_then(|old| old.quota.as_ref()),
            ),
            used_at: 0.into(),
            is_watched: false.into(),
            revoked: grant.revoked_at.is_some().into(),
            superseded: false.into(),
        }
    }

    pub fn is_revoked(&self) -> bool {
        self.revoked.load(Acquire)
    }

    pub fn is_superseded(&self) -> bool {
        self.superseded.load(Acquire)
    }
}

/// When a token expires. The lifetime is measured on the monotonic clock, so that a jump of the
/// wall clock does not change it.
struct Expiry {
    /// The expiry date in the store.
    date: Millis,
    /// The expiry on the monotonic clock. It is `None` if `date` had already passed when the token
    /// was loaded. `date` is then compared with the wall clock at each use, because the wall clock
    /// may have been ahead and may be corrected.
    deadline: Option<NonZero<Millis>>,
}

impl Expiry {
    fn of(token: &Token) -> Self {
        // After a jump of the wall clock, the token's dates may come from either of two clocks.
        // Workers use the steady clock, which ignores the jump at first, but CLI commands use the
        // wall clock. If the issue date is close to the steady clock's time, assume that the dates
        // came from the steady clock.
        let Now { wall, steady } = Now::read();
        let now = if token.issued_at.abs_diff(steady) < JUST_ISSUED { steady } else { wall };
        let left = token.expires_at.saturating_sub(now.max(token.issued_at));
        let deadline = NonZero::new(left).map(|left| left.saturating_add(clock::monotonic()));
        Self { date: token.expires_at, deadline }
    }
}

/// A token in the mirror, with the revision of its grant that was current at the lookup.
#[derive(Clone)]
pub struct LiveToken {
    pub grant: Arc<LiveGrant>,
    pub expires_at: Millis,
    deadline: Option<NonZero<Millis>>,
}

impl LiveToken {
    fn new((grant, expiry): &(LatestGrant, Expiry)) -> Self {
        let grant = grant.load_full();
        let expires_at = grant.terms.expires_at.unwrap_or(Millis::MAX).min(expiry.date);
        Self { expires_at, deadline: expiry.deadline, grant }
    }

    /// Returns the time until the token or its grant expires. `now` is on the monotonic clock.
    pub fn time_left(&self, now: Millis) -> Millis {
        let until = |date: Millis| date.saturating_sub(clock::now());
        let token_left = self.deadline.map(|deadline| deadline.get().saturating_sub(now));
        let token_left = token_left.unwrap_or_else(|| until(self.expires_at));
        self.grant.terms.expires_at.map_or(token_left, |date| token_left.min(until(date)))
    }

    pub fn is_valid(&self, now: Millis) -> bool {
        self.time_left(now) > 0 && !self.grant.is_revoked()
    }
}

#[derive(Default)]
pub struct Mirror {
    tokens: DashMap<Digest, (LatestGrant, Expiry), RandomState>,
    grants: DashMap<String, LatestGrant, RandomState>,
    /// Grants by the digest of their URL's secret. This may include secrets that have been rotated
    /// out, because the store makes the final decision on a token request.
    by_secret: DashMap<Digest, LatestGrant, RandomState>,
    /// Incremented before and after the mirror is loaded from a snapshot of the store, so it is odd
    /// during the load. A token that is missing during the load may still be valid.
    generation: AtomicU64,
}

impl Mirror {
    pub fn token(&self, digest: &Digest) -> Option<LiveToken> {
        self.tokens.get(digest).map(|token| LiveToken::new(&token))
    }

    pub fn grant(&self, id: &str) -> Option<Arc<LiveGrant>> {
        self.grants.get(id).map(|grant| grant.load_full())
    }

    pub fn grant_by_secret(&self, digest: &Digest) -> Option<Arc<LiveGrant>> {
        self.by_secret.get(digest).map(|grant| grant.load_full())
    }

    /// Whether `digest` belongs to a token or a grant's secret in the mirror.
    pub fn contains_digest(&self, digest: &Digest) -> bool {
        self.tokens.contains_key(digest) || self.by_secret.contains_key(digest)
    }

    /// Whether a token that was valid earlier is known to have expired or been revoked. A token
    /// that is missing from the mirror counts as ended, unless the mirror was being loaded from a
    /// snapshot during the lookup.
    pub fn has_ended(&self, digest: &Digest, now: Millis) -> bool {
        let generation = self.generation.load(SeqCst);
        match self.token(digest) {
            Some(token) => !token.is_valid(now),
            None => self.is_complete() && generation == self.generation.load(SeqCst),
        }
    }

    /// Whether the mirror is complete, which means that it is not being loaded from a snapshot of
    /// the store.
    pub fn is_complete(&self) -> bool {
        self.generation.load(SeqCst).is_multiple_of(2)
    }

    pub fn token_count(&self) -> usize {
        self.tokens.len()
    }

    pub fn apply(&self, change: Change) {
        match change {
            Change::Grant(grant) => self.put_grant(&grant),
            Change::TokenAdded(token) => self.put_token(&token),
            Change::TokenEnded(digest) => drop(self.tokens.remove(&digest)),
        }
    }

    fn put_grant(&self, grant: &Grant) {
        let known = self.grants.get(&grant.id).map(|live| live.clone());
        let live =
            known.unwrap_or_else(|| ArcSwap::from_pointee(LiveGrant::new(grant, None)).into());
        let old = live.load_full();
        old.revoked.store(grant.revoked_at.is_some(), Release);
        if old.terms != grant.terms {
            live.store(LiveGrant::new(grant, Some(&old)).into());
            old.superseded.store(true, Release);
        }
        for secret in
            [Some(grant.secret), grant.previous.map(|(secret, _)| secret)].into_iter().flatten()
        {
            self.by_secret.insert(secret, live.clone());
        }
        self.grants.insert(grant.id.clone(), live);
    }

    fn put_token(&self, token: &Token) {
        if let Some(grant) = self.grants.get(&token.grant) {
            self.tokens.insert(token.digest, (grant.clone(), Expiry::of(token)));
        }
    }

    /// Replaces the mirror's contents with a snapshot of the store, and returns the snapshot's
    /// position in the feed (the store's log of changes). The mirror counts as incomplete until
    /// `mark_complete` is called.
    pub fn load(&self, store: &mut dyn Store) -> store::Result<Cursor> {
        self.generation.fetch_or(1, SeqCst);
        self.tokens.clear();
        self.by_secret.clear();
        let mut present = HashSet::new();
        let cursor = store.snapshot(false, &mut |record| match record {
            Record::Grant(grant) => {
                self.put_grant(&grant);
                present.insert(grant.id);
            }
            Record::Token(token) if present.contains(&token.grant) => self.put_token(&token),
            _ => {}
        })?;
        self.grants.retain(|id, _| present.contains(id));
        Ok(cursor)
    }

    /// Marks the mirror as complete after `load`. The follower thread calls this once it has also
    /// applied all the changes that were made after the snapshot.
    pub fn mark_complete(&self) {
        if !self.is_complete() {
            self.generation.fetch_add(1, SeqCst);
        }
    }

    /// Removes the tokens that can never be valid again, and the tokens that expire by `date`.
    ///
    /// The store also deletes the tokens that expire by `date`. Such a token must not stay in the
    /// mirror, because a token that the store has deleted can no longer be revoked.
    pub fn sweep(&self, date: Millis) {
        let now = clock::monotonic();
        self.tokens.retain(|_, token| {
            let LiveToken { grant, expires_at, deadline } = LiveToken::new(token);
            date < expires_at && deadline.is_none_or(|at| now < at.get()) && !grant.is_revoked()
        });
        if self.tokens.capacity() > 4 * self.tokens.len() + 10_000 {
            self.tokens.shrink_to_fit();
        }
    }
}
