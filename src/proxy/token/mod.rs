//! The token path: claiming a token at a grant's URL, and reading or revoking one's own.

mod oauth;

use http::Method;
use pingora_http::RequestHeader;
use pingora_proxy::Session;
use serde_json::{Value, json};

use super::exchange::Exchange;
use super::local;
use crate::access::meter::Kind;
use crate::access::presented;
use crate::access::views::AccessToken;
use crate::clock;
use crate::message::headers::Head;
use crate::message::response::Response;
use crate::refusal::Refusal;
use crate::store::Write;

/// The same for every secret, so that opening a link neither spends it nor tests it.
const INSTRUCTIONS: &str = "\
This is how to use a Keyward grant URL. Keep yours secret: it stands for your access.

1. Get a token:

     curl -X POST <this URL>

2. Send the reply's access_token with each call:

     curl -H 'Authorization: Bearer <token>' <the API's URL at this proxy>

Opening this page has used nothing up, and does not show whether the URL is good.
";

fn granted(body: &impl serde::Serialize) -> Response {
    let mut response = Response::json(200, body);
    response.head.set_text("Pragma", "no-cache");
    response
}

impl Exchange {
    pub(super) async fn serve_token_path(
        &mut self,
        session: &mut Session,
        secret: Option<&[u8]>,
    ) -> Result<Response, Refusal> {
        let limits = &self.app.config.limits;
        let mut body = Vec::new();
        if session.req_header().method == Method::POST {
            body = local::read_body(session, limits.token_body, limits.header_timeout).await?;
            self.bytes_in = body.len() as u64;
        }
        let head = session.req_header();
        match (&head.method, secret) {
            (&Method::POST, Some(secret)) => self.claim(secret).await,
            (&Method::GET | &Method::HEAD, Some(_)) => {
                let mut page = Response::new(200, "text/plain; charset=utf-8", INSTRUCTIONS);
                page.head.set_text("Referrer-Policy", "no-referrer");
                page.head.set_text("X-Robots-Tag", "noindex");
                Ok(page)
            }
            (_, Some(_)) => Ok(Response::method_not_allowed("GET, HEAD, POST")),
            (&Method::POST, None) => Ok(self.client_credentials(head, &body).await),
            (&Method::GET | &Method::HEAD, None) => self.describe_token(head).await,
            (&Method::DELETE, None) => self.revoke_token(head).await,
            (_, None) => Ok(Response::method_not_allowed("GET, HEAD, POST, DELETE")),
        }
    }

    async fn claim(&mut self, secret: &[u8]) -> Result<Response, Refusal> {
        let (grant, claim) = self.app.gate.find_grant(secret, self.remote_ip).await?;
        self.grant = Some(grant.clone());
        let issued = self.app.gate.claim(&grant, claim, self.remote_ip).await;
        if !grant.terms.cmi5 {
            return issued.map(|(secret, token)| granted(&AccessToken::new(&secret, &token)));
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

    async fn describe_token(&mut self, head: &RequestHeader) -> Result<Response, Refusal> {
        let identity = self.identify(presented::find(&head.headers, None)).await?;
        let (token, grant, now) = (&identity.token, &identity.token.grant, clock::now());
        let mut quota = Value::Null;
        if let (Some(limit), Some(meter)) = (grant.terms.quota, &grant.quota) {
            let key = Kind::Quota.key(&grant.id);
            let counter =
                self.app.gate.store.call(false, move |store| store.counter(&key)).await.flatten();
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
            "allow": grant.terms.allow,
            "expires_at": clock::rfc3339(token.expires_at),
            "expires_in": token.expires_at.saturating_sub(now) / 1000,
            "rate": grant.terms.rate,
            "quota": quota,
        });
        Ok(Response::json(200, &description))
    }

    async fn revoke_token(&mut self, head: &RequestHeader) -> Result<Response, Refusal> {
        let id = self.identify(presented::find(&head.headers, None)).await?.digest.token_id();
        self.app.gate.write(Write::RevokeToken { id, from: self.remote_ip.to_string() }).await?;
        Ok(Response::empty())
    }
}
