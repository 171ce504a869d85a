//! The token path: claiming a token at a grant's URL, and reading or revoking one's own.

pub mod metadata;
mod oauth;
mod page;
mod snippets;

use std::net::IpAddr;
use std::sync::Arc;

use http::Method;
use pingora_http::RequestHeader;
use serde_json::{Value, json};

use self::oauth::OAuthForm;
use self::page::{ClientPage, TokenStatus};
use crate::access::mirror::LiveGrant;
use crate::access::remaining::Left;
use crate::access::views::AccessToken;
use crate::access::{Gate, Identity, check_address, check_caller, presented};
use crate::clock;
use crate::message::headers::Head;
use crate::message::refusal::Refusal;
use crate::message::response::Response;
use crate::meter::report;
use crate::route::public::Public;
use crate::secret::{self, Digest, Secret};
use crate::store::{Grain, Token, Write};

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

#[derive(serde::Serialize)]
struct RecentUsage {
    #[serde(flatten)]
    totals: report::Totals,
    since: String,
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
            (&Method::POST, Some(b"revoke")) => {
                Ok(self.revoke().await.unwrap_or_else(oauth::error))
            }
            (&Method::POST, Some(b"introspect")) => {
                Ok(self.introspect().await.unwrap_or_else(oauth::error))
            }
            (&Method::POST, Some(secret)) if page::has_sent(self.body) => {
                let shown = match secret == page::USAGE.as_bytes() {
                    true => self.show_usage().await,
                    false => self.show_claim(secret).await,
                };
                Ok(shown.unwrap_or_else(|refusal| ClientPage(self.public).refusal(refusal)))
            }
            (&Method::POST, Some(secret)) => self.claim(secret).await,
            (&Method::GET | &Method::HEAD, Some(name)) => Ok(self.instructions(name)),
            (_, Some(_)) => Ok(Response::method_not_allowed("GET, HEAD, POST")),
            (&Method::POST, None) => {
                Ok(self.client_credentials().await.unwrap_or_else(oauth::error))
            }
            (&Method::GET | &Method::HEAD, None) => self.describe_token().await,
            (&Method::DELETE, None) => {
                let identity = self.identify().await?;
                self.end(&identity).await.map(|()| Response::empty())
            }
            (_, None) => Ok(Response::method_not_allowed("GET, HEAD, POST, DELETE")),
        }
    }

    fn instructions(&self, name: &[u8]) -> Response {
        let mut response = match crate::page::asset(name) {
            Some(asset) => return asset,
            None if !page::is_wanted(self.head) => {
                Response::new(200, "text/plain; charset=utf-8", INSTRUCTIONS)
            }
            None if name == page::USAGE.as_bytes() => ClientPage(self.public).usage_form(),
            None => ClientPage(self.public).invitation(),
        };
        response.head.set_text("Referrer-Policy", "no-referrer");
        response.head.set_text("X-Robots-Tag", "noindex");
        response
    }

    async fn show_claim(&mut self, secret: &[u8]) -> Result<Response, Refusal> {
        let (grant, claim) = self.gate.find_grant(secret, self.remote_ip).await?;
        *self.grant = Some(grant.clone());
        let (secret, token) = self.gate.claim(&grant, claim, self.remote_ip).await?;
        Ok(ClientPage(self.public).standing(TokenStatus {
            terms: &grant.terms,
            expires_at: token.expires_at,
            token: Some(&secret),
            left: self.left(&grant).await.ok(),
            usage: None,
        }))
    }

    async fn show_usage(&mut self) -> Result<Response, Refusal> {
        let form = OAuthForm::parse(self.body)?;
        let shown = form.get("token").and_then(|text| secret::SecretKind::Token.find(text));
        let identity = self
            .gate
            .identify(shown.map(Digest::of).ok_or(Refusal::BAD_TOKEN), self.remote_ip)
            .await?;
        let grant = &identity.token.grant;
        *self.grant = Some(grant.clone());
        check_address(grant, self.remote_ip)?;
        Ok(ClientPage(self.public).standing(TokenStatus {
            terms: &grant.terms,
            expires_at: identity.token.expires_at,
            token: None,
            left: self.left(grant).await.ok(),
            usage: self.usage(grant).await.map(|usage| usage.totals),
        }))
    }

    async fn identify(&mut self) -> Result<Identity, Refusal> {
        let shown = presented::find(&self.head.headers, &[], None, &<_>::default());
        let identity = self.gate.identify(shown, self.remote_ip).await?;
        *self.grant = Some(identity.token.grant.clone());
        Ok(identity)
    }

    fn issued(&self, grant: &LiveGrant, secret: &Secret, token: &Token) -> Value {
        let mut body = json!(AccessToken::new(secret, token));
        body["base_urls"] = json!(self.public.base_urls(&grant.terms.routes));
        body
    }

    /// The grant of the client that signs in with `form`, and the digest of its secret.
    async fn sign_in(
        &mut self,
        form: &OAuthForm<'_>,
    ) -> Result<Option<(Arc<LiveGrant>, Digest)>, Refusal> {
        let Some(client) = form.client(self.head)? else { return Ok(None) };
        let (grant, claim) = self.gate.find_grant(&client.secret, self.remote_ip).await?;
        if grant.id.as_bytes() != client.id {
            return Err(self.gate.failed(oauth::BAD_CLIENT, self.remote_ip));
        }
        *self.grant = Some(grant.clone());
        Ok(Some((grant, claim)))
    }

    async fn client_credentials(&mut self) -> Result<Response, Refusal> {
        let form = OAuthForm::parse(self.body)?;
        form.check_grant_type()?;
        let (grant, claim) = self.sign_in(&form).await?.ok_or(oauth::BAD_CLIENT)?;
        let (secret, token) = self.gate.claim(&grant, claim, self.remote_ip).await?;
        let mut body = self.issued(&grant, &secret, &token);
        // RFC 6749, section 3.3: a client that asked for a scope is told the one that it got.
        if form.get("scope").is_some() {
            body["scope"] = grant.terms.routes.join(" ").into();
        }
        Ok(granted(&body))
    }

    /// The token that `form` is about; `None` if it is not live.
    async fn subject(&self, form: &OAuthForm<'_>) -> Result<Option<Identity>, Refusal> {
        let digest = secret::SecretKind::Token.digest(form.get("token").ok_or(oauth::NO_TOKEN)?);
        match self.gate.identify(digest.ok_or(Refusal::BAD_TOKEN), self.remote_ip).await {
            Err(Refusal::BAD_TOKEN) => Ok(None),
            identity => identity.map(Some),
        }
    }

    /// RFC 7009. Holding a token is enough to end it, as with DELETE.
    async fn revoke(&mut self) -> Result<Response, Refusal> {
        let form = OAuthForm::parse(self.body)?;
        let client = self.sign_in(&form).await?;
        if let Some(subject) = self.subject(&form).await? {
            if client.is_some_and(|(grant, _)| grant.id != subject.token.grant.id) {
                return Err(oauth::OTHERS_TOKEN);
            }
            self.end(&subject).await?;
        }
        Ok(Response::json(200, &json!({})))
    }

    /// RFC 7662. A token is active if it is of the caller's grant, and the caller could use it now.
    async fn introspect(&mut self) -> Result<Response, Refusal> {
        let form = OAuthForm::parse(self.body)?;
        let grant = match self.sign_in(&form).await? {
            Some((grant, _)) => grant,
            None => self.identify().await?.token.grant,
        };
        let own = self.subject(&form).await?.filter(|Identity { token, from, .. }| {
            token.grant.id == grant.id && check_caller(&token.grant, *from).is_ok()
        });
        let description = own.map_or(json!({"active": false}), |own| {
            json!({
                "active": true,
                "token_type": "Bearer",
                "client_id": &*grant.id,
                "sub": grant.terms.client,
                "scope": grant.terms.routes.join(" "),
                "exp": own.token.expires_at / 1000,
                "jti": own.digest.token_id(),
            })
        });
        Ok(Response::json(200, &description))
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
        check_address(&identity.token.grant, self.remote_ip)?;
        let token = &identity.token;
        let grant = &identity.token.grant;
        // Of a rate, only its limit is told, which needs no store.
        let is_counted = grant.quota.is_some() || grant.terms.has_budget();
        let left = if is_counted { self.left(grant).await? } else { Left::default() };
        let description = json!({
            "id": identity.digest.token_id(),
            "grant": &*grant.id,
            "client": grant.terms.client,
            "paused": grant.terms.paused,
            "routes": grant.terms.routes,
            "base_urls": self.public.base_urls(&grant.terms.routes),
            "allow": grant.terms.allow,
            "require": grant.terms.require,
            "tools": grant.terms.tools,
            "expires_at": clock::rfc3339(token.expires_at),
            "expires_in": token.time_left(clock::monotonic()) / 1000,
            "rate": grant.terms.rate,
            "quota": left.quota,
            "budget": left.budget,
            "spend": left.spend,
            "usage": self.usage(grant).await,
        });
        Ok(Response::json(200, &description))
    }

    async fn left(&self, grant: &Arc<LiveGrant>) -> Result<Left, Refusal> {
        if grant.limiters().count() == 0 && !grant.terms.has_budget() {
            return Ok(Left::default());
        }
        let grant = grant.clone();
        let left = self.gate.store.call(false, move |store| {
            let unspent = |ends_at| grant.quota.as_ref().map_or(0, |own| own.unspent(ends_at));
            Left::read(store, &grant.id, &grant.terms, unspent)
        });
        left.await.flatten().map_err(|_| Refusal::STORE_DOWN)
    }

    /// That of the last 30 days. `None` if it is not counted, or the store is away.
    async fn usage(&self, grant: &LiveGrant) -> Option<RecentUsage> {
        self.gate.ledger.as_ref().filter(|_| !self.gate.follower.is_failing())?;
        let id = grant.id.clone();
        let since = Grain::Day.start(clock::now() - 29 * clock::DAY);
        let total = self.gate.reports.call(false, move |store| report::total(store, &id, since));
        Some(RecentUsage { totals: total.await.flatten().ok()?, since: clock::rfc3339(since) })
    }

    async fn end(&mut self, identity: &Identity) -> Result<(), Refusal> {
        *self.grant = Some(identity.token.grant.clone());
        let id = identity.digest.token_id();
        self.gate.write(Write::RevokeToken { id, from: self.remote_ip.to_string() }).await.map(drop)
    }
}
