//! Issues tokens to a client that presents the secret in its grant's URL.
//!
//! The store decides whether the URL still works. It makes that decision in the same write that
//! records the token.

use std::net::IpAddr;
use std::sync::Arc;

use super::Gate;
use super::check::check_caller;
use super::mirror::LiveGrant;
use crate::clock;
use crate::message::refusal::Refusal;
use crate::quantity::{Limit, Period};
use crate::secret::{Digest, Secret, SecretKind};
use crate::store::{Claim, Ended, Outcome, Token, Write};
use crate::telemetry::metrics::METRICS;

/// Limits how many refused requests are written to the audit trail for each grant URL that no
/// longer works, so that the URL's holder cannot flood the trail.
pub const AUDITED_REFUSALS: Limit = Limit { count: 20, period: Period::Span(clock::HOUR) };

/// Creates a token for a grant. Returns the token's secret and the record for the store. The token
/// expires no later than the grant.
pub fn mint(grant: &str, terms: &crate::store::Terms) -> (Secret, Token) {
    let secret = SecretKind::Token.mint();
    // This date is stored, so it comes from the steady clock, which ignores brief jumps of the wall
    // clock. A date taken during such a jump would give the token a wrong lifetime in every worker
    // that loads it later.
    let issued_at = clock::Now::read().steady;
    let expires_at = issued_at
        .saturating_add(terms.token_ttl)
        .min(terms.expires_at.unwrap_or(clock::END_OF_9999));
    let token = Token { digest: secret.digest(), grant: grant.into(), issued_at, expires_at };
    (secret, token)
}

impl Gate {
    /// Finds the grant for the secret in a URL, and returns it with the secret's digest. An unknown
    /// secret counts towards the limit on failed authentication attempts from the address `from`.
    pub async fn find_grant(
        &self,
        secret: &[u8],
        from: IpAddr,
    ) -> Result<(Arc<LiveGrant>, Digest), Refusal> {
        let unknown = || self.failed(Refusal::UNKNOWN_GRANT, from);
        let digest = SecretKind::Grant.digest(secret).ok_or_else(unknown)?;
        let grant = self.look_up(|mirror| mirror.grant_by_secret(&digest)).await?;
        Ok((grant.ok_or_else(unknown)?, digest))
    }

    /// Issues a token, and counts one use of the grant's URL. `claim` is the digest of the URL's
    /// secret.
    pub async fn claim(
        &self,
        grant: &LiveGrant,
        claim: Digest,
        from: IpAddr,
    ) -> Result<(Secret, Token), Refusal> {
        let throttled = |seconds| Refusal::ISSUE_RATE.retry_after(seconds);
        let now = clock::monotonic();
        // This check is skipped for a revoked grant. The client is then told that the grant is
        // revoked, rather than that it is paused or that the client's address is not allowed.
        if !grant.is_revoked() {
            check_caller(grant, from)?;
        }
        self.issuing.count(claim, now).map_err(throttled)?;
        let (secret, token) = mint(&grant.id, &grant.terms);
        let claim_record =
            Claim { secret: claim, audit_refusal: !self.refusals.is_used_up(&claim, now) };
        let issue = Write::Issue {
            token: token.clone(),
            claim: Some(claim_record),
            from: from.to_string(),
        };
        let refusal = match self.write(issue).await? {
            Outcome::Done => {
                METRICS.tokens_issued.inc();
                return Ok((secret, token));
            }
            Outcome::Ended(Ended::Spent) => Refusal::GRANT_SPENT,
            Outcome::Ended(Ended::Expired) => Refusal::GRANT_EXPIRED,
            Outcome::Ended(Ended::Revoked) => Refusal::GRANT_REVOKED,
            Outcome::Ended(Ended::Rotated) => Refusal::GRANT_ROTATED,
            _ => Refusal::UNKNOWN_GRANT,
        };
        let _ = self.refusals.count(claim, now);
        Err(refusal)
    }
}
