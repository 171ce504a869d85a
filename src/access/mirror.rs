//! The grants and token digests that a process holds in memory.
//!
//! Only the follower writes here, in the feed's order. A look-up locks one shard of one map.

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

const LARGE_BODIES: usize = 4;

/// A new token reaches every worker within this time.
const JUST_ISSUED: Millis = 60_000;

/// One revision of a grant, as the request path needs it.
pub struct LiveGrant {
    pub id: Arc<str>,
    pub terms: Terms,
    pub scope: Scope,
    pub body_rules: Option<BodyRules>,
    /// Turns at the memory for bodies that are read ahead, so that one client cannot take it all.
    pub large_bodies: Arc<Semaphore>,
    pub rate: Option<Arc<Limiter>>,
    pub quota: Option<Arc<Limiter>>,
    pub budget: Option<Arc<Budget>>,
    /// The last use that was noted for the store, on the monotonic clock.
    pub used_at: AtomicU64,
    /// Whether the upkeep is watching its limiters.
    pub counting: AtomicBool,
    revoked: AtomicBool,
    superseded: AtomicBool,
}

/// The latest revision of a grant, which its tokens and its secrets share.
type Latest = Arc<ArcSwap<LiveGrant>>;

impl LiveGrant {
    pub fn limiters(&self) -> impl Iterator<Item = &Limiter> {
        [&self.rate, &self.quota].into_iter().flatten().map(Arc::as_ref)
    }

    /// A limit that `earlier` has too keeps its limiter, which holds calls that the store has counted.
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
            counting: false.into(),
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

/// When a token ends. Its lifetime is an interval, so a jump of the wall clock does not change it.
struct Expiry {
    date: Millis,
    /// On the monotonic clock. `None` if the date had passed when the token was loaded. The date
    /// then decides, because the wall clock may have been ahead.
    deadline: Option<NonZero<Millis>>,
}

impl Expiry {
    fn of(token: &Token) -> Self {
        // After a jump, workers date new tokens by the steady clock, and commands by the wall clock.
        let Now { wall, steady } = Now::read();
        let now = if token.issued_at.abs_diff(steady) < JUST_ISSUED { steady } else { wall };
        let left = token.expires_at.saturating_sub(now.max(token.issued_at));
        let deadline = NonZero::new(left).map(|left| left.saturating_add(clock::monotonic()));
        Self { date: token.expires_at, deadline }
    }
}

#[derive(Clone)]
pub struct LiveToken {
    pub grant: Arc<LiveGrant>,
    pub expires_at: Millis,
    deadline: Option<NonZero<Millis>>,
}

impl LiveToken {
    fn new((grant, expiry): &(Latest, Expiry)) -> Self {
        let grant = grant.load_full();
        let expires_at = grant.terms.expires_at.unwrap_or(Millis::MAX).min(expiry.date);
        Self { expires_at, deadline: expiry.deadline, grant }
    }

    /// `now` is on the monotonic clock.
    pub fn time_left(&self, now: Millis) -> Millis {
        let until = |date: Millis| date.saturating_sub(clock::now());
        let own = self.deadline.map(|deadline| deadline.get().saturating_sub(now));
        let own = own.unwrap_or_else(|| until(self.expires_at));
        self.grant.terms.expires_at.map_or(own, |date| own.min(until(date)))
    }

    pub fn is_valid(&self, now: Millis) -> bool {
        self.time_left(now) > 0 && !self.grant.is_revoked()
    }
}

#[derive(Default)]
pub struct Mirror {
    tokens: DashMap<Digest, (Latest, Expiry), RandomState>,
    grants: DashMap<String, Latest, RandomState>,
    /// May hold secrets that have been rotated away. The store has the last word on a claim.
    by_secret: DashMap<Digest, Latest, RandomState>,
    /// Odd while a snapshot is being loaded, when a missing token proves nothing.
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

    /// Whether this is the digest of a token or of a grant's secret.
    pub fn knows(&self, digest: &Digest) -> bool {
        self.tokens.contains_key(digest) || self.by_secret.contains_key(digest)
    }

    /// Whether a token that was valid is now known not to be.
    pub fn has_ended(&self, digest: &Digest, now: Millis) -> bool {
        let generation = self.generation.load(SeqCst);
        match self.token(digest) {
            Some(token) => !token.is_valid(now),
            None => self.is_whole() && generation == self.generation.load(SeqCst),
        }
    }

    pub fn is_whole(&self) -> bool {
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

    /// Replaces all that is held. The mirror is whole again after `mark_whole`.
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

    pub fn mark_whole(&self) {
        if !self.is_whole() {
            self.generation.fetch_add(1, SeqCst);
        }
    }

    /// Drops the tokens that have ended for good. The store drops those that expire by `date`, and
    /// a token that the store has dropped could no longer be revoked.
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
