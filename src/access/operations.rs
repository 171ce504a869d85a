//! The operations that an operator can perform on grants and tokens. The command line and the admin
//! API both call them, so both accept the same input and return the same results.

use super::issue::mint;
use super::remaining::Left;
use super::terms::{self, GrantChange, NewGrant};
use super::validate::Invalid;
use super::views::*;
use crate::process::failure::Failure;
use crate::route::public::PublicUrls;
use crate::secret::{Secret, SecretKind};
use crate::store::{Grant, Outcome, Store, StoreError, Write};
use crate::{clock, secret, store};

/// How long a grant's old URL keeps working after a rotation, by default.
pub const DEFAULT_OVERLAP: &str = "1h";

#[derive(Debug, thiserror::Error)]
pub enum OperationError {
    /// The name of the invalid input, and a message that says how to correct it.
    #[error("{0}: {1}")]
    Invalid(&'static str, String),
    #[error("there is no such {0}: give its id, as `keyward {0} list` shows it, and not a secret")]
    NotFound(&'static str),
    #[error("this client has {0} live grants; give the id of one, such as {1}")]
    Ambiguous(usize, String),
    #[error("the grant is {0}; create a new one")]
    Ended(&'static str),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Converts an error for the command line, where an invalid input is named by its flag.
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

impl From<Invalid> for OperationError {
    fn from((input, why): Invalid) -> Self {
        Self::Invalid(input, why)
    }
}

/// Finds a grant by its id. If no grant has this id, `id` is taken as a client's name, and that
/// client must have exactly one live grant.
pub fn find_grant(store: &mut dyn Store, id: &str) -> Result<Grant> {
    if let Some(grant) = store.grant(id)? {
        return Ok(grant);
    }
    let now = clock::now();
    let mut named = Vec::new();
    store::each(
        |after, limit| store.grants(after, limit),
        |grant| {
            if grant.terms.client == id && grant.ended(None, now).is_none() {
                named.push(grant);
            }
        },
    )?;
    if named.len() > 1 {
        let ids: Vec<_> = named.iter().take(5).map(|grant| grant.id.as_str()).collect();
        return Err(OperationError::Ambiguous(named.len(), ids.join(", ")));
    }
    named.pop().ok_or(OperationError::NotFound("grant"))
}

/// Performs operations on a store on behalf of an operator.
pub struct Operator<'a> {
    pub store: &'a mut dyn Store,
    pub public: PublicUrls<'a>,
    /// Who performs the operations, as the audit trail will show it.
    pub from: String,
}

impl Operator<'_> {
    /// Makes a write, and turns a `NotFound` or `Ended` outcome into an error. `subject` names the
    /// kind of record in the error's message.
    fn write(&mut self, subject: &'static str, write: Write) -> Result<Outcome> {
        match self.store.write_one(write)? {
            Outcome::NotFound => Err(OperationError::NotFound(subject)),
            Outcome::Ended(ended) => Err(OperationError::Ended(ended.name())),
            outcome => Ok(outcome),
        }
    }

    pub fn load_grant(&mut self, id: &str) -> Result<Grant> {
        find_grant(self.store, id)
    }

    /// Resolves an optional grant id or client name to a grant id.
    pub fn id_of(&mut self, grant: Option<&str>) -> Result<Option<String>> {
        grant.map(|id| Ok(self.load_grant(id)?.id)).transpose()
    }

    fn with_url(&self, grant: Grant, secret: &Secret) -> GrantView {
        let url = format!("{}/{}", self.public.token_url(), secret.expose());
        GrantView { url: Some(url), secret: Some(secret.expose().into()), ..grant.into() }
    }

    pub fn create_grant(&mut self, new: NewGrant) -> Result<GrantView> {
        let is_key = new.key;
        let secret = SecretKind::Grant.mint();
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
        // The grant's secret is never shown, so this key is the client's only way to use the grant.
        let access_token = self.issue_token(&grant.id)?.access_token;
        Ok(GrantView { base_urls, access_token, ..grant.into() })
    }

    /// Returns a grant, with what is left of its limits.
    pub fn grant(&mut self, id: &str) -> Result<GrantView> {
        let grant = self.load_grant(id)?;
        let left = Left::read(self.store, &grant.id, &grant.terms, |_| 0)?;
        Ok(GrantView { left: Some(left), ..grant.into() })
    }

    pub fn revoke_grant(&mut self, id: &str) -> Result<GrantView> {
        // Write the revocation before reading the grant. A revocation is retried for longer than
        // other requests when the store is slow, and is accepted even when the store is full. A
        // read that came first could fail, and would then prevent the revocation.
        let revoke = |id: &str| Write::RevokeGrant { id: id.into(), from: self.from.clone() };
        let mut id = id.to_owned();
        if self.store.write_one(revoke(&id))? == Outcome::NotFound {
            id = find_grant(self.store, &id)?.id;
            self.store.write_one(revoke(&id))?;
        }
        self.load_grant(&id).map(GrantView::from)
    }

    /// Applies `change` to a grant. Retries if another update was written after the grant was read.
    pub fn update_grant(&mut self, id: &str, change: &GrantChange) -> Result<GrantView> {
        loop {
            let old = self.load_grant(id)?;
            if old.revoked_at.is_some() {
                return Err(OperationError::Ended("revoked"));
            }
            let mut terms = change.apply(&old.terms, self.public.routes, clock::now())?;
            if terms == old.terms {
                return Ok(old.into());
            }
            let (event, changes) = match change.paused {
                Some(paused)
                    if *change == (GrantChange { paused: Some(paused), ..<_>::default() }) =>
                {
                    (if paused { "paused" } else { "resumed" }, None)
                }
                _ => ("updated", Some(terms::differences(&old.terms, &terms))),
            };
            terms.revision += 1;
            let new = Grant { terms: terms.clone(), ..old };
            let from = self.from.clone();
            let update =
                Write::Update { id: new.id.clone(), terms: terms.into(), event, changes, from };
            if self.write("grant", update)? != Outcome::Outdated {
                return Ok(new.into());
            }
        }
    }

    /// Gives a grant a new secret, and so a new URL. The old URL keeps working for `overlap`.
    pub fn rotate_grant(&mut self, id: &str, overlap: &str) -> Result<GrantView> {
        let overlap = if matches!(overlap, "0" | "0s") {
            0
        } else {
            terms::parse_duration(overlap).map_err(|why| ("overlap", why.into()))?
        };
        // Read the grant before the write. A failure after the write would lose the new URL, which
        // can be shown only once.
        let old = self.load_grant(id)?;
        let secret = SecretKind::Grant.mint();
        self.write(
            "grant",
            Write::Rotate {
                id: old.id.clone(),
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

    /// Issues a token without counting a use of the grant's URL.
    pub fn issue_token(&mut self, grant: &str) -> Result<TokenView> {
        let grant = self.load_grant(grant)?;
        let (secret, token) = mint(&grant.id, &grant.terms);
        let view = TokenView::issued(&secret, &token);
        self.write("grant", Write::Issue { token, claim: None, from: self.from.clone() })?;
        Ok(view)
    }

    pub fn revoke_token(&mut self, id: &str) -> Result<()> {
        self.write(
            "token",
            Write::RevokeToken { id: id.to_ascii_lowercase(), from: self.from.clone() },
        )
        .map(drop)
    }
}
