//! A grant and its terms, as a store holds them.
//!
//! Their serialised forms are part of the stored format and of the archive's format.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::clock::Millis;
use crate::quantity::{Limit, Period, Spend};
use crate::secret::Digest;

/// The `token_ttl` that marks a grant made with `--key`. It is the longest possible time, so the
/// key lasts as long as its grant.
pub const KEY_TTL: Millis = crate::clock::MAX_DURATION.as_secs() * 1000;

/// What a grant allows. The fields from `revision` on were added in version 2 of the store's
/// format, and are left out of the JSON while they are unset.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Terms {
    pub client: String,
    pub routes: Vec<String>,
    /// The scope rules. An empty list allows everything on the routes.
    pub allow: Vec<String>,
    pub uses: Option<u64>,
    pub token_ttl: Millis,
    pub max_tokens: u64,
    pub rate: Option<Limit>,
    pub quota: Option<Limit>,
    pub cmi5: bool,
    pub created_at: Millis,
    pub expires_at: Option<Millis>,
    /// How many times the terms have been changed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub revision: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub paused: bool,
    /// The networks that the client may call from. An empty list allows any address.
    #[serde(default, skip_serializing_if = "is_default")]
    pub from: Vec<IpNet>,
    /// Rules for fields of a JSON body.
    #[serde(default, skip_serializing_if = "is_default")]
    pub require: Vec<String>,
    /// The tools that may be called on an MCP (Model Context Protocol) server, which offers tools
    /// to AI agents. An empty list allows all tools.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tools: Vec<String>,
    /// The limit on the units that the routes' meters count.
    #[serde(default, skip_serializing_if = "is_default")]
    pub budget: Option<Limit>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub spend: Option<Spend>,
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Terms {
    pub fn is_key(&self) -> bool {
        self.token_ttl == KEY_TTL
    }

    pub fn has_budget(&self) -> bool {
        self.budget.is_some() || self.spend.is_some()
    }

    /// Returns a copy of the terms that an older release can parse. It has only the fields and the
    /// kinds of period that exist in version 1 of the store's format.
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
    /// The digest of the grant URL's previous secret, if the URL has been rotated (replaced), and
    /// the time at which that secret stops working.
    pub previous: Option<(Digest, Millis)>,
    /// How many tokens have been claimed through the grant's URL.
    pub used: u64,
    pub revoked_at: Option<Millis>,
    pub last_used_at: Option<Millis>,
}

/// Why a grant's URL no longer issues tokens.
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
    /// Returns why no token can be issued, or `None` if one can.
    ///
    /// `claim` is the digest of the secret in the URL that a client used. It is `None` when an
    /// operator issues the token, which works even after the URL has reached its maximum number of
    /// uses. `write.lua` applies the same rule inside Redis.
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
