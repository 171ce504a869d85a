//! Budgets as a store holds them: what calls have cost, and what open calls may yet cost.

use crate::clock::{DAY, Millis};
use crate::quantity::Period;

/// A hold that is not renewed within this time no longer counts, because its worker has died.
pub const HOLD_LEASE: Millis = 15_000;

/// A hold that has lapsed can still be settled for this long.
pub(super) const HOLD_KEPT: Millis = DAY;

/// The reservation of one open call.
#[derive(Clone, Debug)]
pub struct Hold {
    pub grant: String,
    pub id: String,
}

/// A call's part in one budget: the most that it can cost, or what it did cost.
#[derive(Clone, Debug)]
pub struct BudgetShare {
    /// The counter of whole units, or of whole millionths of money.
    pub key: String,
    pub limit: u64,
    pub period: Period,
    pub whole: u64,
    /// In millionths of those. It has its own counter, which carries into the other.
    pub fraction: u64,
}

/// In the budget of units, and in that of money.
pub type BudgetShares = [Option<BudgetShare>; 2];
