//! Budgets: a call reserves the most that it can cost, and settles for what it did cost.
//!
//! A call is admitted while what is used and what is held together lie below the budget. So only
//! the last call that was admitted can pass it, on however many nodes they run.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::Gate;
use super::mirror::LiveGrant;
use crate::clock;
use crate::message::refusal::Refusal;
use crate::quantity::{LARGEST_SUM, Money};
use crate::store::{
    BudgetShare, BudgetShares, CounterKind, HOLD_LEASE, Hold, Outcome, Write, Writer, current_key,
};

/// How long a call waits for open ones to settle, and how often it asks meanwhile.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
const ASK_EVERY: Duration = Duration::from_millis(20);

const RENEW_EVERY: Duration = Duration::from_millis(HOLD_LEASE / 4);
const RETRY_EVERY: Duration = Duration::from_millis(500);

/// How long the store's "used up" is believed before it is asked again.
const RECHECK: Duration = Duration::from_millis(250);

/// Settles when it is dropped: for nothing, unless it has been charged.
pub struct Reservation {
    store: Writer,
    hold: Hold,
    grant: Arc<LiveGrant>,
    units: u64,
    spend: Money,
    /// `None` once the store is known not to have the hold.
    unsettled: Option<Arc<()>>,
    renewing: Option<AbortHandle>,
}

fn shares(grant: &LiveGrant, units: u64, spend: Money) -> Box<BudgetShares> {
    let now = clock::Now::read();
    let [whole, fraction] = spend.parts();
    Box::new([
        grant.terms.budget.map(|budget| BudgetShare {
            key: current_key(&CounterKind::Budget.key(&grant.id), budget.period, now),
            limit: budget.count,
            period: budget.period,
            whole: units.min(LARGEST_SUM),
            fraction: 0,
        }),
        grant.terms.spend.map(|spend| BudgetShare {
            key: current_key(&CounterKind::Spend.key(&grant.id), spend.period, now),
            limit: spend.amount.parts()[0],
            period: spend.period,
            whole,
            fraction,
        }),
    ])
}

impl Gate {
    /// For a call that costs at most `units` and `spend`.
    pub async fn reserve(
        &self,
        grant: &Arc<LiveGrant>,
        units: u64,
        spend: Money,
    ) -> Result<Reservation, Refusal> {
        let mut most = shares(grant, units, spend);
        for share in most.iter_mut().flatten() {
            share.whole = (share.whole + share.fraction.min(1)).min(share.limit);
        }
        let queue = &grant.budgets.queue;
        if queue.try_lock().is_ok()
            && let Some(reservation) = self.try_to_reserve(grant, &most).await?
        {
            return Ok(reservation);
        }
        let waiting = async {
            let _turn = queue.lock().await;
            loop {
                // The terms may change meanwhile.
                let latest = self.mirror.grant(&grant.id).filter(|_| grant.is_superseded());
                if let Some(latest) = latest {
                    return Box::pin(self.reserve(&latest, units, spend)).await;
                }
                match self.try_to_reserve(grant, &most).await? {
                    Some(reservation) => return Ok(reservation),
                    None => sleep(ASK_EVERY).await,
                }
            }
        };
        timeout(LONGEST_WAIT, waiting).await.unwrap_or(Err(Refusal::BUDGET_HELD.retry_after(1)))
    }

    /// `None` if open calls hold all that is left.
    async fn try_to_reserve(
        &self,
        grant: &Arc<LiveGrant>,
        most: &BudgetShares,
    ) -> Result<Option<Reservation>, Refusal> {
        let refusal =
            |until| Refusal::BUDGET.retry_after(clock::seconds_until(until, clock::now()));
        if let Some((heard, until)) = *grant.budgets.used_up.lock()
            && heard.elapsed() < RECHECK
            && clock::now() < until
        {
            return Err(refusal(until));
        }
        let hold = Hold { grant: grant.id.clone(), id: hex::encode(rand::random::<[u8; 12]>()) };
        // Made first, so that a write which is given up on is undone too.
        let mut reservation = Reservation {
            store: self.store.clone(),
            hold: hold.clone(),
            grant: grant.clone(),
            units: 0,
            spend: Money::default(),
            unsettled: Some(self.unsettled.clone()),
            renewing: None,
        };
        let outcome = self.store.write(Write::Reserve(hold.clone(), most.clone().into())).await;
        if let Ok(Outcome::Done) = outcome {
            let renewing = tokio::spawn(keep_renewing(self.store.clone(), hold));
            reservation.renewing = Some(renewing.abort_handle());
            return Ok(Some(reservation));
        }
        // If a failed write has happened after all, its hold lapses.
        reservation.unsettled = None;
        match outcome {
            Ok(Outcome::AllHeld) => Ok(None),
            Ok(Outcome::UsedUp(until)) => {
                *grant.budgets.used_up.lock() = Some((Instant::now(), until));
                Err(refusal(until))
            }
            _ => Err(Refusal::STORE_DOWN),
        }
    }
}

async fn keep_renewing(store: Writer, hold: Hold) {
    loop {
        sleep(RENEW_EVERY).await;
        let _ = store.write(Write::Renew(hold.clone())).await;
    }
}

impl Reservation {
    pub fn charge(mut self, units: u64, spend: Money) {
        self.units = units;
        self.spend = spend;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.renewing.as_ref().inspect(|renewing| renewing.abort());
        let Some(unsettled) = self.unsettled.take() else { return };
        let settle = Write::Settle(self.hold.clone(), shares(&self.grant, self.units, self.spend));
        let store = self.store.clone();
        // Queued now, and so before this client's next call.
        let mut written = store.write(settle.clone());
        tokio::spawn(async move {
            while written.await.is_err() {
                sleep(RETRY_EVERY).await;
                written = store.write(settle.clone());
            }
            drop(unsettled);
        });
    }
}
