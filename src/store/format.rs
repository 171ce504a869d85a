//! How a grant is stored so that a release of format 1 can share the store, and do no harm.
//!
//! Such a release stops following a store that has terms which it cannot read, and it keeps a
//! token under the terms that it first saw. So `terms` never changes, and holds only what format 1
//! can say. A grant that is more than that has its real terms in `current`, and a `revoked_at` of
//! zero, which format 1 obeys as a revocation. The first such grant makes the store one of format 2.

use super::{Grant, Result, StoreError, Terms, to_json};
use crate::clock::Millis;

/// The latest version that this release reads. A store with a higher one is left untouched.
pub const FORMAT: u32 = 2;

/// That of a store whose grants need no more, so that it can still go back to such a release.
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
        let fence = current.as_ref().map(|_| 0);
        Self {
            terms: to_json(&first),
            current,
            revoked_at: grant.revoked_at.map(|at| at.max(1)).or(fence),
        }
    }

    /// The real terms, and when the grant was really revoked.
    pub fn read(self) -> Result<(Terms, Option<Millis>)> {
        let terms = serde_json::from_str(self.current.as_ref().unwrap_or(&self.terms));
        let revoked_at = self.revoked_at.filter(|at| *at > 0 || self.current.is_none());
        Ok((terms.map_err(|_| StoreError::Damaged("a grant"))?, revoked_at))
    }
}
