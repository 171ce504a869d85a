//! Every write that a store accepts, and the outcomes that a write can have.

use super::job::Job;
use super::{BudgetShares, Ended, Grant, Hold, Sealed, Terms, Token, Usage};
use crate::clock::Millis;
use crate::quantity::Limit;
use crate::secret::Digest;

/// A client's use of a grant's URL.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub secret: Digest,
    /// Whether to write an audit entry if the claim is refused.
    pub audit_refusal: bool,
}

/// One atomic change. `from` says who asked, for the audit trail.
#[derive(Clone, Debug)]
pub enum Write {
    CreateGrant {
        grant: Box<Grant>,
        from: String,
    },
    /// Replaces a grant's terms with their next revision, and applies the new expiry and
    /// `max_tokens` to its tokens. The outcome is `Outdated` if another update came first.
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
    /// Issues a token. If a client claimed it (`claim` is set), this also counts one use of the
    /// grant's URL.
    Issue {
        token: Token,
        claim: Option<Claim>,
        from: String,
    },
    RevokeToken {
        id: String,
        from: String,
    },
    /// Takes up to `want` calls from what `limit` still allows, by adding them to the counter
    /// `key`. It starts a new window (counting period) if none is open.
    Take {
        key: String,
        limit: Limit,
        want: u64,
        durable: bool,
    },
    /// Gives back calls that `Take` counted and that were never made. It does nothing unless the
    /// window that ends at `ends_at` is still the current window.
    Return {
        key: String,
        ends_at: Millis,
        count: u64,
    },
    /// Reserves a running call's amounts against its grant's budgets, and stores the reservation as
    /// the given `Hold`. It succeeds only if, in each budget, the amount used plus the amount
    /// already reserved is below the limit. It starts a new window if none is open.
    Reserve(Hold, Box<BudgetShares>),
    /// Renews a running call's reservation, so that it expires `HOLD_LEASE` from now.
    Renew(Hold),
    /// Settles a finished call: removes its reservation, and adds its real cost to the budgets. It
    /// does nothing if the reservation is gone, so it is safe to retry.
    Settle(Hold, Box<BudgetShares>),
    /// Stores a background job, and makes its reservation last beyond the job's deadline. If
    /// another call has already stored a job with this id, this call's reservation is released.
    StartJob(Box<Job>),
    /// Charges a background job: deletes it, settles its reservation with the shares, and adds the
    /// rows to the usage. It does nothing if the job is gone, so a job is charged only once.
    EndJob(Box<Job>, Box<BudgetShares>, Vec<Usage>),
    /// Records when a grant was last used.
    Touch {
        id: String,
        at: Millis,
    },
    /// Stores an encrypted value. The outcome is `Outdated` if the key already has this version or
    /// a later version.
    Seal(Sealed),
    /// Adds the rows to the usage. It does nothing if `sender` has already added a batch with this
    /// number or a higher number, so it is safe to retry.
    AddUsage {
        sender: String,
        number: u64,
        rows: Vec<Usage>,
    },
    /// Deletes a batch of the records that have expired by the date `until`, and records that date.
    Sweep {
        until: Millis,
        audit_before: Millis,
        audit_entries: u64,
        /// Hourly rows and daily rows that start before these two dates are deleted.
        usage_before: [Millis; 2],
    },
}

impl Write {
    pub fn is_revocation(&self) -> bool {
        matches!(self, Self::RevokeGrant { .. } | Self::RevokeToken { .. })
    }

    /// Whether the store must accept the write even when its disk or memory is full. Such a write
    /// takes away a client's access, frees space, or carries data that would otherwise be lost.
    pub fn is_essential(&self) -> bool {
        self.is_revocation()
            || matches!(
                self,
                Self::Rotate { .. }
                    | Self::Update { .. }
                    | Self::Return { .. }
                    | Self::Renew(_)
                    | Self::Settle(..)
                    | Self::StartJob(_)
                    | Self::EndJob(..)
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
    /// A budget is used up until this date.
    UsedUp(Millis),
    /// A budget is not used up, but running calls have reserved all that is left of it.
    AllHeld,
    /// A `Write::Sweep` deleted a full batch, so more expired records may remain. The sweep should
    /// be repeated.
    More,
}
