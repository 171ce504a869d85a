//! What a store holds, and the writes that change it.
//!
//! The serialised forms of these records are part of the store's and the archive's formats.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{BudgetShares, Hold, Usage};
use crate::clock::Millis;
use crate::quantity::{Limit, Period, Spend};
use crate::secret::Digest;

/// The `token_ttl` of a key, which lasts as long as its grant: the longest that there is.
pub const KEY_TTL: Millis = crate::clock::LONGEST.as_secs() * 1000;

/// What a grant allows. The fields of format 2 are left out while they are unset.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Terms {
    pub client: String,
    pub routes: Vec<String>,
    /// Scope rules. None means everything below the routes.
    pub allow: Vec<String>,
    pub uses: Option<u64>,
    pub token_ttl: Millis,
    pub max_tokens: u64,
    pub rate: Option<Limit>,
    pub quota: Option<Limit>,
    pub cmi5: bool,
    pub created_at: Millis,
    pub expires_at: Option<Millis>,
    /// How often they have been changed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub revision: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub paused: bool,
    /// Where the client may call from. None means anywhere.
    #[serde(default, skip_serializing_if = "is_default")]
    pub from: Vec<IpNet>,
    /// Rules for fields of a JSON body.
    #[serde(default, skip_serializing_if = "is_default")]
    pub require: Vec<String>,
    /// The MCP tools that may be called. None means all.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tools: Vec<String>,
    /// In the units of its routes' meters.
    #[serde(default, skip_serializing_if = "is_default")]
    pub budget: Option<Limit>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub spend: Option<Spend>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Terms {
    pub fn is_key(&self) -> bool {
        self.token_ttl == KEY_TTL
    }

    pub fn has_budget(&self) -> bool {
        self.budget.is_some() || self.spend.is_some()
    }

    /// As much of the terms as format 1 can say.
    pub(super) fn in_format_1(&self) -> Self {
        let Self {
            client,
            routes,
            allow,
            uses,
            token_ttl,
            max_tokens,
            cmi5,
            created_at,
            expires_at,
            ..
        } = self.clone();
        let is_known = |limit: &Limit| matches!(limit.period, Period::Span(_));
        Self {
            client,
            routes,
            allow,
            uses,
            token_ttl,
            max_tokens,
            rate: self.rate.filter(is_known),
            quota: self.quota.filter(is_known),
            cmi5,
            created_at,
            expires_at,
            ..Self::default()
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub id: String,
    pub terms: Terms,
    pub secret: Digest,
    /// The secret before the last rotation, and when it stops working.
    pub previous: Option<(Digest, Millis)>,
    pub used: u64,
    pub revoked_at: Option<Millis>,
    pub last_used_at: Option<Millis>,
}

/// Why a grant's URL gives no token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ended {
    Revoked,
    Expired,
    Rotated,
    Spent,
}

impl Ended {
    pub const ALL: [Self; 4] = [Self::Revoked, Self::Expired, Self::Rotated, Self::Spent];

    pub fn name(self) -> &'static str {
        match self {
            Self::Revoked => "revoked",
            Self::Expired => "expired",
            Self::Rotated => "rotated",
            Self::Spent => "spent",
        }
    }
}

impl Grant {
    /// Why the URL with the secret `claim` gives no token. An operator, who claims nothing, can
    /// still issue from a spent grant. `write.lua` makes the same decision inside Redis.
    pub fn ended(&self, claim: Option<Digest>, now: Millis) -> Option<Ended> {
        if self.revoked_at.is_some() {
            return Some(Ended::Revoked);
        }
        if self.terms.expires_at.is_some_and(|at| at <= now) {
            return Some(Ended::Expired);
        }
        let claim = claim?;
        let overlaps = self.previous.is_some_and(|(old, until)| old == claim && now < until);
        if claim != self.secret && !overlaps {
            return Some(Ended::Rotated);
        }
        self.terms.uses.is_some_and(|uses| self.used >= uses).then_some(Ended::Spent)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Token {
    pub digest: Digest,
    pub grant: String,
    pub issued_at: Millis,
    pub expires_at: Millis,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AuditEntry {
    pub at: Millis,
    pub event: String,
    pub grant: String,
    pub client: String,
    pub token: Option<String>,
    pub from: String,
    /// What an update changed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub changes: Option<String>,
}

/// What has been counted in one window of a rate, a quota or a budget.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Counter {
    pub key: String,
    pub used: u64,
    pub ends_at: Millis,
}

/// A value that nodes share and that only a holder of their config can read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sealed {
    pub key: Digest,
    pub version: u64,
    /// In base64.
    pub data: String,
}

/// One line of an archive.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Record {
    Grant(Box<Grant>),
    Token(Token),
    Counter(Counter),
    Audit(AuditEntry),
    Sealed(Sealed),
    Usage(Box<Usage>),
}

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

/// What the feed tells the processes that mirror a store. Applying one twice does no harm.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Grant(Box<Grant>),
    TokenAdded(Token),
    TokenEnded(Digest),
}

/// A place in the feed. It names one entry of one history, so a store that was emptied or rolled
/// back no longer has it.
#[derive(Clone, Debug, PartialEq)]
pub struct Cursor(pub(super) String);

#[derive(Debug, PartialEq)]
pub enum Feed {
    Changes {
        changes: Vec<Change>,
        cursor: Cursor,
        more: bool,
    },
    /// The cursor is not in the feed: only a new snapshot can be trusted.
    Lost,
}

/// Where a run of records starts, and which way it goes.
#[derive(Clone, Copy)]
pub enum Seek {
    After(u64),
    /// Newest first.
    Before(u64),
}

impl Seek {
    pub const NEWEST: Self = Self::Before(1 << 53);

    pub fn on_from(self, position: u64) -> Self {
        if matches!(self, Self::After(_)) { Self::After(position) } else { Self::Before(position) }
    }
}

/// A run of records, each with its position for asking for the next run.
pub type Page<T> = Vec<(u64, T)>;
