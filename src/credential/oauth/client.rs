//! A request to a token endpoint.

use std::time::Duration;

use pingora_http::RequestHeader;

use super::assertion::Assertion;
use super::refresh::{Refresh, RefreshRequest};
use super::response::{Issued, JWT_BEARER, TokenResponse};
use crate::clock;
use crate::credential::auth::Auth;
use crate::message::headers::Head;
use crate::secret::{Secret, basic_auth};
use crate::upstream::client::call;
use crate::upstream::endpoint::Endpoint;

const TIMEOUT: Duration = Duration::from_secs(10);

/// To give up on a refresh is to lose the token that its answer brings.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(120);

pub enum GrantType {
    /// RFC 6749, section 4.4.
    ClientCredentials,
    RefreshToken(Box<Refresh>),
    JwtBearer(Box<Assertion>),
}

/// How Keyward tells the token endpoint who it is.
pub struct ClientLogin {
    pub id: Secret,
    pub secret: Option<Secret>,
    /// Whether the secret goes in the body instead of Basic auth.
    pub in_form: bool,
}

pub struct TokenClient {
    pub endpoint: Endpoint,
    pub target: String,
    pub grant: GrantType,
    pub login: Option<ClientLogin>,
    /// `scope`, `audience` and the like.
    pub params: Vec<(String, String)>,
    /// The fields of the response that the upstream's URL uses.
    pub fields: Vec<String>,
    /// The route's other secrets; `None` with the echo guard off.
    pub guarded: Option<Vec<Secret>>,
}

impl TokenClient {
    /// Those of the config.
    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        let first = match &self.grant {
            GrantType::RefreshToken(refresh) => Some(&refresh.first),
            _ => None,
        };
        self.login.iter().flat_map(|login| &login.secret).chain(first)
    }

    /// Gets a token to follow `previous`.
    pub async fn fetch(&self, previous: Option<&Secret>) -> Result<Issued, String> {
        match &self.grant {
            GrantType::ClientCredentials => {
                self.ask("client_credentials", None).await?.issued(&self.fields)
            }
            GrantType::RefreshToken(refresh) => {
                let purpose = serde_json::json!([self.params, self.fields]).to_string();
                let ask = |token: Secret| async move {
                    self.ask("refresh_token", Some(("refresh_token", &token))).await
                };
                refresh.renew(RefreshRequest { purpose, fields: &self.fields, previous }, ask).await
            }
            GrantType::JwtBearer(assertion) => {
                let (jwt, signature) = assertion.sign().ok_or("the key cannot sign")?;
                let response = self.ask(JWT_BEARER, Some(("assertion", &jwt))).await?;
                let mut issued = response.issued(&self.fields)?;
                issued.related.push(signature);
                Ok(issued)
            }
        }
    }

    /// `proof` is the field of the form that the grant rests on.
    async fn ask(
        &self,
        grant_type: &str,
        proof: Option<(&str, &Secret)>,
    ) -> Result<TokenResponse, String> {
        let (head, body) = self.request(grant_type, proof)?;
        let asked_at = clock::Now::read().steady;
        let timeout =
            if let GrantType::RefreshToken(_) = self.grant { REFRESH_TIMEOUT } else { TIMEOUT };
        let answer = call(&self.endpoint, head, body.into(), timeout).await;
        let answer = answer.map_err(|error| error.to_string())?;
        let sent: Vec<_> = self.secrets().chain(proof.map(|(_, secret)| secret)).collect();
        TokenResponse::read(answer.status, &answer.body, asked_at)
            .map_err(|refused| refused.explain(grant_type, &sent))
    }

    fn request(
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
                // RFC 6749, section 2.3.1.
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
