//! Budgets: a call first reserves the most that it can cost. When the call ends, it is settled,
//! which means that its actual cost replaces the reservation.
//!
//! The store admits a call only while the used and the reserved amounts together are below the
//! budget. So only the last admitted call can exceed the budget, however many nodes share it.
//! `BudgetState` makes this worker's decisions without doing any I/O. `Budget` reads the clock for
//! it, and makes the store writes.

mod state;
mod tab;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout_at};

pub use self::state::Amount;
use self::state::{BudgetAction, BudgetEvent, BudgetLimits, BudgetState};
pub use self::tab::Tab;
use crate::clock::{self, Now};
use crate::message::refusal::Refusal;
use crate::store::{BudgetShares, HOLD_LEASE, Hold, Terms, Write, Writer};

/// The longest time that a call waits when other calls in progress have reserved all that is left
/// of the budget. After this time the call is refused.
pub const LONGEST_WAIT: Duration = Duration::from_secs(30);

const RENEW_EVERY: Duration = Duration::from_millis(HOLD_LEASE / 4);
const RETRY_EVERY: Duration = Duration::from_millis(500);

/// The `--budget` and `--spend` limits of a grant. A new value is created whenever the grant's
/// terms change.
pub struct Budget {
    limits: BudgetLimits,
    state: Mutex<BudgetState>,
    /// Waiting calls queue on this lock, so that only the first of them polls the store.
    queue: tokio::sync::Mutex<()>,
}

/// A call that wants a reservation.
pub struct ReserveRequest<'a> {
    pub worst_case: Amount,
    /// When the call stops waiting for other calls to release their reservations, and is refused.
    pub deadline: Instant,
    pub store: &'a Writer,
    /// Counts the tasks that must finish before the worker exits. The reservation holds a clone of
    /// this `Arc` until the call's actual cost has been written to the store.
    pub unsettled: &'a Arc<()>,
}

/// Part of a budget, reserved for one call in progress. Dropping the reservation settles it: the
/// store releases the reserved amount and records the actual cost. That cost is the amount given to
/// `charge`, or zero if `charge` was not called.
pub struct Reservation {
    budget: Arc<Budget>,
    store: Writer,
    /// Identifies the reservation in the store, where it is called a hold.
    hold: Hold,
    charged: Amount,
    /// Keeps the worker from exiting before the reservation is settled. `None` if the store did not
    /// confirm the reservation, in which case there is nothing to settle.
    unsettled: Option<Arc<()>>,
    /// The task that keeps renewing the reservation in the store, so that it does not expire during
    /// a long call.
    renewing: Option<AbortHandle>,
}

impl Budget {
    /// Creates the grant's budgets. Returns `None` if it has neither `--budget` nor `--spend`.
    pub fn of(grant: &Arc<str>, terms: &Terms) -> Option<Arc<Self>> {
        terms.has_budget().then(|| {
            let limits =
                BudgetLimits { grant: grant.clone(), units: terms.budget, spend: terms.spend };
            Arc::new(Self { limits, state: <_>::default(), queue: <_>::default() })
        })
    }

    /// Reserves the most that the call can cost. If other calls in progress have reserved all that
    /// is left, this waits for them. Returns `None` if `is_outdated` reports during the wait that
    /// the grant's terms have changed.
    pub async fn reserve(
        self: &Arc<Self>,
        request: &ReserveRequest<'_>,
        is_outdated: impl Fn() -> bool,
    ) -> Result<Option<Reservation>, Refusal> {
        let shares = self.limits.shares_to_reserve(request.worst_case, Now::read());
        let nobody_waits = self.queue.try_lock().is_ok();
        if nobody_waits && let Ok(reservation) = self.try_to_reserve(request, &shares).await? {
            return Ok(Some(reservation));
        }
        let waiting = async {
            let _guard = self.queue.lock().await;
            while !is_outdated() {
                match self.try_to_reserve(request, &shares).await? {
                    Ok(reservation) => return Ok(Some(reservation)),
                    Err(pause) => sleep(pause).await,
                }
            }
            Ok(None)
        };
        timeout_at(request.deadline, waiting)
            .await
            .unwrap_or(Err(Refusal::BUDGET_RESERVED.retry_after(1)))
    }

