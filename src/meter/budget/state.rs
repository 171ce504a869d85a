//! The decisions about one grant's budgets, as a state machine that does no I/O and never reads a
//! clock.

use std::sync::Arc;
use std::time::Duration;

use crate::clock::{self, Millis, Now};
use crate::message::refusal::Refusal;
use crate::quantity::{LARGEST_SUM, Limit, Money, Spend};
use crate::store::{BudgetShare, BudgetShares, CounterKind, Outcome, current_key};

/// How often a waiting call asks the store whether other calls have released their reservations.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// How long "the budget is used up" is cached before the store is asked again.
const RECHECK: Millis = 250;

/// What a call costs, or the most that it can cost.
#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub units: u64,
    pub spend: Money,
}

/// A grant's `--budget` and `--spend`.
pub struct BudgetLimits {
    pub grant: Arc<str>,
    pub units: Option<Limit>,
    pub spend: Option<Spend>,
}

impl BudgetLimits {
    /// Splits `amount` into a share for `--budget` and a share for `--spend`. A share is `None` if
    /// the grant does not have that limit.
    pub fn shares(&self, amount: Amount, now: Now) -> Box<BudgetShares> {
        let key = |kind: CounterKind, period| current_key(&kind.key(&self.grant), period, now);
        let [whole, fraction] = amount.spend.parts();
        Box::new([
            self.units.map(|Limit { count, period }| BudgetShare {
                key: key(CounterKind::Budget, period),
                limit: count,
                period,
                whole: amount.units.min(LARGEST_SUM),
                fraction: 0,
            }),
            self.spend.map(|Spend { amount, period }| BudgetShare {
                key: key(CounterKind::Spend, period),
                limit: amount.parts()[0],
                period,
                whole,
                fraction,
            }),
        ])
    }

    /// Returns the shares to reserve for a call that costs at most `worst_case`. Each share is
    /// rounded up to a whole number, and capped at its limit so that the store's sums cannot
    /// overflow.
    pub fn shares_to_reserve(&self, worst_case: Amount, now: Now) -> Box<BudgetShares> {
        let mut shares = self.shares(worst_case, now);
        for share in shares.iter_mut().flatten() {
            share.whole = (share.whole + share.fraction.min(1)).min(share.limit);
        }
        shares
    }
}

#[derive(Clone, Copy)]
pub enum BudgetEvent {
    /// A call wants a reservation, for the first time or after a wait.
    CallReady,
    /// The store has answered a request to reserve.
    StoreAnswered(Outcome),
    StoreFailed,
}

/// What the call must do next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BudgetAction {
    AskStore,
    Admit,
    /// Retry after this pause. Calls in progress have reserved all that is left, but most of them
    /// will cost less than they reserved.
    Wait(Duration),
    Refuse(Refusal),
}

/// A cached answer from the store that the budget is used up.
#[derive(Clone, Copy)]
struct UsedUp {
    /// When the answer arrived, on the monotonic clock.
    cached_at: Millis,
    /// When the budget's window ends, on the wall clock.
    resets_at: Millis,
}

#[derive(Default)]
pub struct BudgetState {
    used_up: Option<UsedUp>,
}

impl BudgetState {
    /// Returns the action for an event. `wall` and `monotonic` are the current time on each clock.
    pub fn handle(&mut self, event: BudgetEvent, wall: Millis, monotonic: Millis) -> BudgetAction {
        let refuse = |resets_at| {
            BudgetAction::Refuse(Refusal::BUDGET.retry_after(clock::seconds_until(resets_at, wall)))
        };
        match event {
            BudgetEvent::CallReady => match self.used_up {
                Some(UsedUp { cached_at, resets_at })
                    if monotonic < cached_at + RECHECK && wall < resets_at =>
                {
                    refuse(resets_at)
                }
                _ => BudgetAction::AskStore,
            },
            BudgetEvent::StoreAnswered(Outcome::Done) => BudgetAction::Admit,
            BudgetEvent::StoreAnswered(Outcome::AllHeld) => BudgetAction::Wait(POLL_INTERVAL),
            BudgetEvent::StoreAnswered(Outcome::UsedUp(resets_at)) => {
                self.used_up = Some(UsedUp { cached_at: monotonic, resets_at });
                refuse(resets_at)
            }
            BudgetEvent::StoreAnswered(_) | BudgetEvent::StoreFailed => {
                BudgetAction::Refuse(Refusal::STORE_DOWN)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::BudgetAction::*;
    use super::BudgetEvent::*;
    use super::*;

    const WALL: Millis = 1_800_000_000_000;

    #[test]
    fn each_answer_of_the_store_has_its_action() {
        for (event, expected) in [
            (CallReady, AskStore),
            (StoreAnswered(Outcome::Done), Admit),
            (StoreAnswered(Outcome::AllHeld), Wait(POLL_INTERVAL)),
            (StoreAnswered(Outcome::NotFound), Refuse(Refusal::STORE_DOWN)),
            (StoreFailed, Refuse(Refusal::STORE_DOWN)),
        ] {
            let mut state = BudgetState::default();
            assert_eq!(state.handle(event, WALL, 0), expected);
            assert_eq!(state.handle(CallReady, WALL, 0), AskStore);
        }
    }

    #[test]
    fn a_used_up_budget_is_cached_briefly_and_never_past_its_reset() {
        let mut state = BudgetState::default();
        let refused = Refuse(Refusal::BUDGET.retry_after(90));
        assert_eq!(
            state.handle(StoreAnswered(Outcome::UsedUp(WALL + 89_500)), WALL, 1000),
            refused
        );
        assert_eq!(state.handle(CallReady, WALL + 249, 1249), refused);
        assert_eq!(state.handle(CallReady, WALL + 250, 1250), AskStore);
        assert_eq!(state.handle(CallReady, WALL + 89_500, 1001), AskStore);
    }

    #[test]
    fn a_reservation_is_rounded_up_and_capped_and_a_charge_is_exact() {
        let limits = BudgetLimits {
            grant: "g_1".into(),
            units: "100/day".parse().ok(),
            spend: "5/day".parse().ok(),
        };
        let amount = Amount { units: u64::MAX, spend: "0.0000015".parse().unwrap() };
        let now = Now { wall: WALL, steady: WALL };
        let amounts = |shares: Box<BudgetShares>| {
            shares.map(|share| share.map(|share| (share.key, share.whole)))
        };
        assert_eq!(
            amounts(limits.shares_to_reserve(amount, now)),
            [Some(("budget:g_1".into(), 100)), Some(("spend:g_1".into(), 2))]
        );
        let [_, spend] = *limits.shares(amount, now);
        assert_eq!(spend.map(|share| (share.whole, share.fraction)), Some((1, 500_000)));
    }
}
