//! Every write that a store accepts, and the outcomes that a write can have.

use super::{BudgetShares, Ended, Grant, Hold, Sealed, Terms, Token, Usage};
use crate::clock::Millis;
use crate::quantity::Limit;
use crate::secret::Digest;

/// A client's use of a grant's URL.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub secret: Digest,
    /// Whether the audit trail is to show it if the URL has ended.
    pub audit_refusal: bool,
}

/// One atomic change. `from` says who asked, for the audit trail.
#[derive(Clone, Debug)]
pub enum Write {
    CreateGrant {
        grant: Box<Grant>,
        from: String,
    },
    /// Replaces a grant's terms with their next revision, and fits its tokens to them. If another
    /// has been written meanwhile, the outcome is `Outdated`.
    Update {
        id: String,
        terms: Box<Terms>,
        event: &'static str,
        changes: Option<String>,
        from: String,
    },
    RevokeGrant {
        id: String,
        from: String,
    },
    Rotate {
        id: String,
        secret: Digest,
        overlap: Millis,
        from: String,
    },
    /// With a `claim`, spends one of the grant's uses.
    Issue {
        token: Token,
        claim: Option<Claim>,
        from: String,
    },
    RevokeToken {
        id: String,
        from: String,
    },
    /// Counts up to `want` calls against `limit`, opening a window if none is open.
    Take {
        key: String,
        limit: Limit,
        want: u64,
        durable: bool,
    },
    /// Uncounts calls that were taken in the window that ends at `ends_at` and never made.
    Return {
        key: String,
        ends_at: Millis,
        count: u64,
    },
    /// Holds the shares, if each budget has anything left beside what is held already.
    Reserve(Hold, Box<BudgetShares>),
    Renew(Hold),
    /// Ends the hold and counts the shares. Without the hold it does nothing, so it can be repeated.
    Settle(Hold, Box<BudgetShares>),
    /// Notes a grant's last use.
    Touch {
        id: String,
        at: Millis,
    },
    /// Keeps the value, unless one of its key with the same or a later version is there:
    /// then the outcome is `Outdated`.
    Seal(Sealed),
    /// Adds the rows, unless `sender` has added a batch with this number or a later one.
    AddUsage {
        sender: String,
        number: u64,
        rows: Vec<Usage>,
    },
    /// Drops a batch of what has expired by the date `until`, and notes that date.
    Sweep {
        until: Millis,
        audit_before: Millis,
        audit_entries: u64,
        /// By `Grain`.
        usage_before: [Millis; 2],
    },
}

impl Write {
    pub fn is_revocation(&self) -> bool {
        matches!(self, Self::RevokeGrant { .. } | Self::RevokeToken { .. })
    }

    /// Whether the write ends a right, frees room or cannot wait, so that a full store must take it.
    pub fn is_essential(&self) -> bool {
        self.is_revocation()
            || matches!(
                self,
                Self::Rotate { .. }
                    | Self::Update { .. }
                    | Self::Return { .. }
                    | Self::Renew(_)
                    | Self::Settle(..)
                    | Self::Sweep { .. }
                    | Self::Seal(_)
            )
    }

    /// Whether the write must outlast a power cut or a failover before it is acknowledged.
    pub fn is_durable(&self) -> bool {
        match self {
            Self::Take { durable, .. } => *durable,
            Self::Return { .. } | Self::Renew(_) | Self::Touch { .. } | Self::Sweep { .. } => false,
            _ => true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    NotFound,
    Ended(Ended),
    Taken {
        count: u64,
        left: u64,
        ends_at: Millis,
    },
    Outdated,
    /// A budget has nothing left until this date.
    UsedUp(Millis),
    /// Open calls hold all that a budget has left.
    AllHeld,
    /// A sweep left more to drop.
    More,
}
