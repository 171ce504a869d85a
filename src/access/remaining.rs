//! Reads from the store how much of each of a grant's limits is left.

use std::sync::Arc;

use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::mirror::{LiveGrant, Mirror};
use crate::clock::{self, Millis, Now};
use crate::quantity::{Limit, Money, Period};
use crate::store::{self, Counter, CounterKind, Store, Terms, fraction_key};

/// What is left of each limit. A field is null if the grant does not have that limit.
#[derive(Default, Serialize, ToSchema)]
pub struct Left {
    #[schema(required, inline)]
    pub rate: Option<Remaining>,
    #[schema(required, inline)]
    pub quota: Option<Remaining>,
    #[schema(required, inline)]
    pub budget: Option<Remaining>,
    #[schema(required, inline)]
    pub spend: Option<Remaining>,
}

#[derive(Serialize, ToSchema)]
pub struct Remaining {
    pub limit: String,
    #[schema(value_type = f64)]
    pub remaining: Box<RawValue>,
    /// When the limit's window ends. Null if no window is open.
    #[schema(required, format = DateTime)]
    pub resets_at: Option<String>,
}

impl Remaining {
    fn new(limit: impl ToString, remaining: impl ToString, resets_at: Option<Millis>) -> Self {
        Self {
            limit: limit.to_string(),
            remaining: RawValue::from_string(remaining.to_string()).unwrap_or_default(),
            resets_at: resets_at.map(clock::rfc3339),
        }
    }
}

impl Left {
    /// Reads the grant's counters from the store.
    ///
    /// The quota's counter includes calls that a worker has had counted in advance and has not
    /// admitted yet. Those calls are reported as still left. `unspent` returns their number, given
    /// the end of the quota's window.
    pub fn read(
        store: &mut dyn Store,
        grant: &str,
        terms: &Terms,
        unspent: impl Fn(Millis) -> u64,
    ) -> store::Result<Self> {
        let now = Now::read();
        let mut window = |key: &str, period: Period| -> store::Result<_> {
            Ok(store.counter(key)?.filter(|counter| period.time(now) < counter.ends_at))
        };
        let end = |open: Option<Counter>, period: Period| Some(period.date_of(open?.ends_at, now));
        let mut count = |limit: Option<Limit>, key: &str, unspent: &dyn Fn(Millis) -> u64| {
            let Some(limit) = limit else { return store::Result::Ok(None) };
            let open = window(key, limit.period)?;
            let used = open
                .as_ref()
                .map_or(0, |counter| counter.used.saturating_sub(unspent(counter.ends_at)));
            Ok(Some(Remaining::new(
                limit,
                limit.count.saturating_sub(used),
                end(open, limit.period),
            )))
        };
        let mut left = Self {
            rate: count(terms.rate, &CounterKind::Rate.key(grant), &|_| 0)?,
            quota: count(terms.quota, &CounterKind::Quota.key(grant), &unspent)?,
            budget: count(terms.budget, &CounterKind::Budget.key(grant), &|_| 0)?,
            spend: None,
        };
        if let Some(spend) = terms.spend {
            let spend_key = CounterKind::Spend.key(grant);
            let open = window(&spend_key, spend.period)?;
            let parts = [&open, &window(&fraction_key(&spend_key), spend.period)?];
            let used = Money::from_parts(
                parts.map(|part| part.as_ref().map_or(0, |counter| counter.used)),
            );
            left.spend =
                Some(Remaining::new(spend, spend.amount.minus(used), end(open, spend.period)));
        }
        Ok(left)
    }
}

/// A quota, budget or spend limit that a grant has nearly used up.
pub struct NearLimit {
    pub grant: Arc<LiveGrant>,
    pub limit: &'static str,
    pub percent: u64,
}

/// Returns the limits of live grants that are at least 80% used, with the highest percentage first.
pub fn near_limits(store: &mut dyn Store, mirror: &Mirror) -> store::Result<Vec<NearLimit>> {
    const THRESHOLD_PERCENT: u64 = 80;
    let now = Now::read();
    let near_limit = |counter: Counter| {
        let (kind, id) =
            CounterKind::of_key(&counter.key).filter(|_| now.steady < counter.ends_at)?;
        let grant = mirror.grant(id).filter(|grant| !grant.is_revoked())?;
        let (limit, maximum) = match kind {
            CounterKind::Quota => ("quota", grant.terms.quota?.count),
            CounterKind::Budget => ("budget", grant.terms.budget?.count),
            CounterKind::Spend => ("limit on spend", grant.terms.spend?.amount.parts()[0]),
            _ => return None,
        };
        let percent = counter.used.min(maximum) * 100 / maximum;
        let is_live = grant.terms.expires_at.is_none_or(|at| now.wall < at);
        (percent >= THRESHOLD_PERCENT && is_live).then_some(NearLimit { grant, limit, percent })
    };
    let mut all: Vec<_> = store.counters()?.into_iter().filter_map(near_limit).collect();
    all.sort_by_key(|near| std::cmp::Reverse(near.percent));
    Ok(all)
}
