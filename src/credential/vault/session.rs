//! Logs in to the vault, and renews and revokes the token.
//!
//! Only a token from this process's own login is ever revoked. A configured token belongs to the
//! operator, and a token from a caching agent may be in use by other processes.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use super::api::{RETRIES, VaultApi};
use super::refused_login::RefusedLogin;
use crate::clock::{self, Millis};
use crate::secret::{Digest, Secret};
use crate::upstream::retry::{Backoff, ServiceError};

/// A secret with which Keyward logs in to the vault. A file is read again each time, because an
/// agent or Kubernetes may replace it.
pub enum LoginSecret {
    Text(Secret),
    File(PathBuf),
}

pub enum VaultLogin {
    Token(LoginSecret),
    AppRole { mount: String, role_id: Secret, secret_id: LoginSecret },
    Kubernetes { mount: String, role: String, token: LoginSecret },
}

impl LoginSecret {
    fn read(&self) -> Result<Secret, ServiceError> {
        match self {
            Self::Text(text) => Ok(text.clone()),
            Self::File(path) => match std::fs::read_to_string(path).map(Secret::new) {
                Ok(text) => Ok(Secret::new(text.expose().trim_start_matches('\u{feff}').trim())),
                // An agent writes the file only once it has reached the vault.
                Err(why) => Err(ServiceError {
                    is_lasting: why.kind() != std::io::ErrorKind::NotFound,
                    ..ServiceError::passing(format!("cannot read {}: {why}", path.display()))
                }),
            },
        }
    }
}

/// A vault token. Its times are on the monotonic clock.
pub struct VaultToken {
    pub text: Secret,
    /// Whether this process created the token, and nothing else uses it.
    is_own: bool,
    /// When to renew the token, or `None` if it cannot be renewed.
    renew_at: Option<Millis>,
    ends_at: Option<Millis>,
    /// Whether the token's policies do not let it look itself up. A refused lookup then does not
    /// show that the token has ended.
    pub cannot_look_up: bool,
}

impl VaultToken {
    /// Creates a token whose lifetime is not known yet. The first renewal will state it.
    fn new(text: Secret) -> Self {
        Self { text, is_own: false, renew_at: Some(0), ends_at: None, cannot_look_up: false }
    }

    /// Takes the token's lifetime from `auth`, which is the `auth` object of a login or a renewal.
    fn set_lease(&mut self, auth: &Value, now: Millis) {
        let lease = auth["lease_duration"].as_u64().filter(|seconds| *seconds > 0);
        let lease = lease
            .map(|seconds| clock::millis(Duration::from_secs(seconds).min(clock::MAX_DURATION)));
        self.ends_at = lease.map(|lease| now + lease);
        self.renew_at = lease.filter(|_| auth["renewable"] == true).map(|lease| now + lease / 2);
    }
}

pub struct VaultSession {
    login: VaultLogin,
    pub token: Option<VaultToken>,
    refused: RefusedLogin,
    renewals: Backoff,
    is_closed: bool,
}

impl VaultSession {
    pub fn new(login: VaultLogin, refused: RefusedLogin) -> Self {
        Self { login, token: None, refused, renewals: Backoff::default(), is_closed: false }
    }

    /// Returns a token that has not expired, and whether it is new. Logs in if there is none.
    pub async fn token(&mut self, api: &VaultApi) -> Result<(&mut VaultToken, bool), ServiceError> {
        let is_usable = |token: &VaultToken| match &self.login {
            VaultLogin::Token(configured) => {
                configured.read().ok().is_none_or(|text| text.digest() == token.text.digest())
            }
            _ => token.ends_at.is_none_or(|at| clock::monotonic() < at),
        };
        let (token, is_new) = match self.token.take().filter(is_usable) {
            Some(token) => (token, false),
            None => (self.log_in(api).await?, true),
        };
        Ok((self.token.insert(token), is_new))
    }

    /// Whether a login can replace the token. A configured token cannot be replaced.
    pub fn can_log_in(&self) -> bool {
        !matches!(self.login, VaultLogin::Token(_))
    }

    async fn log_in(&mut self, api: &VaultApi) -> Result<VaultToken, ServiceError> {
        let (mount, form, advice) = match &self.login {
            _ if self.is_closed => return Err(ServiceError::passing("Keyward is stopping")),
            VaultLogin::Token(token) => return token.read().map(VaultToken::new),
            VaultLogin::AppRole { mount, role_id, secret_id } => {
                let form =
                    json!({"role_id": role_id.expose(), "secret_id": secret_id.read()?.expose()});
                (mount, form, "check role_id and secret_id, and whether the role is locked")
            }
            VaultLogin::Kubernetes { mount, role, token } => {
                let jwt = token.read().map_err(|why| {
                    ServiceError::lasting(format!(
                        "{why}; set automountServiceAccountToken: true in the pod"
                    ))
                })?;
                let form = json!({"role": role, "jwt": jwt.expose()});
                (mount, form, "check the role, and the service accounts that it is bound to")
            }
        };
        let digest = Digest::of(form.to_string().as_bytes());
        self.refused.check(digest)?;
        let sent_at = clock::monotonic();
        let response = api.send(&format!("auth/{mount}/login"), None, Some(&form)).await?;
        let auth = &response.json["auth"];
        let Some(text) = auth["client_token"].as_str() else {
            let status = response.status;
            let cause =
                format!("the vault refused the login at auth/{mount} with {status}; {advice}");
            let error = ServiceError::lasting(cause);
            self.refused.record(digest, &error);
            return Err(error);
        };
        self.refused.clear();
        let mut token =
            VaultToken { is_own: !response.is_via_cache, ..VaultToken::new(Secret::new(text)) };
        // A cached response states the lifetime that the token had when it was new.
        if token.is_own {
            token.set_lease(auth, sent_at);
        }
        Ok(token)
    }

    /// Renews the token if that is due. Returns when the next renewal is due, if there is one.
    pub async fn renew_if_due(&mut self, api: &VaultApi) -> Option<Millis> {
        let token = self.token.as_mut()?;
        let now = clock::monotonic();
        if token.renew_at? <= now {
            match api.send("auth/token/renew-self", Some(&token.text), Some(&json!({}))).await {
                Ok(response) if response.status == 200 => {
                    self.renewals.reset();
                    token.set_lease(&response.json["auth"], now);
                }
                // The token cannot be renewed, or has ended. The next read finds out which.
                Ok(_) => token.renew_at = None,
                Err(error) => {
                    let delay = self.renewals.failed(&RETRIES, &error, now);
                    token.renew_at = Some(clock::monotonic() + clock::millis(delay));
                }
            }
        }
        token.renew_at
    }

    /// Forgets the token, and revokes it if it is this process's own.
    pub async fn drop_token(&mut self, api: &VaultApi) {
        if let Some(token) = self.token.take().filter(|token| token.is_own)
            && let Err(why) =
                api.send("auth/token/revoke-self", Some(&token.text), Some(&json!({}))).await
        {
            log::warn!("cannot revoke Keyward's vault token, so it stays until it expires: {why}");
        }
    }

    /// Drops the token, and prevents any later login.
    pub async fn close(&mut self, api: &VaultApi) {
        self.is_closed = true;
        self.drop_token(api).await;
    }
}