    /// Refuses a call if the store has just said that the budget is used up.
    pub fn check_cached(&self) -> Result<(), Refusal> {
        match self.handle(BudgetEvent::CallReady) {
            BudgetAction::Refuse(refusal) => Err(refusal),
            _ => Ok(()),
        }
    }

    /// Returns the shares that charge `amount` to these budgets.
    pub fn shares(&self, amount: Amount) -> Box<BudgetShares> {
        self.limits.shares(amount, Now::read())
    }

    fn new_hold(&self) -> Hold {
        Hold { grant: self.limits.grant.to_string(), id: hex::encode(rand::random::<[u8; 12]>()) }
    }

    /// Charges a cost that has no reservation. The store only settles a reservation, so this first
    /// makes an empty one, which no budget refuses.
    fn charge_unreserved(&self, amount: Amount, store: &Writer, unsettled: Arc<()>) {
        let hold = self.new_hold();
        drop(store.write(Write::Reserve(hold.clone(), <_>::default())));
        write_until_confirmed(store, Write::Settle(hold, self.shares(amount)), unsettled);
    }

    fn handle(&self, event: BudgetEvent) -> BudgetAction {
        self.state.lock().handle(event, clock::now(), clock::monotonic())
    }

    /// Makes one attempt to reserve `shares` in the store. `Ok(Err(pause))` means that calls in
    /// progress have reserved all that is left, and that the caller should retry after `pause`.
    async fn try_to_reserve(
        self: &Arc<Self>,
        request: &ReserveRequest<'_>,
        shares: &BudgetShares,
    ) -> Result<Result<Reservation, Duration>, Refusal> {
        self.check_cached()?;
        let hold = self.new_hold();
        // The `Reservation` is created before the write. If this future is dropped during the
        // write, dropping the `Reservation` then releases the amount in the store.
        let mut reservation = Reservation {
            budget: self.clone(),
            store: request.store.clone(),
            hold: hold.clone(),
            charged: Amount::default(),
            unsettled: Some(request.unsettled.clone()),
            renewing: None,
        };
        let outcome =
            request.store.write(Write::Reserve(hold.clone(), shares.clone().into())).await;
        let action =
            self.handle(outcome.map_or(BudgetEvent::StoreFailed, BudgetEvent::StoreAnswered));
        if action == BudgetAction::Admit {
            let renewing = tokio::spawn(keep_renewing(request.store.clone(), hold));
            reservation.renewing = Some(renewing.abort_handle());
            return Ok(Ok(reservation));
        }
        // A write that was reported as failed may still have reserved the amount in the store.
        // Nothing renews that reservation, so it expires by itself.
        reservation.unsettled = None;
        match action {
            BudgetAction::Wait(pause) => Ok(Err(pause)),
            BudgetAction::Refuse(refusal) => Err(refusal),
            BudgetAction::AskStore | BudgetAction::Admit => Err(Refusal::INTERNAL),
        }
    }
}

/// Queues a write at once, and retries it until the store confirms it. The worker does not exit
/// before then, because the task holds `unsettled`.
pub fn write_until_confirmed(store: &Writer, write: Write, unsettled: Arc<()>) {
    let (store, mut written) = (store.clone(), store.write(write.clone()));
    tokio::spawn(async move {
        while written.await.is_err() {
            sleep(RETRY_EVERY).await;
            written = store.write(write.clone());
        }
        drop(unsettled);
    });
}

async fn keep_renewing(store: Writer, hold: Hold) {
    loop {
        sleep(RENEW_EVERY).await;
        let _ = store.write(Write::Renew(hold.clone())).await;
    }
}

impl Reservation {
    /// Releases the reservation, and charges `amount` as the call's actual cost.
    pub fn charge(mut self, amount: Amount) {
        self.charged = amount;
    }

    /// Leaves the reservation in the store, for a background job to take over. Returns its id.
    pub fn hand_over(mut self) -> String {
        self.unsettled = None;
        self.hold.id.clone()
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.renewing.as_ref().inspect(|renewing| renewing.abort());
        let Some(unsettled) = self.unsettled.take() else { return };
        // The write is queued at once, so the store sees it before this client's next call.
        let settle = Write::Settle(self.hold.clone(), self.budget.shares(self.charged));
        write_until_confirmed(&self.store, settle, unsettled);
    }
}
