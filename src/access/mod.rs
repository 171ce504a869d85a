//! Who may do what: grants, tokens, scopes and limits.
//!
//! A request reaches an upstream only with a `Permit`, and only `Gate::permit` makes one.

pub mod body_rules;
mod check;
mod follower;
mod issue;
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

pub use self::check::{Identity, Permit, check_address, check_caller, check_terms};
use self::follower::Follower;
use self::issue::AUDITED_REFUSALS;
use self::limiter::Limiter;
use self::mirror::Mirror;
use self::throttle::Throttle;
use self::upkeep::Backlog;
pub use self::upkeep::Retention;
use crate::clock;
use crate::clock::Millis;
use crate::message::refusal::Refusal;
use crate::meter::ledger::Ledger;
use crate::quantity::Limit;
use crate::route::forwarded::subscriber;
use crate::route::{Route, Routes};
use crate::secret::Digest;
use crate::store::{Outcome, StoreLocation, Write, Writer};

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
