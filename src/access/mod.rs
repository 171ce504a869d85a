//! Access control: grants, tokens, scopes and limits.
//!
//! `Gate` holds a worker's access control state. Its methods are grouped by job: `check` admits
//! requests, `issue` issues tokens, and `upkeep` runs the background tasks.

pub mod body_rules;
mod check;
mod follower;
mod issue;
mod jobs;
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
use crate::route::forwarded::client_network;
use crate::route::{Route, Routes};
use crate::secret::Digest;
use crate::store::{Outcome, StoreLocation, Write, Writer};

pub struct GateSettings<'a> {
    pub store: &'a StoreLocation,
    /// How long known tokens keep working while the store cannot be read (`store_grace`).
    pub grace: Duration,
    /// The limit on token requests at each grant URL.
    pub issue_rate: Limit,
    /// The limit on failed authentication attempts from each client address.
    pub failure_rate: Limit,
    pub routes: &'a Routes,
    pub ledger: Option<Ledger>,
}

/// One worker's access control state, shared by all of its requests.
pub struct Gate {
    /// The thread that makes the store writes for which requests have to wait.
    pub store: Writer,
    /// A second store thread, for usage writes and reports, so that they do not delay the writes on
    /// the `store` thread.
    pub reports: Writer,
    pub mirror: Arc<Mirror>,
    pub follower: Follower,
    /// The usage counts that have not been written to the store yet. It is `None` if the config has
    /// `usage: off`.
    pub ledger: Option<Ledger>,
    /// Counts the background tasks that must finish before the worker exits, such as settling a
    /// budget reservation. Each task holds a clone of this `Arc`.
    pub unsettled: Arc<()>,
    grace: Millis,
    /// The limiter for each route's own rate limit, indexed by route id.
    route_rates: Vec<Option<Arc<Limiter>>>,
    /// Limits token requests for each grant URL. Requests are counted by the digest of the URL's
    /// secret, not by the grant's id. After a rotation, requests to the old URL therefore cannot
    /// use up the new URL's allowance.
    issuing: Throttle<Digest>,
    /// Limits how many refused token requests are written to the audit trail, for each URL.
    refusals: Throttle<Digest>,
    /// Limits failed authentication attempts, for each client address.
    failures: Throttle<IpAddr>,
    backlog: Backlog,
}

impl Gate {
    /// Connects to the store, and returns once the mirror (this worker's copy of the grants and
    /// tokens) is loaded.
    pub fn open(settings: GateSettings) -> crate::process::failure::Result<Self> {
        // The steady clock (a wall clock that ignores brief jumps) starts when it is first read, so
        // start it now.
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

    /// Whether the mirror (this worker's copy of the store) is recent enough to admit requests.
    /// `now` is on the monotonic clock.
    pub fn is_fresh(&self, now: Millis) -> bool {
        self.follower.lag(now) <= self.grace
    }

    /// Runs `find` on the mirror (this worker's copy of the store). If that finds nothing, reads
    /// the store's latest changes and runs `find` again.
    async fn look_up<T>(&self, find: impl Fn(&Mirror) -> Option<T>) -> Result<Option<T>, Refusal> {
        // A hit is not trusted while the mirror is being loaded from a snapshot. The snapshot may
        // contain a token whose later revocation has not been applied yet.
        if let Some(found) = find(&self.mirror).filter(|_| self.mirror.is_complete()) {
            return Ok(Some(found));
        }
        Box::pin(self.follower.catch_up()).await?;
        let found = find(&self.mirror);
        if self.mirror.is_complete() { Ok(found) } else { Err(Refusal::STORE_DOWN) }
    }

    /// Counts a failed authentication attempt, and returns the refusal to send: `refusal`, or
    /// `FAILURE_RATE` if the address is over its limit. Valid requests from the address still pass.
    pub fn failed(&self, refusal: Refusal, from: IpAddr) -> Refusal {
        match self.failures.count(client_network(from), clock::monotonic()) {
            Ok(()) => refusal,
            Err(seconds) => Refusal::FAILURE_RATE.retry_after(seconds),
        }
    }

    /// Writes to the store, and then updates the mirror (this worker's copy of the store). This
    /// worker therefore enforces the change before the caller reports it. While the store's changes
    /// cannot be read, every write except a revocation is refused without being tried.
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
