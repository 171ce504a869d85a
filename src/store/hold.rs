//! Holds, by which a store sets part of a budget aside for a call that is still open.

use crate::clock::{DAY, Millis};
use crate::quantity::Period;

/// A hold expires unless its worker renews it within this time. So the holds of a crashed worker
/// soon stop counting against the budget.
pub const HOLD_LEASE: Millis = 15_000;

/// How long an expired hold can still be settled, in case its worker was only cut off from the
/// store.
pub(super) const HOLD_KEPT: Millis = DAY;

/// Identifies the hold of one open call.
#[derive(Clone, Debug)]
pub struct Hold {
    pub grant: String,
    pub id: String,
}

/// A call's amount in one budget. When reserving, it is the most that the call can cost. When
/// settling, it is what the call did cost.
#[derive(Clone, Debug)]
pub struct BudgetShare {
    /// The key of the budget's counter.
    pub key: String,
    pub limit: u64,
    pub period: Period,
    /// The amount in units, or in millionths of the currency. `limit` has the same unit.
    pub whole: u64,
    /// The remainder, in millionths of `whole`. It has its own counter, whose overflow carries into
    /// the counter of `whole`.
    pub fraction: u64,
}

/// A call's shares in `--budget` and in `--spend`. A share is `None` if the grant lacks that limit.
pub type BudgetShares = [Option<BudgetShare>; 2];
