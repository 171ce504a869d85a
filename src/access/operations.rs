//! What an operator can do to grants and tokens. The command line and the admin API both come
//! here, so they take the same input and give the same answers.

use serde::Deserialize;

use super::validate;
use super::views::*;
use crate::clock::Millis;
use crate::failure::Failure;
use crate::route::Routes;
use crate::route::public::Public;
use crate::secret::{Kind, Secret};
use crate::store::{Grant, KEY_TTL, Outcome, Page, Store, StoreError, Terms, Write};
use crate::{clock, secret};

pub const DEFAULT_OVERLAP: &str = "1h";

/// Enough for a fleet that shares one grant, and a bound on what one URL can fill the store with.
const DEFAULT_MAX_TOKENS: u64 = 100;

#[derive(Debug, thiserror::Error)]
pub enum OperationError {
    /// The input that is wrong, and a remedy.
    #[error("{0}: {1}")]
    Invalid(&'static str, String),
    #[error(
        "there is no such {0}: give its id, as `keyward {0} list` shows it, and not a name or a secret"
    )]
    NotFound(&'static str),
    #[error("the grant is {0}; create a new one")]
    Ended(&'static str),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Names a wrong input as the command line does.
impl From<OperationError> for Failure {
    fn from(error: OperationError) -> Self {
        match error {
            OperationError::Invalid("client", why) => Self::usage(format!("CLIENT: {why}")),
            OperationError::Invalid(input, why) => {
                Self::usage(format!("--{}: {why}", input.replace('_', "-")))
            }
            _ => Self::new(error.to_string()),
        }
    }
}

type Result<T> = std::result::Result<T, OperationError>;

#[derive(clap::Args, Default, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewGrant {
    /// Who it is for, as logs and lists will show it
    #[schema(min_length = 1, max_length = 200)]
    pub client: String,
    /// A route that it may use; repeatable [default: the only route that needs a token]
    #[arg(long = "route", value_name = "NAME")]
    #[serde(default)]
    pub routes: Vec<String>,
    /// How many tokens its URL gives [default: no limit]
    #[arg(long, value_name = "N")]
    #[schema(minimum = 1)]
    pub uses: Option<u64>,
    /// When it ends, such as 30d [default: never]
    #[arg(long, value_name = "TIME")]
    pub expires: Option<String>,
    /// How long each token lasts [default: 1h]
    #[arg(long, value_name = "TIME")]
    pub token_ttl: Option<String>,
    /// How many tokens live at once; a further one ends the oldest [default: 100]
    #[arg(long, value_name = "N")]
    #[schema(minimum = 1)]
    pub max_tokens: Option<u64>,
    /// Allow only this below the route, such as 'GET /orders/**'; repeatable
    #[arg(long, value_name = "RULE")]
    #[serde(default)]
    pub allow: Vec<String>,
    /// The most calls in a short period, such as 10/s
    #[arg(long, value_name = "N/PERIOD")]
    pub rate: Option<String>,
    /// The most calls in a long period, such as 1000/day
    #[arg(long, value_name = "N/PERIOD")]
    pub quota: Option<String>,
    /// Make its URL a cmi5 fetch URL, which works once
    #[arg(long)]
    #[serde(default)]
    pub cmi5: bool,
    /// Give a token that lasts as long as the grant, in place of a URL
    #[arg(long)]
    #[serde(default)]
    pub key: bool,
}

fn invalid<E: ToString>(input: &'static str) -> impl Fn(E) -> OperationError {
    move |why| OperationError::Invalid(input, why.to_string())
}

fn span(input: &'static str, text: &str) -> Result<Millis> {
    match clock::parse_span(text).map(clock::millis).map_err(invalid(input))? {
        ..1000 => Err(invalid(input)("write a second or more")),
        span => Ok(span),
    }
}

impl NewGrant {
    fn into_terms(self, routes: &Routes) -> Result<Terms> {
        if self.key && (self.cmi5 || self.uses.is_some() || self.token_ttl.is_some()) {
            return Err(invalid("key")(
                "a key has no URL and lasts as long as its grant; leave out uses, the token's ttl and cmi5",
            ));
        }
        let token_ttl = match self.key {
            true => KEY_TTL,
            false => span("token_ttl", self.token_ttl.as_deref().unwrap_or("1h"))?,
        };
        let created_at = clock::now();
        let lifetime = self.expires.map(|text| span("expires", &text)).transpose()?;
        let terms = Terms {
            client: self.client.trim().into(),
            routes: granted_routes(self.routes, routes)?,
            allow: self.allow,
            uses: self.uses.or(self.cmi5.then_some(1)),
            token_ttl,
            max_tokens: self.max_tokens.unwrap_or(DEFAULT_MAX_TOKENS),
            rate: self.rate.map(|text| text.parse()).transpose().map_err(invalid("rate"))?,
            quota: self.quota.map(|text| text.parse()).transpose().map_err(invalid("quota"))?,
            cmi5: self.cmi5,
            created_at,
            expires_at: lifetime.map(|span| created_at + span),
        };
        validate::rule_limits(&terms.allow)
            .and_then(|()| validate::terms(&terms))
            .map_err(|(input, why)| OperationError::Invalid(input, why))?;
        Ok(terms)
    }
}

fn granted_routes(mut named: Vec<String>, routes: &Routes) -> Result<Vec<String>> {
    let known: Vec<String> = routes
        .all
        .iter()
        .filter(|route| route.needs_token())
        .map(|route| route.name.clone())
        .collect();
    named.sort();
    named.dedup();
    match (named.is_empty(), known.len()) {
        (_, 0) => Err(invalid("route")("no route in the config needs a token")),
        (true, 1) => Ok(known),
        (false, _) if named.iter().all(|name| known.contains(name)) => Ok(named),
        _ => Err(invalid("route")(format!(
            "name one or more of the routes that need a token: {}",
            known.join(", ")
        ))),
    }
}

fn page<T, V>(records: Page<T>, limit: usize, view: impl Fn(T) -> Option<V>) -> PageView<V> {
    let next = records.last().filter(|_| records.len() == limit).map(|(position, _)| *position);
    PageView { items: records.into_iter().filter_map(|(_, record)| view(record)).collect(), next }
}

pub struct Operator<'a> {
    pub store: &'a mut dyn Store,
    pub public: Public<'a>,
    /// Who is acting, for the audit trail.
    pub from: String,
}

