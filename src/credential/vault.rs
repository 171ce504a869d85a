//! Secrets from the KV engine, version 2, of OpenBao or Vault.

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

/// Nothing here quotes the server, whose errors can repeat what it was sent.
#[derive(Clone, Debug, thiserror::Error)]
pub enum VaultError {
    /// It cannot be reached, is sealed, or is overloaded.
    #[error("the vault is unavailable: {0}")]
    Away(String),
    #[error("{0}")]
    Refused(String),
}

type Result<T> = std::result::Result<T, VaultError>;

/// A file is read anew for each use, because an agent or Kubernetes replaces it.
pub enum Proof {
    Text(Secret),
    File(PathBuf),
}

pub enum VaultLogin {
    Token(Proof),
    AppRole { mount: String, role_id: Secret, secret_id: Proof },
    Kubernetes { mount: String, role: String, token: Proof },
}

pub struct Vault {
    pub endpoint: Endpoint,
    /// The URL's path, with no slash at its end.
    pub base: String,
    pub namespace: Option<String>,
    pub login: VaultLogin,
    /// How often its secrets are read again.
    pub refresh: Duration,
    /// The token of the last login.
    pub session: parking_lot::Mutex<Option<Secret>>,
}

impl Proof {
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
        let answer = call(&self.endpoint, head, body.into(), TIMEOUT).await;
        match answer.map_err(|why| VaultError::Away(why.to_string()))? {
            answer if matches!(answer.status, 300..400 | 412 | 429 | 500..) => {
                Err(VaultError::Away(format!("it answered {}", answer.status)))
            }
            answer => Ok((answer.status, serde_json::from_slice(&answer.body).unwrap_or_default())),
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
        let (status, answer) = self.send(&format!("auth/{mount}/login"), None, Some(form)).await?;
        answer["auth"]["client_token"].as_str().map(Secret::new).ok_or_else(|| {
            VaultError::Refused(format!(
                "the vault refused the login at auth/{mount} with {status}"
            ))
        })
    }

    /// Keeps a token alive that can be renewed. Any other shows its end at the next read.
    pub async fn renew(&self) {
        let token = self.session.lock().clone();
        if let Some(token) = token {
            let _ = self.send("auth/token/renew-self", Some(&token), Some(json!({}))).await;
        }
    }

    /// All fields of the latest version of the secret whose path in the API is `path`.
    pub async fn read(&self, path: &str) -> Result<Value> {
        let mut kept = self.session.lock().clone();
        loop {
            let is_fresh = kept.is_none();
            let token = match kept.take() {
                Some(token) => token,
                None => self.log_in().await?,
            };
            *self.session.lock() = Some(token.clone());
            let why = match self.send(path, Some(&token), None).await? {
                (200, mut answer) if answer["data"]["data"].is_object() => {
                    return Ok(answer["data"]["data"].take());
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

/// The field `name` of a secret, if it is a single value.
pub fn field(fields: &Value, name: &str) -> Option<String> {
    match fields.get(name)? {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

/// The vault while a config is being read.
pub struct Fetcher {
    pub vault: Arc<Vault>,
    /// By path. Each secret is read once, so that its fields are of one version.
    read: RefCell<HashMap<String, Result<Value>>>,
}

impl Fetcher {
    pub fn new(vault: Vault) -> Self {
        Self { vault: vault.into(), read: <_>::default() }
    }

    pub fn fetch(&self, path: &str) -> Result<Value> {
        let mut read = self.read.borrow_mut();
        // A vault that is away is waited for only once.
        let is_away = |own: &&Result<_>| matches!(own, Err(VaultError::Away(_)));
        if let Some(known) = read.get(path).or(read.values().find(is_away)) {
            return known.clone();
        }
        // The caller may be inside a runtime, which cannot wait for another.
        let vault = &*self.vault;
        let fetch = || {
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_all().build().ok()?;
            let fetched = runtime.block_on(vault.read(path));
            runtime.shutdown_background();
            Some(fetched)
        };
        let fetched = std::thread::scope(|scope| scope.spawn(fetch).join().ok().flatten());
        let fetched = fetched.unwrap_or(Err(VaultError::Away("no thread could ask it".into())));
        read.entry(path.into()).or_insert(fetched).clone()
    }
}
