//! The token path: claiming a token at a grant's URL, and reading or revoking one's own.

mod oauth;

use std::net::IpAddr;
use std::sync::Arc;

use http::Method;
use pingora_http::RequestHeader;
use serde_json::{Value, json};

use crate::access::meter::Kind;
use crate::access::mirror::LiveGrant;
use crate::access::views::AccessToken;
use crate::access::{Gate, Identity, presented};
use crate::clock;
use crate::message::headers::Head;
use crate::message::response::Response;
use crate::refusal::Refusal;
use crate::route::public::Public;
use crate::secret::Secret;
use crate::store::{Token, Write};

/// The same for every secret, so that opening a link neither spends it nor tests it.
const INSTRUCTIONS: &str = "\
This is how to use a Keyward grant URL. Keep yours secret: it stands for your access.

1. Get a token:

     curl -X POST <this URL>

2. Send the reply's access_token with each call, to one of its base_urls:

     curl -H 'Authorization: Bearer <token>' <base URL>/<the API's path>

Opening this page has used nothing up, and does not show whether the URL is good.
";

fn granted(body: &impl serde::Serialize) -> Response {
    let mut response = Response::json(200, body);
    response.head.set_text("Pragma", "no-cache");
    response
}

/// One request to the token path.
pub struct TokenRequest<'a> {
    pub gate: &'a Gate,
    pub public: Public<'a>,
    pub head: &'a RequestHeader,
    /// Read only for a POST.
    pub body: &'a [u8],
    pub remote_ip: IpAddr,
    /// Receives the grant that the request turns out to be about, for the log.
    pub grant: &'a mut Option<Arc<LiveGrant>>,
}

impl TokenRequest<'_> {
    /// `secret` is what follows the token path, as in a grant's URL.
    pub async fn answer(mut self, secret: Option<&[u8]>) -> Result<Response, Refusal> {
        match (&self.head.method, secret) {
            (&Method::POST, Some(secret)) => self.claim(secret).await,
            (&Method::GET | &Method::HEAD, Some(_)) => {
                let mut page = Response::new(200, "text/plain; charset=utf-8", INSTRUCTIONS);
                page.head.set_text("Referrer-Policy", "no-referrer");
                page.head.set_text("X-Robots-Tag", "noindex");
                Ok(page)
            }
            (_, Some(_)) => Ok(Response::method_not_allowed("GET, HEAD, POST")),
            (&Method::POST, None) => {
                Ok(self.client_credentials().await.unwrap_or_else(oauth::error))
            }
            (&Method::GET | &Method::HEAD, None) => self.describe_token().await,
            (&Method::DELETE, None) => self.revoke_token().await,
            (_, None) => Ok(Response::method_not_allowed("GET, HEAD, POST, DELETE")),
        }
    }

    async fn identify(&mut self) -> Result<Identity, Refusal> {
        let shown = presented::find(&self.head.headers, &[], None);
        let identity = self.gate.identify(shown, self.remote_ip).await?;
        *self.grant = Some(identity.token.grant.clone());
        Ok(identity)
    }

    fn issued(&self, grant: &LiveGrant, secret: &Secret, token: &Token) -> Value {
        let mut body = json!(AccessToken::new(secret, token));
        body["base_urls"] = json!(self.public.base_urls(&grant.terms.routes));
        body
    }

    async fn client_credentials(&mut self) -> Result<Response, Refusal> {
        let client = oauth::parse(self.head, self.body)?;
        let (grant, claim) = self.gate.find_grant(&client.secret, self.remote_ip).await?;
        if grant.id.as_bytes() != client.id {
            return Err(self.gate.failed(oauth::BAD_CLIENT, self.remote_ip));
        }
        *self.grant = Some(grant.clone());
        let (secret, token) = self.gate.claim(&grant, claim, self.remote_ip).await?;
        let mut body = self.issued(&grant, &secret, &token);
        // RFC 6749, section 3.3: a client that asked for a scope is told the one that it got.
        if client.asks_for_scope {
            body["scope"] = grant.terms.routes.join(" ").into();
        }
        Ok(granted(&body))
    }

    async fn claim(&mut self, secret: &[u8]) -> Result<Response, Refusal> {
        let (grant, claim) = self.gate.find_grant(secret, self.remote_ip).await?;
        *self.grant = Some(grant.clone());
        let issued = self.gate.claim(&grant, claim, self.remote_ip).await;
        if !grant.terms.cmi5 {
            return issued.map(|(secret, token)| granted(&self.issued(&grant, &secret, &token)));
        }
        // cmi5, section 8.2. Its clients look for an error in the body of a 200.
        Ok(match issued {
            Ok((secret, _)) => granted(&json!({"auth-token": secret.expose()})),
            Err(refusal) => {
                let code = match refusal {
                    Refusal::GRANT_SPENT | Refusal::GRANT_EXPIRED => "1",
                    Refusal::STORE_DOWN => "3",
                    _ => "2",
                };
                Response::json(200, &json!({"error-code": code, "error-text": refusal.detail}))
                    .refusing(refusal)
            }
        })
    }

    async fn describe_token(&mut self) -> Result<Response, Refusal> {
        let identity = self.identify().await?;
        let token = &identity.token;
        let grant = &identity.token.grant;
        let now = clock::now();
        let mut quota = Value::Null;
        if let (Some(limit), Some(meter)) = (grant.terms.quota, &grant.quota) {
            let key = Kind::Quota.key(&grant.id);
            let counter =
                self.gate.store.call(false, move |store| store.counter(&key)).await.flatten();
            let open =
                counter.map_err(|_| Refusal::STORE_DOWN)?.filter(|counter| now < counter.ends_at);
            let used = open
                .as_ref()
                .map_or(0, |counter| counter.used.saturating_sub(meter.unspent(counter.ends_at)));
            let resets_at = open.map(|counter| clock::rfc3339(counter.ends_at));
            let remaining = limit.count.saturating_sub(used);
            quota = json!({"limit": limit, "remaining": remaining, "resets_at": resets_at});
        }
        let description = json!({
            "id": identity.digest.token_id(),
            "grant": grant.id,
            "client": grant.terms.client,
            "routes": grant.terms.routes,
            "base_urls": self.public.base_urls(&grant.terms.routes),
            "allow": grant.terms.allow,
            "expires_at": clock::rfc3339(token.expires_at),
            "expires_in": token.expires_at.saturating_sub(now) / 1000,
            "rate": grant.terms.rate,
            "quota": quota,
        });
        Ok(Response::json(200, &description))
    }

    async fn revoke_token(&mut self) -> Result<Response, Refusal> {
        let id = self.identify().await?.digest.token_id();
        self.gate.write(Write::RevokeToken { id, from: self.remote_ip.to_string() }).await?;
        Ok(Response::empty())
    }
}