impl Operator<'_> {
    fn write(&mut self, subject: &'static str, write: Write) -> Result<()> {
        match self.store.write_one(write)? {
            Outcome::NotFound => Err(OperationError::NotFound(subject)),
            Outcome::Ended(ended) => Err(OperationError::Ended(ended.name())),
            _ => Ok(()),
        }
    }

    pub fn load_grant(&mut self, id: &str) -> Result<Grant> {
        self.store.grant(id)?.ok_or(OperationError::NotFound("grant"))
    }

    fn with_url(&self, grant: Grant, secret: &Secret) -> GrantView {
        let url = format!("{}/{}", self.public.token_url(), secret.expose());
        GrantView { url: Some(url), secret: Some(secret.expose().into()), ..grant.into() }
    }

    pub fn create_grant(&mut self, new: NewGrant) -> Result<GrantView> {
        let is_key = new.key;
        let secret = Kind::Grant.mint();
        let grant = Grant {
            id: secret::new_grant_id(),
            terms: new.into_terms(self.public.routes)?,
            secret: secret.digest(),
            previous: None,
            used: 0,
            revoked_at: None,
            last_used_at: None,
        };
        self.write(
            "grant",
            Write::CreateGrant { grant: grant.clone().into(), from: self.from.clone() },
        )?;
        let base_urls = Some(self.public.base_urls(&grant.terms.routes));
        if !is_key {
            return Ok(GrantView { base_urls, ..self.with_url(grant, &secret) });
        }
        // Nobody learns the grant's secret, so the key is the only way in.
        let access_token = self.issue_token(&grant.id)?.access_token;
        Ok(GrantView { base_urls, access_token, ..grant.into() })
    }

    pub fn grant(&mut self, id: &str) -> Result<GrantView> {
        self.load_grant(id).map(GrantView::from)
    }

    pub fn grants(&mut self, after: u64, limit: usize) -> Result<PageView<GrantView>> {
        Ok(page(self.store.grants(after, limit)?, limit, |grant| Some(grant.into())))
    }

    pub fn revoke_grant(&mut self, id: &str) -> Result<GrantView> {
        self.write("grant", Write::RevokeGrant { id: id.into(), from: self.from.clone() })?;
        self.grant(id)
    }

    pub fn rotate_grant(&mut self, id: &str, overlap: &str) -> Result<GrantView> {
        let overlap = if matches!(overlap, "0" | "0s") { 0 } else { span("overlap", overlap)? };
        // Read first: once the write is made, nothing may fail before the new URL is shown.
        let old = self.load_grant(id)?;
        let secret = Kind::Grant.mint();
        self.write(
            "grant",
            Write::Rotate {
                id: id.into(),
                secret: secret.digest(),
                overlap,
                from: self.from.clone(),
            },
        )?;
        Ok(self.with_url(
            Grant { previous: Some((old.secret, clock::now() + overlap)), ..old },
            &secret,
        ))
    }

    pub fn issue_token(&mut self, grant: &str) -> Result<TokenView> {
        let (secret, token) = super::mint(grant, &self.load_grant(grant)?.terms);
        let view = TokenView::issued(&secret, &token);
        self.write("grant", Write::Issue { token, claim: None, from: self.from.clone() })?;
        Ok(view)
    }

    pub fn tokens(
        &mut self,
        grant: Option<&str>,
        after: u64,
        limit: usize,
    ) -> Result<PageView<TokenView>> {
        grant.map(|id| self.load_grant(id)).transpose()?;
        let now = clock::now();
        Ok(page(self.store.tokens(grant, after, limit)?, limit, |token| {
            (now < token.expires_at).then(|| (&token).into())
        }))
    }

    pub fn revoke_token(&mut self, id: &str) -> Result<()> {
        self.write(
            "token",
            Write::RevokeToken { id: id.to_ascii_lowercase(), from: self.from.clone() },
        )
    }

    pub fn audit(
        &mut self,
        grant: Option<&str>,
        after: u64,
        limit: usize,
    ) -> Result<PageView<AuditView>> {
        grant.map(|id| self.load_grant(id)).transpose()?;
        Ok(page(self.store.audit(grant, after, limit)?, limit, |entry| Some(entry.into())))
    }
}
