//! Reads secrets from version 2 of the KV engine in OpenBao or Vault.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use pingora_http::RequestHeader;
use serde_json::{Value, json};

use crate::message::headers::{self, Head};
use crate::secret::Secret;
use crate::upstream::client::call;
use crate::upstream::endpoint::Endpoint;

const TIMEOUT: Duration = Duration::from_secs(5);

/// A failure to read from the vault. No message quotes the server's response, because its errors
/// can repeat the secrets that it was sent.
#[derive(Clone, Debug, thiserror::Error)]
pub enum VaultError {
    /// The vault is unreachable, sealed or overloaded.
    #[error("the vault is unavailable: {0}")]
    Unavailable(String),
    #[error("{0}")]
    Refused(String),
}

type Result<T> = std::result::Result<T, VaultError>;

/// A secret with which Keyward logs in to the vault. A file is read again for each login, because
/// an agent or Kubernetes may replace it.
pub enum LoginSecret {
    Text(Secret),
    File(PathBuf),
}

pub enum VaultLogin {
    Token(LoginSecret),
    AppRole { mount: String, role_id: Secret, secret_id: LoginSecret },
    Kubernetes { mount: String, role: String, token: LoginSecret },
}

pub struct Vault {
    pub endpoint: Endpoint,
    /// The path of the vault's URL, without a trailing slash.
    pub base: String,
    pub namespace: Option<String>,
    pub login: VaultLogin,
    /// How often the secrets are read again.
    pub refresh: Duration,
    /// The token from the last login.
    pub session: parking_lot::Mutex<Option<Secret>>,
}

impl LoginSecret {
    fn read(&self) -> Result<Secret> {
        match self {
            Self::Text(text) => Ok(text.clone()),
            Self::File(path) => match std::fs::read_to_string(path).map(Secret::new) {
                Ok(text) => Ok(Secret::new(text.expose().trim_start_matches('\u{feff}').trim())),
                Err(why) => {
                    Err(VaultError::Refused(format!("cannot read {}: {why}", path.display())))
                }
            },
        }
    }
}

impl Vault {
    /// Sends a request to the vault's API, and returns the status and the JSON body. The request is
    /// a POST if it has a `body`, and otherwise a GET.
    async fn send(
        &self,
        path: &str,
        token: Option<&Secret>,
        body: Option<Value>,
    ) -> Result<(u16, Value)> {
        let method = if body.is_some() { "POST" } else { "GET" };
        let mut head =
            RequestHeader::build(method, format!("{}/v1/{path}", self.base).as_bytes(), None)
                .map_err(|_| VaultError::Refused("the path cannot be sent".into()))?;
        head.set_text("X-Vault-Request", "true");
        let named = [
            ("X-Vault-Token", token.map(Secret::expose)),
            ("X-Vault-Namespace", self.namespace.as_deref()),
        ];
        for (name, value) in named {
            value.inspect(|value| head.set(name, headers::value(value.to_string())));
        }
        let body = body.map(|body| body.to_string()).unwrap_or_default();
        let response = call(&self.endpoint, head, body.into(), TIMEOUT).await;
        match response.map_err(|why| VaultError::Unavailable(why.to_string()))? {
            response if matches!(response.status, 300..400 | 412 | 429 | 500..) => {
                Err(VaultError::Unavailable(format!("it answered {}", response.status)))
            }
            response => {
                Ok((response.status, serde_json::from_slice(&response.body).unwrap_or_default()))
            }
        }
    }

    async fn log_in(&self) -> Result<Secret> {
        let (mount, form) = match &self.login {
            VaultLogin::Token(token) => return token.read(),
            VaultLogin::AppRole { mount, role_id, secret_id } => (
                mount,
                json!({"role_id": role_id.expose(), "secret_id": secret_id.read()?.expose()}),
            ),
            VaultLogin::Kubernetes { mount, role, token } => {
                (mount, json!({"role": role, "jwt": token.read()?.expose()}))
            }
        };
        let (status, response) =
            self.send(&format!("auth/{mount}/login"), None, Some(form)).await?;
        response["auth"]["client_token"].as_str().map(Secret::new).ok_or_else(|| {
            VaultError::Refused(format!(
                "the vault refused the login at auth/{mount} with {status}"
            ))
        })
    }

    /// Renews the login token. Errors are ignored: if the token expires, the next `read` gets a 403
    /// and logs in again.
    pub async fn renew(&self) {
        let token = self.session.lock().clone();
        if let Some(token) = token {
            let _ = self.send("auth/token/renew-self", Some(&token), Some(json!({}))).await;
        }
    }

    /// Returns all the fields of the latest version of a secret. `path` is the secret's API path,
    /// after `/v1/`.
    pub async fn read(&self, path: &str) -> Result<Value> {
        let mut cached_token = self.session.lock().clone();
        loop {
            let is_fresh = cached_token.is_none();
            let token = match cached_token.take() {
                Some(token) => token,
                None => self.log_in().await?,
            };
            *self.session.lock() = Some(token.clone());
            let why = match self.send(path, Some(&token), None).await? {
                (200, mut response) if response["data"]["data"].is_object() => {
                    return Ok(response["data"]["data"].take());
                }
                (403, _) if !is_fresh => continue,
                (403, _) => {
                    format!("the vault forbids reading {path}; check the login and its policy")
                }
                (status, _) => format!(
                    "the vault has no secret at {path} ({status}); write the mount of a KV engine of \
                     version 2 and the secret's name, without data/"
                ),
            };
            return Err(VaultError::Refused(why));
        }
    }
}

/// Returns the field `name` of a secret as text, if it is a string or a number.
pub fn field(fields: &Value, name: &str) -> Option<String> {
    match fields.get(name)? {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

/// Gives blocking, cached access to the vault while a config is being read.
pub struct Fetcher {
    pub vault: Arc<Vault>,
    /// The result for each path. Each secret is read only once, so that all its fields come from
    /// the same version.
    cache: RefCell<HashMap<String, Result<Value>>>,
}

impl Fetcher {
    pub fn new(vault: Vault) -> Self {
        Self { vault: vault.into(), cache: <_>::default() }
    }

    pub fn fetch(&self, path: &str) -> Result<Value> {
        let mut cache = self.cache.borrow_mut();
        // Once the vault has been unavailable, other paths fail at once instead of each waiting for
        // a timeout.
        let is_unavailable =
            |result: &&Result<_>| matches!(result, Err(VaultError::Unavailable(_)));
        if let Some(known) = cache.get(path).or(cache.values().find(is_unavailable)) {
            return known.clone();
        }
        // The read runs on its own thread, because the caller may be inside a Tokio runtime, which
        // cannot block on another runtime.
        let vault = &*self.vault;
        let fetch = || {
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_all().build().ok()?;
            let fetched = runtime.block_on(vault.read(path));
            runtime.shutdown_background();
            Some(fetched)
        };
        let fetched = std::thread::scope(|scope| scope.spawn(fetch).join().ok().flatten());
        let fetched = fetched
            .unwrap_or(Err(VaultError::Unavailable("cannot start a thread to contact it".into())));
        cache.entry(path.into()).or_insert(fetched).clone()
    }
}
