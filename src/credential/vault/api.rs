//! Sends requests to the HTTP API of OpenBao or Vault, with the redirects and retries of Vault's
//! own client.
//!
//! No error quotes the server's response, because it can repeat the secrets that it was sent.

use std::time::Duration;

use parking_lot::Mutex;
use pingora_http::RequestHeader;
use serde_json::Value;

use crate::clock;
use crate::message::headers::{self, Head};
use crate::message::origin::Origin;
use crate::secret::Secret;
use crate::upstream::client::{CallError, ServiceResponse, call};
use crate::upstream::endpoint::{ConnectOptions, Endpoint};
use crate::upstream::retry::{Backoff, Schedule, ServiceError, with_retries};

const TIMEOUT: Duration = Duration::from_secs(5);

/// How long a request is retried before the vault counts as unavailable.
const PATIENCE: Duration = Duration::from_secs(3);

pub const RETRIES: Schedule = Schedule {
    passing: Duration::from_millis(500),
    lasting: Duration::from_secs(1),
    factor: 2,
    longest: Duration::from_secs(10),
};

pub struct VaultApi {
    endpoint: Endpoint,
    /// The settings for a connection to the server that a redirect names.
    connect: ConnectOptions,
    /// The path of the vault's URL, without a trailing slash.
    base: String,
    namespace: Option<String>,
    /// Makes requests fail at once for a while after the vault was unavailable.
    outage: Mutex<Backoff>,
}

/// A response that is not a passing failure.
pub struct VaultResponse {
    pub status: u16,
    pub json: Value,
    /// Whether the response passed through the cache of Vault Agent or Vault Proxy.
    pub is_via_cache: bool,
}

fn unavailable(error: ServiceError) -> ServiceError {
    ServiceError { cause: format!("the vault is unavailable: {error}"), ..error }
}

impl VaultApi {
    pub fn new(
        origin: Origin,
        base: &str,
        namespace: Option<String>,
        connect: ConnectOptions,
    ) -> Self {
        Self {
            endpoint: Endpoint::new(origin, connect.clone()),
            connect,
            base: base.trim_end_matches('/').into(),
            namespace,
            outage: Mutex::default(),
        }
    }

    /// Whether the last request found the vault unavailable.
    pub fn is_failing(&self) -> bool {
        self.outage.lock().last_error().is_some()
    }

    /// Sends a request for `path`, which follows `/v1/`. The request is a POST if it has a `body`,
    /// and otherwise a GET.
    pub async fn send(
        &self,
        path: &str,
        token: Option<&Secret>,
        body: Option<&Value>,
    ) -> Result<VaultResponse, ServiceError> {
        self.outage.lock().check(clock::monotonic())?;
        let target = format!("{}/v1/{path}", self.base);
        let sent = with_retries(&RETRIES, PATIENCE, || self.send_once(&target, token, body)).await;
        let mut outage = self.outage.lock();
        match &sent {
            Err(error) if !error.is_lasting => {
                _ = outage.failed(&RETRIES, error, clock::monotonic())
            }
            _ => outage.reset(),
        }
        sent
    }

    async fn send_once(
        &self,
        target: &str,
        token: Option<&Secret>,
        body: Option<&Value>,
    ) -> Result<VaultResponse, ServiceError> {
        let mut response = self.call(&self.endpoint, target, token, body).await?;
        // A standby server redirects to the active server. Only one redirect is followed.
        if matches!(response.status, 301 | 302 | 307 | 308) {
            let (endpoint, target) = self.redirect(&response)?;
            response = self.call(&endpoint, &target, token, body).await?;
        }
        let json: Value = serde_json::from_slice(&response.body).unwrap_or_default();
        let is_sealed = json["errors"][0].as_str().is_some_and(|text| text.contains("is sealed"));
        let status = response.status;
        let cause = if is_sealed { "it is sealed".into() } else { format!("it answered {status}") };
        let mut error = ServiceError::of(&response, cause);
        // A server answers 412 until it has caught up with a recent write, such as a login. A
        // second redirect means that the servers are still choosing which of them is active.
        error.is_lasting &= !matches!(status, 300..400 | 412 | 501);
        match error.is_lasting {
            true => Ok(VaultResponse {
                status,
                json,
                is_via_cache: response.headers.contains_key("x-cache"),
            }),
            false => Err(unavailable(error)),
        }
    }

    /// Returns the server and the target that a redirect names.
    fn redirect(&self, response: &ServiceResponse) -> Result<(Endpoint, String), ServiceError> {
        let own = &self.endpoint.origin;
        let location = response.headers.get("location").and_then(|value| value.to_str().ok());
        let url = location.and_then(|text| url::Url::parse(&own.to_string()).ok()?.join(text).ok());
        let (origin, target) = url
            .as_ref()
            .and_then(|url| Origin::parse(url.as_str()).ok())
            .ok_or_else(|| unavailable(ServiceError::passing("it redirects to no usable URL")))?;
        if own.tls && !origin.tls {
            return Err(ServiceError::lasting(format!(
                "the vault redirects to {origin}, which has no TLS; set api_addr on the vault"
            )));
        }
        Ok((Endpoint::new(origin, self.connect.clone()), target.into()))
    }

    async fn call(
        &self,
        endpoint: &Endpoint,
        target: &str,
        token: Option<&Secret>,
        body: Option<&Value>,
    ) -> Result<ServiceResponse, ServiceError> {
        let method = if body.is_some() { "POST" } else { "GET" };
        let mut head =
            RequestHeader::build(method, target.as_bytes(), None).map_err(|_| CallError::Path)?;
        head.set_text("X-Vault-Request", "true");
        let named = [
            ("X-Vault-Token", token.map(Secret::expose)),
            ("X-Vault-Namespace", self.namespace.as_deref()),
        ];
        for (name, value) in named {
            value.inspect(|value| head.set(name, headers::value(value.to_string())));
        }
        let body = body.map(Value::to_string).unwrap_or_default();
        call(endpoint, head, body.into(), TIMEOUT).await.map_err(|why| unavailable(why.into()))
    }
}
