//! The access check: identifies a request's token, and applies its grant's terms and limits.
//!
//! A request reaches an upstream only with a `Permit`, and only `Gate::permit` makes a `Permit`.

use std::net::IpAddr;
use std::sync::Arc;

use super::Gate;
use super::limiter::{Denied, LimitStatus, Limiter};
use super::mirror::{LiveGrant, LiveToken};
use crate::clock;
use crate::message::refusal::Refusal;
use crate::meter::budget::{Amount, LONGEST_WAIT, Reservation, ReserveRequest};
use crate::route::forwarded::is_in_any;
use crate::route::readings::{Denial, Readings};
use crate::route::{Forward, Route};
use crate::secret::Digest;

/// A token that was valid when the client presented it, and the client's address.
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

/// Refuses a client address that is outside the grant's `--from` networks, if it has any.
pub fn check_address(grant: &LiveGrant, from: IpAddr) -> Result<(), Refusal> {
    let networks = &grant.terms.from;
    match networks.is_empty() || is_in_any(from, networks) {
        true => Ok(()),
        false => Err(Refusal::ADDRESS),
    }
}

/// Refuses a caller whose address is not allowed, or whose grant is paused.
pub fn check_caller(grant: &LiveGrant, from: IpAddr) -> Result<(), Refusal> {
    check_address(grant, from)?;
    if grant.terms.paused { Err(Refusal::PAUSED) } else { Ok(()) }
}

/// Checks a request against the grant's terms: the caller, the route and the scope. Every reading
/// (interpretation) of the request must be in scope. Rates, quotas and budgets are not checked
/// here.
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

impl Gate {
    /// Looks up the token that a request presented, and checks that it is valid.
    ///
    /// `presented` is the token's digest, or the reason why no token was found. A request with no
    /// token at all does not count towards its address's limit on failed authentication attempts.
    pub async fn identify(
        &self,
        presented: Result<Digest, Refusal>,
        from: IpAddr,
    ) -> Result<Identity, Refusal> {
        let digest = presented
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

    /// Checks that a request in progress may continue. Its token must not have expired or been
    /// revoked, and the mirror (this worker's copy of the store) must still be recent enough to
    /// trust.
    pub fn recheck(&self, digest: &Digest) -> Result<(), Refusal> {
        let now = clock::monotonic();
        if self.mirror.has_ended(digest, now) {
            return Err(Refusal::BAD_TOKEN);
        }
        if self.is_fresh(now) { Ok(()) } else { Err(Refusal::STORE_DOWN) }
    }

    /// Runs the access check: first the grant's terms, then `extra_check`, then the rates and the
    /// quota. If `is_costly` says that `extra_check` may read a body or reserve a budget, the rates
    /// and the quota come before it. A request that it refuses is never counted against any limit.
    ///
    /// Returns the permit and the output of `extra_check`. `limit_statuses` receives the status of
    /// the limits, even if a limit refuses the request.
    pub async fn permit<'a, T>(
        &self,
        identity: Option<&Identity>,
        route: &'a Route,
        readings: &Readings,
        extra_check: impl Future<Output = Result<T, Refusal>>,
        is_costly: bool,
        limit_statuses: &mut Vec<LimitStatus>,
    ) -> Result<(Permit<'a>, T), Refusal> {
        let forward = route.forward().ok_or(Refusal::INTERNAL)?;
        let grant = identity.map(|identity| &*identity.token.grant);
        if !forward.public {
            let identity = identity.ok_or(Refusal::NO_TOKEN)?;
            check_terms(&identity.token.grant, route, readings, identity.from)?;
        }
        let rate = grant.and_then(|grant| grant.rate.as_deref());
        let quota = grant.and_then(|grant| grant.quota.as_deref());
        let limiters = [rate, self.route_rates[route.id].as_deref(), quota];
        let has_limits = limiters.iter().any(Option::is_some);
        if has_limits && is_costly {
            Box::pin(self.count(identity, limiters, limit_statuses)).await?;
        }
        let output = extra_check.await.inspect_err(|_| self.refund(limiters, limit_statuses))?;
        if has_limits && !is_costly {
            self.count(identity, limiters, limit_statuses).await?;
        }
        Ok((Permit { route, forward }, output))
    }

    /// Gives a call back to each limiter that has counted it, which is each that has a status.
    fn refund(&self, limiters: [Option<&Limiter>; 3], limit_statuses: &mut [LimitStatus]) {
        for (limiter, taken) in limiters.iter().flatten().zip(limit_statuses) {
            limiter.refund(taken, &self.store);
            taken.left += 1;
        }
    }

    /// Counts a call against all the limiters. If any limiter refuses the call, the limiters that
    /// have already counted it are refunded.
    async fn count(
        &self,
        identity: Option<&Identity>,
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
            let taken = limiter.take(&self.store).await;
            identity.inspect(|identity| self.backlog.watch_limiters(&identity.token.grant));
            let denied = match taken {
                Ok(taken) => {
                    limit_statuses.push(taken);
                    continue;
                }
                Err(denied) => denied,
            };
            self.refund(limiters, limit_statuses);
            let Denied::Exhausted(exhausted) = denied else { return Err(Refusal::STORE_DOWN) };
            limit_statuses.push(exhausted);
            return Err(exhausted.refusal());
        }
        Ok(())
    }

    /// Reserves `worst_case`, the most that the call can cost, from the grant's budgets. Returns
    /// `None` if the grant has no budget.
    ///
    /// The call may have to wait for other calls to release their reservations. If the grant's
    /// terms change during that wait, the new terms apply.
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
}
