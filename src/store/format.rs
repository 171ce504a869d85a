//! Stores a grant so that an older release, which knows only format 1, can safely share the store.
//!
//! A release that knows only format 1 has two weaknesses. It stops reading changes from a store
//! that has terms which it cannot parse. It also never notices a change to a grant's terms.
//!
//! So the stored field `terms` never changes, and holds only what format 1 knows. If a grant has
//! newer settings or has been changed, its real terms go in the field `current`. Such a grant also
//! gets a `revoked_at` of zero. An older release treats that as revoked, and this release treats it
//! as not revoked. Storing the first such grant raises the store's format to 2.

use super::{Grant, Result, StoreError, Terms, to_json};
use crate::clock::Millis;

/// The newest format that this release reads. A store with a newer format is refused and left
/// untouched.
pub const FORMAT: u32 = 2;

/// The format version of a new store. A store stays at version 1 until a grant needs version 2, so
/// that the operator can still downgrade Keyward.
pub(super) const FIRST_FORMAT: u32 = 1;

pub(super) struct StoredTerms {
    pub terms: String,
    pub current: Option<String>,
    pub revoked_at: Option<Millis>,
}

impl StoredTerms {
    pub fn of(grant: &Grant) -> Self {
        let first = grant.terms.in_format_1();
        let current = (first != grant.terms).then(|| to_json(&grant.terms));
        let format_2_marker = current.as_ref().map(|_| 0);
        Self {
            terms: to_json(&first),
            current,
            revoked_at: grant.revoked_at.map(|at| at.max(1)).or(format_2_marker),
        }
    }

    /// Returns the grant's real terms, and the time of its revocation if it has been revoked. If
    /// `current` is set, a `revoked_at` of zero is only a marker for older releases, and is
    /// ignored.
    pub fn read(self) -> Result<(Terms, Option<Millis>)> {
        let terms = serde_json::from_str(self.current.as_ref().unwrap_or(&self.terms));
        let revoked_at = self.revoked_at.filter(|at| *at > 0 || self.current.is_none());
        Ok((terms.map_err(|_| StoreError::Damaged("a grant"))?, revoked_at))
    }
}
