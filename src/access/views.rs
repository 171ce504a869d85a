//! Grants, tokens and audit entries as `--json` and the admin API show them.

use serde::Serialize;

use crate::clock;
use crate::clock::{Millis, rfc3339};
use crate::store::{AuditEntry, Ended, Grant, Limit, Token};

#[derive(Serialize)]
pub struct GrantView {
    pub id: String,
    /// Only when the secret has just been made, as is `secret`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    pub client: String,
    pub status: &'static str,
    pub routes: Vec<String>,
    pub allow: Vec<String>,
    pub uses: Option<u64>,
    pub used: u64,
    pub token_ttl: String,
    pub max_tokens: u64,
    pub rate: Option<Limit>,
    pub quota: Option<Limit>,
    pub cmi5: bool,
    pub created_at: String,
    pub expires_at: Option<String>,
    pub revoked_at: Option<String>,
    pub last_used_at: Option<String>,
    pub previous_url_until: Option<String>,
}

impl From<Grant> for GrantView {
    fn from(grant: Grant) -> Self {
        let status = grant.ended(Some(grant.secret), clock::now()).map_or("active", Ended::name);
        let Grant { id, terms, previous, used, revoked_at, last_used_at, .. } = grant;
        Self {
            id,
            url: None,
            secret: None,
            client: terms.client,
            status,
            routes: terms.routes,
            allow: terms.allow,
            uses: terms.uses,
            used,
            token_ttl: clock::format_span(terms.token_ttl),
            max_tokens: terms.max_tokens,
            rate: terms.rate,
            quota: terms.quota,
            cmi5: terms.cmi5,
            created_at: rfc3339(terms.created_at),
            expires_at: terms.expires_at.map(rfc3339),
            revoked_at: revoked_at.map(rfc3339),
            last_used_at: last_used_at.map(rfc3339),
            previous_url_until: previous.map(|(_, until)| rfc3339(until)),
        }
    }
}

#[derive(Serialize)]
pub struct TokenView {
    pub id: String,
    pub grant: String,
    pub issued_at: String,
    pub expires_at: String,
}

impl From<&Token> for TokenView {
    fn from(token: &Token) -> Self {
        Self {
            id: token.digest.token_id(),
            grant: token.grant.clone(),
            issued_at: rfc3339(token.issued_at),
            expires_at: rfc3339(token.expires_at),
        }
    }
}

/// RFC 6749, section 5.1.
#[derive(Serialize)]
pub struct AccessToken {
    pub access_token: String,
    token_type: &'static str,
    expires_in: Millis,
}

impl AccessToken {
    pub fn new(secret: &crate::secret::Secret, token: &Token) -> Self {
        let expires_in = token.expires_at.saturating_sub(token.issued_at) / 1000;
        Self { access_token: secret.expose().into(), token_type: "Bearer", expires_in }
    }
}

#[derive(Serialize)]
pub struct IssuedView {
    #[serde(flatten)]
    pub record: TokenView,
    #[serde(flatten)]
    pub token: AccessToken,
}

#[derive(Serialize)]
pub struct AuditView {
    pub at: String,
    pub event: String,
    pub grant: String,
    pub client: String,
    pub token: Option<String>,
    pub from: String,
}

impl From<AuditEntry> for AuditView {
    fn from(AuditEntry { at, event, grant, client, token, from }: AuditEntry) -> Self {
        Self { at: rfc3339(at), event, grant, client, token, from }
    }
}

/// Part of a list. `next` asks for the part after it.
#[derive(Serialize)]
pub struct PageView<T> {
    pub items: Vec<T>,
    pub next: Option<u64>,
}
