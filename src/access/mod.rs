//! Who may do what: grants, tokens, scopes and limits.
//!
//! A request reaches an upstream only with a `Permit`, and only `Gate::permit` makes one.

pub mod body_rules;
mod follower;
pub mod limiter;
pub mod lists;
pub mod mirror;
pub mod operations;
pub mod own_secrets;
pub mod presented;
pub mod rate_limit_fields;
pub mod remaining;
pub mod scope;
pub mod sources;
pub mod terms;
mod throttle;
mod upkeep;
pub mod validate;
pub mod views;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use self::follower::Follower;
use self::limiter::{Denied, LimitStatus, Limiter};
use self::mirror::{LiveGrant, LiveToken, Mirror};
use self::throttle::Throttle;
use self::upkeep::Backlog;
pub use self::upkeep::Retention;
use crate::clock;
use crate::clock::Millis;
use crate::message::refusal::Refusal;
use crate::meter::budget::{Amount, LONGEST_WAIT, Reservation, ReserveRequest};
use crate::meter::ledger::Ledger;
use crate::quantity::{Limit, Period};
use crate::route::forwarded::{is_in_any, subscriber};
use crate::route::readings::{Denial, Readings};
use crate::route::{Forward, Route, Routes};
use crate::secret::{Digest, Secret, SecretKind};
use crate::store::{Claim, Ended, Outcome, StoreLocation, Token, Write, Writer};
use crate::telemetry::metrics::METRICS;

/// How many refusals of one ended URL are audited, so that its holder cannot flood the trail.
const AUDITED_REFUSALS: Limit = Limit { count: 20, period: Period::Span(clock::HOUR) };

/// A token that was valid when it was shown.
pub struct Identity {
    pub digest: Digest,
    pub token: LiveToken,
    pub from: IpAddr,
}

/// The proof that one request may use one route.
pub struct Permit<'a> {
    route: &'a Route,
    forward: &'a Forward,
}

impl<'a> Permit<'a> {
    pub fn route(&self) -> &'a Route {
        self.route
    }

    pub fn forward(&self) -> &'a Forward {
        self.forward
    }
}

pub struct GateSettings<'a> {
    pub store: &'a StoreLocation,
    pub grace: Duration,
    pub issue_rate: Limit,
    pub failure_rate: Limit,
    pub routes: &'a Routes,
    pub ledger: Option<Ledger>,
}

pub struct Gate {
    pub store: Writer,
    /// For reports and the usage behind them, which must not hold up a request's write.
    pub reports: Writer,
    pub mirror: Arc<Mirror>,
    pub follower: Follower,
    /// `None` with `usage: off`.
    pub ledger: Option<Ledger>,
    /// Cloned by work that the worker must not exit before, and that has no connection.
    pub unsettled: Arc<()>,
    grace: Millis,
    /// By route id.
    route_rates: Vec<Option<Arc<Limiter>>>,
    /// By URL, so that one which was rotated away cannot use up its successor's share.
    issuing: Throttle<Digest>,
    refusals: Throttle<Digest>,
    failures: Throttle<IpAddr>,
    backlog: Backlog,
}

pub fn check_address(grant: &LiveGrant, from: IpAddr) -> Result<(), Refusal> {
    let networks = &grant.terms.from;
    match networks.is_empty() || is_in_any(from, networks) {
        true => Ok(()),
        false => Err(Refusal::ADDRESS),
    }
}

/// Whether any call with `grant` could be admitted from this address.
pub fn check_caller(grant: &LiveGrant, from: IpAddr) -> Result<(), Refusal> {
    check_address(grant, from)?;
    if grant.terms.paused { Err(Refusal::PAUSED) } else { Ok(()) }
}

/// Whether `grant` covers every reading of a request to `route`, limits apart.
pub fn check_terms(
    grant: &LiveGrant,
    route: &Route,
    readings: &Readings,
    from: IpAddr,
) -> Result<(), Denial> {
    check_caller(grant, from)?;
    if !grant.terms.routes.contains(&route.name) {
        return Err(Refusal::ROUTE_NOT_GRANTED.into());
    }
    grant.scope.check(readings)
}

/// A new token of a grant, and its record. It ends no later than the grant does.
fn mint(grant: &str, terms: &crate::store::Terms) -> (Secret, Token) {
    let secret = SecretKind::Token.mint();
    // A date from a slip of the wall clock would give the token a wrong life in every later worker.
    let issued_at = clock::Now::read().steady;
    let expires_at = issued_at
        .saturating_add(terms.token_ttl)
        .min(terms.expires_at.unwrap_or(clock::END_OF_9999));
    let token = Token { digest: secret.digest(), grant: grant.into(), issued_at, expires_at };
    (secret, token)
}

