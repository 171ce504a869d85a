//! Requests access tokens from an OAuth token endpoint.

use std::sync::Arc;
use std::time::Duration;

use pingora_http::RequestHeader;
use tokio::sync::Mutex;

use super::assertion::Assertion;
use super::refresh::{Refresh, RefreshRequest};
use super::response::{IssuedToken, JWT_BEARER, TokenResponse};
use crate::clock;
use crate::credential::auth::Auth;
use crate::message::headers::Head;
use crate::secret::{Secret, basic_auth};
use crate::upstream::client::call;
use crate::upstream::endpoint::Endpoint;
use crate::upstream::retry::{Backoff, Schedule, ServiceError};

const TIMEOUT: Duration = Duration::from_secs(10);

/// The timeout for a refresh. It is long because giving up would lose the new refresh token in the
/// response.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(120);

const RETRIES: Schedule = Schedule {
    passing: Duration::from_secs(1),
    lasting: Duration::from_secs(60),
    factor: 2,
    longest: Duration::from_secs(3600),
};

/// Returns the retry schedule for `error`. Clients get no responses while there is no token, so the
/// delay stays short during an outage.
pub fn schedule(error: &ServiceError) -> Schedule {
    Schedule {
        longest: if error.is_lasting { RETRIES.longest } else { RETRIES.lasting },
        ..RETRIES
    }
}

pub enum GrantType {
    /// The client credentials grant (RFC 6749, section 4.4).
    ClientCredentials,
    RefreshToken(Box<Refresh>),
    JwtBearer(Box<Assertion>),
}

/// The credentials with which Keyward authenticates to the token endpoint.
pub struct ClientLogin {
    pub id: Secret,
    pub secret: Option<Secret>,
    /// Whether the secret is sent in the form body instead of with Basic authentication.
    pub in_form: bool,
}

pub struct TokenClient {
    pub endpoint: Endpoint,
    pub target: String,
    pub grant: GrantType,
    pub login: Option<ClientLogin>,
    /// The backoff that all routes with this endpoint and login share. It covers a refused login
    /// and `Retry-After`. The lock is held during a request, so a wrong secret is sent only once.
    pub client_backoff: Arc<Mutex<Backoff>>,
    /// Extra form parameters, such as `scope` and `audience`.
    pub params: Vec<(String, String)>,
    /// The names of the token response's fields that are substituted into the upstream's URL.
    pub fields: Vec<String>,
    /// The route's other secrets, which the echo guard must also search for. This is `None` if the
    /// echo guard is off.
    pub guarded: Option<Vec<Secret>>,
}

impl TokenClient {
    /// Returns this client's secrets from the config: the client secret and the refresh token.
    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        let refresh_token = match &self.grant {
            GrantType::RefreshToken(refresh) => Some(&refresh.configured),
            _ => None,
        };
        self.login.iter().flat_map(|login| &login.secret).chain(refresh_token)
    }

    /// Gets a new access token. `previous` is the access token that it will replace.
    pub async fn fetch(&self, previous: Option<&Secret>) -> Result<IssuedToken, ServiceError> {
        match &self.grant {
            GrantType::ClientCredentials => {
                self.send_request("client_credentials", None).await?.issued(&self.fields)
            }
            GrantType::RefreshToken(refresh) => {
                let purpose = serde_json::json!([self.params, self.fields]).to_string();
                let request_token = |token: Secret| async move {
                    self.send_request("refresh_token", Some(("refresh_token", &token))).await
                };
                refresh
                    .renew(
                        RefreshRequest { purpose, fields: &self.fields, previous },
                        request_token,
                    )
                    .await
            }
            GrantType::JwtBearer(assertion) => {
                let (jwt, signature) =
                    assertion.sign().ok_or(ServiceError::lasting("the key cannot sign"))?;
                let response = self.send_request(JWT_BEARER, Some(("assertion", &jwt))).await?;
                let mut issued = response.issued(&self.fields)?;
                issued.related.push(signature);
                Ok(issued)
            }
        }
    }

    /// Sends one token request. `proof` is the name and value of the form field that carries the
    /// refresh token or the assertion.
    async fn send_request(
        &self,
        grant_type: &str,
        proof: Option<(&str, &Secret)>,
    ) -> Result<TokenResponse, ServiceError> {
        let mut client_backoff = self.client_backoff.lock().await;
        client_backoff.check(clock::monotonic())?;
        let (head, body) = self.build_request(grant_type, proof).map_err(ServiceError::lasting)?;
        let requested_at = clock::Now::read().steady;
        let timeout =
            if let GrantType::RefreshToken(_) = self.grant { REFRESH_TIMEOUT } else { TIMEOUT };
        let response = call(&self.endpoint, head, body.into(), timeout).await?;
        let refused = match TokenResponse::read(response.status, &response.body, requested_at) {
            Ok(tokens) => {
                client_backoff.reset();
                return Ok(tokens);
            }
            Err(refused) => refused,
        };
        let sent: Vec<_> = self.secrets().chain(proof.map(|(_, secret)| secret)).collect();
        let mut error = ServiceError::of(&response, refused.explain(grant_type, &sent));
        error.is_lasting &= !refused.is_temporary();
        if self.login.is_some() && refused.concerns_client() || error.retry_after.is_some() {
            client_backoff.failed(&schedule(&error), &error, clock::monotonic());
        }
        Err(error)
    }

    fn build_request(
        &self,
        grant_type: &str,
        proof: Option<(&str, &Secret)>,
    ) -> Result<(RequestHeader, String), String> {
        let mut head = RequestHeader::build("POST", self.target.as_bytes(), None)
            .map_err(|_| "token_url is not valid")?;
        head.set_text("Content-Type", "application/x-www-form-urlencoded");
        head.set_text("Accept", "application/json");
        let mut form = form_urlencoded::Serializer::new(String::new());
        form.append_pair("grant_type", grant_type).extend_pairs(&self.params);
        form.extend_pairs(proof.map(|(name, secret)| (name, secret.expose())));
        match &self.login {
            Some(ClientLogin { id, secret: Some(secret), in_form: false }) => {
                // The id and the secret are form-encoded before Basic encoding (RFC 6749, section
                // 2.3.1).
                let encode = |text: &Secret| {
                    form_urlencoded::byte_serialize(text.expose().as_bytes()).collect::<String>()
                };
                let login = basic_auth(&encode(id), &encode(secret));
                Auth::authorization("Basic", &login).add_to(&mut head);
            }
            Some(ClientLogin { id, secret, .. }) => {
                form.append_pair("client_id", id.expose());
                form.extend_pairs(secret.iter().map(|secret| ("client_secret", secret.expose())));
            }
            None => {}
        }
        Ok((head, form.finish()))
    }
}
