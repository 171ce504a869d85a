//! The JSON forms of grants, tokens and audit entries, for `--json` and the admin API.

use std::borrow::Cow;

use serde::Serialize;
use utoipa::openapi::schema::{Object, ObjectBuilder, Schema, Type};
use utoipa::openapi::{Ref, RefOr};
use utoipa::{PartialSchema, ToSchema};

use super::remaining::Left;
use crate::clock;
use crate::clock::{Millis, rfc3339};
use crate::quantity::{Limit, Spend};
use crate::route::Routes;
use crate::route::public::BaseUrls;
use crate::secret::Secret;
use crate::store::{AuditEntry, Ended, Grant, KEY_TTL, Token};

/// Every status that a grant can have, separated by spaces.
pub const STATUSES: &str = "active paused spent expired revoked";

/// Builds the OpenAPI schema of a string that must be one of these whitespace-separated words.
fn one_of(words: &str) -> Object {
    ObjectBuilder::new()
        .schema_type(Type::String)
        .enum_values(Some(words.split_whitespace()))
        .build()
}

fn statuses() -> Object {
    one_of(STATUSES)
}

fn events() -> Object {
    one_of(
        "created claimed issued rotated updated paused resumed revoked token_revoked imported
         refused_spent refused_expired refused_revoked refused_rotated",
    )
}

#[derive(Serialize, ToSchema)]
#[schema(as = Grant)]
pub struct GrantView {
    pub id: String,
    /// The grant's URL. `url` and `secret` are present only just after creation or rotation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    /// The key. It replaces `url` and `secret` when a grant has just been created with `key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_token: Option<String>,
    /// The URL at which the client reaches each route. Present only just after creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<std::collections::BTreeMap<String, String>>)]
    pub base_urls: Option<BaseUrls>,
    pub client: String,
    #[schema(schema_with = statuses)]
    pub status: &'static str,
    pub routes: Vec<String>,
    pub allow: Vec<String>,
    #[schema(required)]
    pub uses: Option<u64>,
    pub used: u64,
    pub token_ttl: String,
    pub max_tokens: u64,
    #[schema(required, value_type = Option<String>)]
    pub rate: Option<Limit>,
    #[schema(required, value_type = Option<String>)]
    pub quota: Option<Limit>,
    #[schema(required, value_type = Option<String>)]
    pub budget: Option<Limit>,
    #[schema(required, value_type = Option<String>)]
    pub spend: Option<Spend>,
    /// What is left of the grant's limits. Present only when a single grant is read.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(inline)]
    pub left: Option<Left>,
    pub from: Vec<String>,
    pub require: Vec<String>,
    pub tools: Vec<String>,
    pub cmi5: bool,
    #[schema(format = DateTime)]
    pub created_at: String,
    #[schema(required, format = DateTime)]
    pub expires_at: Option<String>,
    #[schema(required, format = DateTime)]
    pub revoked_at: Option<String>,
    #[schema(required, format = DateTime)]
    pub last_used_at: Option<String>,
    #[schema(required, format = DateTime)]
    pub previous_url_until: Option<String>,
}

impl From<Grant> for GrantView {
    fn from(grant: Grant) -> Self {
        let status = match grant.ended(Some(grant.secret), clock::now()) {
            None | Some(Ended::Spent) if grant.terms.paused => "paused",
            ended => ended.map_or("active", Ended::name),
        };
        let Grant { id, terms, previous, used, revoked_at, last_used_at, .. } = grant;
        Self {
            id,
            url: None,
            secret: None,
            access_token: None,
            base_urls: None,
            client: terms.client,
            status,
            routes: terms.routes,
            allow: terms.allow,
            uses: terms.uses,
            used,
            token_ttl: clock::format_duration(terms.token_ttl),
            max_tokens: terms.max_tokens,
            rate: terms.rate,
            quota: terms.quota,
            budget: terms.budget,
            spend: terms.spend,
            left: None,
            from: terms.from.iter().map(ToString::to_string).collect(),
            require: terms.require,
            tools: terms.tools,
            cmi5: terms.cmi5,
            created_at: rfc3339(terms.created_at),
            expires_at: terms.expires_at.map(rfc3339),
            revoked_at: revoked_at.map(rfc3339),
            last_used_at: last_used_at.map(rfc3339),
            previous_url_until: previous.map(|(_, until)| rfc3339(until)),
        }
    }
}