impl Gate {
    pub fn open(settings: GateSettings) -> crate::process::failure::Result<Self> {
        // The steady clock starts at its first reading.
        clock::Now::read();
        let mirror = Arc::<Mirror>::default();
        let route_rate = |route: &Route| {
            Some(Limiter::new(limiter::LimitKind::RouteRate, &route.name, route.forward()?.rate?))
        };
        Ok(Self {
            store: Writer::start(settings.store.open()?)?,
            reports: Writer::start(settings.store.open()?)?,
            follower: Follower::start(settings.store.open()?, mirror.clone())?,
            mirror,
            ledger: settings.ledger,
            unsettled: Arc::new(()),
            grace: clock::millis(settings.grace),
            route_rates: settings.routes.all.iter().map(route_rate).collect(),
            issuing: Throttle::new(settings.issue_rate),
            refusals: Throttle::new(AUDITED_REFUSALS),
            failures: Throttle::new(settings.failure_rate),
            backlog: Backlog::default(),
        })
    }

    /// Whether the mirror is recent enough to admit anyone. `now` is on the monotonic clock.
    pub fn is_fresh(&self, now: Millis) -> bool {
        self.follower.lag(now) <= self.grace
    }

    /// Looks in the mirror, and on a miss looks again after catching up with the store.
    async fn look_up<T>(&self, find: impl Fn(&Mirror) -> Option<T>) -> Result<Option<T>, Refusal> {
        // A snapshot being loaded may hold what the feed after it will end.
        if let Some(found) = find(&self.mirror).filter(|_| self.mirror.is_whole()) {
            return Ok(Some(found));
        }
        Box::pin(self.follower.catch_up()).await?;
        let found = find(&self.mirror);
        if self.mirror.is_whole() { Ok(found) } else { Err(Refusal::STORE_DOWN) }
    }

    /// Counts a failed attempt. Past the limit the answer changes, but only ever for failures.
    pub fn failed(&self, refusal: Refusal, from: IpAddr) -> Refusal {
        match self.failures.count(subscriber(from), clock::monotonic()) {
            Ok(()) => refusal,
            Err(seconds) => Refusal::FAILURE_RATE.retry_after(seconds),
        }
    }

    pub async fn identify(
        &self,
        shown: Result<Digest, Refusal>,
        from: IpAddr,
    ) -> Result<Identity, Refusal> {
        let digest = shown
            .map_err(|why| if why == Refusal::NO_TOKEN { why } else { self.failed(why, from) })?;
        let found = self.look_up(|mirror| mirror.token(&digest)).await?;
        let now = clock::monotonic();
        let token = found
            .filter(|token| token.is_valid(now))
            .ok_or_else(|| self.failed(Refusal::BAD_TOKEN, from))?;
        if !self.is_fresh(now) {
            return Err(Refusal::STORE_DOWN);
        }
        self.backlog.note_use(&token.grant, now);
        Ok(Identity { digest, token, from })
    }

    /// Whether a request that was admitted with this token may go on.
    pub fn recheck(&self, digest: &Digest) -> Result<(), Refusal> {
        let now = clock::monotonic();
        if self.mirror.has_ended(digest, now) {
            return Err(Refusal::BAD_TOKEN);
        }
        if self.is_fresh(now) { Ok(()) } else { Err(Refusal::STORE_DOWN) }
    }

