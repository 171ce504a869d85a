//! Holds. A hold is the stored form of a reservation: it sets part of a budget aside for a call
//! that is still running.

use crate::clock::{DAY, Millis};
use crate::quantity::Period;

/// A hold (a running call's reservation) expires unless its worker renews it within this time. So
/// the holds of a crashed worker soon stop counting against the budget.
pub const HOLD_LEASE: Millis = 15_000;

/// How long a hold (a call's reservation) is kept after it expires. If its worker was only cut off
/// from the store, the worker can still charge the call's real cost during this time.
pub(super) const HOLD_KEPT: Millis = DAY;

/// Identifies a hold: the reservation that one running call has against its grant's budgets.
#[derive(Clone, Debug)]
pub struct Hold {
    pub grant: String,
    pub id: String,
}

/// The amount that one call counts against one budget or spend limit. In a `Write::Reserve` it is
/// the most that the call can cost. In a `Write::Settle` it is what the call really cost.
#[derive(Clone, Debug)]
pub struct BudgetShare {
    /// The key of the budget's counter.
    pub key: String,
    pub limit: u64,
    pub period: Period,
    /// The whole part of the amount. It is in a meter's units for a budget, and in millionths of
    /// the currency for a spend limit. `limit` is measured in the same way.
    pub whole: u64,
    /// The fractional part of the amount, where 1,000,000 equals 1 in `whole`. The store sums
    /// fractions in a separate counter, and carries each full million into the counter for `whole`.
    pub fraction: u64,
}

/// A call's amounts against its grant's `--budget` and `--spend` limits, in that order. An entry is
/// `None` if the grant lacks that limit.
pub type BudgetShares = [Option<BudgetShare>; 2];