impl GrantView {
    /// Whether the grant is a key, which means that its token lasts as long as the grant.
    pub(crate) fn is_key(&self) -> bool {
        self.token_ttl == clock::format_duration(KEY_TTL)
    }

    /// Returns a warning for each granted route on which the grant's budget or spend limit will not
    /// work as the operator may expect.
    pub fn warnings(&self, routes: &Routes) -> Vec<String> {
        let granted = routes.forwarding().filter(|(route, _)| self.routes.contains(&route.name));
        granted
            .filter_map(|(route, forward)| match &forward.meter {
                None if self.budget.is_some() || self.spend.is_some() => Some(format!(
                    "routes.{} has no meter, so no budget counts its calls",
                    route.name
                )),
                Some(meter) if self.spend.is_some() && meter.prices.is_empty() => Some(format!(
                    "routes.{} has no prices, so the limit on spend refuses its calls",
                    route.name
                )),
                _ => None,
            })
            .collect()
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Token)]
pub struct TokenView {
    pub id: String,
    pub grant: String,
    #[schema(format = DateTime)]
    pub issued_at: String,
    #[schema(format = DateTime)]
    pub expires_at: String,
    /// The token. This, `token_type` and `expires_in` are present only when it has just been
    /// issued.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    token_type: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_in: Option<u64>,
}

impl TokenView {
    /// Builds the view of a token that has just been issued, which includes the token itself.
    pub fn issued(secret: &Secret, token: &Token) -> Self {
        let AccessToken { access_token, token_type, expires_in } = AccessToken::new(secret, token);
        Self {
            access_token: Some(access_token),
            token_type: Some(token_type),
            expires_in: Some(expires_in),
            ..token.into()
        }
    }
}

impl From<&Token> for TokenView {
    fn from(token: &Token) -> Self {
        Self {
            id: token.digest.token_id(),
            grant: token.grant.clone(),
            issued_at: rfc3339(token.issued_at),
            expires_at: rfc3339(token.expires_at),
            access_token: None,
            token_type: None,
            expires_in: None,
        }
    }
}

/// An OAuth access token response (RFC 6749, section 5.1).
#[derive(Serialize)]
pub struct AccessToken {
    pub access_token: String,
    token_type: &'static str,
    /// The token's lifetime in seconds. The value is not in milliseconds, although its type is
    /// `Millis`.
    expires_in: Millis,
}

impl AccessToken {
    pub fn new(secret: &Secret, token: &Token) -> Self {
        let expires_in = token.expires_at.saturating_sub(token.issued_at) / 1000;
        Self { access_token: secret.expose().into(), token_type: "Bearer", expires_in }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = AuditEntry)]
pub struct AuditView {
    #[schema(format = DateTime)]
    pub at: String,
    #[schema(schema_with = events)]
    pub event: String,
    pub grant: String,
    pub client: String,
    #[schema(required)]
    pub token: Option<String>,
    pub from: String,
    /// The terms that an update changed, with their old and new values.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub changes: Option<String>,
}

impl From<AuditEntry> for AuditView {
    fn from(AuditEntry { at, event, grant, client, token, from, changes }: AuditEntry) -> Self {
        Self { at: rfc3339(at), event, grant, client, token, from, changes }
    }
}

/// One page of a list. `next` is the cursor for the following page, or `None` on the last page.
#[derive(Serialize)]
pub struct PageView<T> {
    pub items: Vec<T>,
    pub next: Option<u64>,
}

impl<T: ToSchema> PartialSchema for PageView<T> {
    fn schema() -> RefOr<Schema> {
        let next = ObjectBuilder::new()
            .schema_type(utoipa::openapi::schema::SchemaType::from_iter([
                Type::Integer,
                Type::Null,
            ]))
            .description(Some("Pass it as after; null on the last page."));
        let items = utoipa::openapi::Array::new(Ref::from_schema_name(T::name()));
        ObjectBuilder::new()
            .property("items", items)
            .required("items")
            .property("next", next)
            .required("next")
            .into()
    }
}

impl<T: ToSchema> ToSchema for PageView<T> {
    fn name() -> Cow<'static, str> {
        format!("{}Page", T::name().trim_end_matches("Entry")).into()
    }
}

impl<T: ToSchema> PageView<T> {
    /// Returns the names and OpenAPI schemas of this page type and of its item type.
    pub fn with_item() -> [(String, RefOr<Schema>); 2] {
        [(Self::name().into(), Self::schema()), (T::name().into(), T::schema())]
    }
}
