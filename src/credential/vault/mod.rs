//! Reads secrets from version 2 of the KV engine in OpenBao or Vault.

mod api;
mod fetcher;
mod refused_login;
mod session;

use std::time::Duration;

use serde_json::Value;
use tokio::sync::Mutex;

pub use self::api::VaultApi;
use self::api::VaultResponse;
pub use self::fetcher::Fetcher;
pub use self::refused_login::RefusedLogin;
use self::session::VaultSession;
pub use self::session::{LoginSecret, VaultLogin};
use crate::clock;
use crate::upstream::retry::ServiceError;

pub struct Vault {
    api: VaultApi,
    session: Mutex<VaultSession>,
    /// How often the secrets are read again.
    pub refresh: Duration,
}

impl Vault {
    pub fn new(api: VaultApi, login: VaultLogin, refused: RefusedLogin, refresh: Duration) -> Self {
        Self { api, session: VaultSession::new(login, refused).into(), refresh }
    }

    /// Returns all the fields of the latest version of a secret. `path` is the secret's API path,
    /// after `/v1/`.
    pub async fn read(&self, path: &str) -> Result<Value, ServiceError> {
        let mut session = self.session.lock().await;
        let can_log_in = session.can_log_in();
        loop {
            let (token, is_new) = session.token(&self.api).await?;
            let response = self.api.send(path, Some(&token.text), None).await?;
            if response.status != 403 {
                return fields_of(response, path).map_err(ServiceError::lasting);
            }
            // The vault answers 403 both to a token that has ended and to a path that the policy
            // forbids. A new login helps only in the first case, so the token is looked up.
            let lookup = self.api.send("auth/token/lookup-self", Some(&token.text), None).await?;
            let is_accepted = lookup.status == 200;
            token.cannot_look_up |= is_new && can_log_in && !is_accepted;
            let advice = match () {
                () if is_accepted || token.cannot_look_up => {
                    "; allow read on this path in the login's policy"
                }
                () if !can_log_in => {
                    ", and does not accept the token; check the login and its policy"
                }
                () => {
                    session.drop_token(&self.api).await;
                    continue;
                }
            };
            return Err(ServiceError::lasting(format!("the vault forbids reading {path}{advice}")));
        }
    }

    /// Whether this process has read from the vault, and the last request reached it.
    pub async fn is_connected(&self) -> bool {
        self.session.lock().await.token.is_some() && !self.api.is_failing()
    }

    /// Waits for `span`, and meanwhile renews the token whenever half of its lifetime has passed.
    pub async fn keep_token_alive_for(&self, span: Duration) {
        let until = clock::monotonic() + clock::millis(span);
        while clock::monotonic() < until {
            let next = self.session.lock().await.renew_if_due(&self.api).await;
            let wait = next.unwrap_or(until).min(until).saturating_sub(clock::monotonic());
            tokio::time::sleep(Duration::from_millis(wait)).await;
        }
    }

    /// Revokes the token, if this process's own login made it. The vault cannot be read afterwards.
    pub async fn log_out(&self) {
        self.session.lock().await.close(&self.api).await;
    }
}

/// Returns the fields in the response to a read of `path`, or says why there are none.
fn fields_of(
    VaultResponse { status, mut json, .. }: VaultResponse,
    path: &str,
) -> Result<Value, String> {
    if status == 200 && json["data"]["data"].is_object() {
        return Ok(json["data"]["data"].take());
    }
    let metadata = &json["data"]["metadata"];
    let is_deleted = metadata["deletion_time"].as_str().is_some_and(|time| !time.is_empty());
    let has_no_mount = json["errors"][0].as_str().is_some_and(|text| text.contains("no handler"));
    Err(match () {
        () if metadata["destroyed"] == true => {
            format!("the latest version of {path} is destroyed; write a new version")
        }
        () if is_deleted => {
            format!("the latest version of {path} is deleted; undelete it or write a new version")
        }
        () if has_no_mount => {
            format!("the vault has no engine at {path}; check the mount and the namespace")
        }
        () if matches!(status, 200 | 404) => format!(
            "the vault has no secret at {path}; check the secret's name, write it without data/, \
             and use version 2 of the KV engine"
        ),
        () => format!("the vault answered {status} to a read of {path}"),
    })
}

/// Returns the field `name` of a secret as text, if it is a string or a number.
pub fn field(fields: &Value, name: &str) -> Option<String> {
    match fields.get(name)? {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}