    /// The access check. `admit` has a say after the grant's terms and before anything is counted,
    /// and what it yields comes back with the permit.
    /// `limit_statuses` receives how each limit stands, on a refusal too.
    pub async fn permit<'a, T>(
        &self,
        identity: Option<&Identity>,
        route: &'a Route,
        readings: &Readings,
        admit: impl Future<Output = Result<T, Refusal>>,
        limit_statuses: &mut Vec<LimitStatus>,
    ) -> Result<(Permit<'a>, T), Refusal> {
        let forward = route.forward().ok_or(Refusal::INTERNAL)?;
        let grant = identity.map(|identity| &*identity.token.grant);
        if !forward.public {
            let identity = identity.ok_or(Refusal::NO_TOKEN)?;
            check_terms(&identity.token.grant, route, readings, identity.from)?;
        }
        let admitted = admit.await?;
        let rate = grant.and_then(|grant| grant.rate.as_deref());
        let quota = grant.and_then(|grant| grant.quota.as_deref());
        let limiters = [rate, self.route_rates[route.id].as_deref(), quota];
        if limiters.iter().any(Option::is_some) {
            let counted = self.count(limiters, limit_statuses).await;
            identity.inspect(|identity| self.backlog.watch_limiters(&identity.token.grant));
            counted?;
        }
        Ok((Permit { route, forward }, admitted))
    }

    /// Counts a call against every limiter, or against none.
    async fn count(
        &self,
        limiters: [Option<&Limiter>; 3],
        limit_statuses: &mut Vec<LimitStatus>,
    ) -> Result<(), Refusal> {
        let now = clock::monotonic();
        limit_statuses
            .extend(limiters.iter().flatten().filter_map(|limiter| limiter.exhausted(now)));
        if let Some(longest) = limit_statuses.iter().max_by_key(|status| status.lasts_until()) {
            return Err(longest.refusal());
        }
        for limiter in limiters.into_iter().flatten() {
            let denied = match limiter.take(&self.store).await {
                Ok(taken) => {
                    limit_statuses.push(taken);
                    continue;
                }
                Err(denied) => denied,
            };
            for (limiter, taken) in limiters.iter().flatten().zip(limit_statuses.iter_mut()) {
                limiter.refund(taken, &self.store);
                taken.left += 1;
            }
            let Denied::Exhausted(exhausted) = denied else { return Err(Refusal::STORE_DOWN) };
            limit_statuses.push(exhausted);
            return Err(exhausted.refusal());
        }
        Ok(())
    }

    /// Reserves `worst_case` from the grant's budgets. If the terms change while the call waits, the
    /// new terms apply. Returns `None` if the grant has no budget.
    pub async fn reserve(
        &self,
        grant: &Arc<LiveGrant>,
        worst_case: Amount,
    ) -> Result<Option<Reservation>, Refusal> {
        let deadline = tokio::time::Instant::now() + LONGEST_WAIT;
        let request =
            ReserveRequest { worst_case, deadline, store: &self.store, unsettled: &self.unsettled };
        let mut grant = grant.clone();
        while let Some(budget) = &grant.budget {
            let newer = || self.mirror.grant(&grant.id).filter(|_| grant.is_superseded());
            match budget.reserve(&request, || newer().is_some()).await? {
                Some(reservation) => return Ok(Some(reservation)),
                None => grant = newer().unwrap_or_else(|| grant.clone()),
            }
        }
        Ok(None)
    }

    pub async fn find_grant(
        &self,
        secret: &[u8],
        from: IpAddr,
    ) -> Result<(Arc<LiveGrant>, Digest), Refusal> {
        let unknown = || self.failed(Refusal::UNKNOWN_GRANT, from);
        let digest = SecretKind::Grant.digest(secret).ok_or_else(unknown)?;
        let grant = self.look_up(|mirror| mirror.grant_by_secret(&digest)).await?;
        Ok((grant.ok_or_else(unknown)?, digest))
    }

    /// Spends one use of a grant's URL, whose secret has the digest `claim`.
    pub async fn claim(
        &self,
        grant: &LiveGrant,
        claim: Digest,
        from: IpAddr,
    ) -> Result<(Secret, Token), Refusal> {
        let throttled = |seconds| Refusal::ISSUE_RATE.retry_after(seconds);
        let now = clock::monotonic();
        // An ended grant says so instead.
        if !grant.is_revoked() {
            check_caller(grant, from)?;
        }
        self.issuing.count(claim, now).map_err(throttled)?;
        let (secret, token) = mint(&grant.id, &grant.terms);
        let claim_record =
            Claim { secret: claim, audit_refusal: !self.refusals.is_used_up(&claim, now) };
        let issue = Write::Issue {
            token: token.clone(),
            claim: Some(claim_record),
            from: from.to_string(),
        };
        let refusal = match self.write(issue).await? {
            Outcome::Done => {
                METRICS.tokens_issued.inc();
                return Ok((secret, token));
            }
            Outcome::Ended(Ended::Spent) => Refusal::GRANT_SPENT,
            Outcome::Ended(Ended::Expired) => Refusal::GRANT_EXPIRED,
            Outcome::Ended(Ended::Revoked) => Refusal::GRANT_REVOKED,
            Outcome::Ended(Ended::Rotated) => Refusal::GRANT_ROTATED,
            _ => Refusal::UNKNOWN_GRANT,
        };
        let _ = self.refusals.count(claim, now);
        Err(refusal)
    }

    /// Writes to the store, and has this process obey the result before anyone hears of it.
    pub async fn write(&self, write: Write) -> Result<Outcome, Refusal> {
        if self.follower.is_failing() && !write.is_revocation() {
            return Err(Refusal::STORE_DOWN);
        }
        let outcome = self.store.write(write).await.map_err(|_| Refusal::STORE_DOWN)?;
        // The write is durable even if this read fails.
        let _ = self.follower.read_now().await;
        Ok(outcome)
    }
}
