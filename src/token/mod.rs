//! Serves the token path, where a client claims a token at its grant's URL, and inspects or revokes
//! a token that it holds.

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
use crate::route::public::PublicUrls;
use crate::secret::{self, Digest, Secret};
use crate::store::{Grain, Token, Write};

/// The plain-text response to a GET of a grant's URL. It is identical for every secret, so opening
/// a link neither spends a use of the URL nor reveals whether the secret is valid.
const INSTRUCTIONS: &str = "\
This is how to use a Keyward grant URL. Keep yours secret: it stands for your access.

1. Get a token:

     curl -X POST <this URL>

2. Send the reply's access_token with each call, to one of its base_urls:

     curl -H 'Authorization: Bearer <token>' <base URL>/<the API's path>

Opening this page has used nothing up, and does not show whether the URL is good.
";

/// Returns a 200 response for a JSON body that contains a new token. RFC 6749, section 5.1,
/// requires the `Pragma` header.
fn token_response(body: &impl serde::Serialize) -> Response {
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
    pub public: PublicUrls<'a>,
    pub head: &'a RequestHeader,
    /// The request body. It is empty unless the method is POST.
    pub body: &'a [u8],
    pub remote_ip: IpAddr,
    /// An output for the access log. It is set to the request's grant as soon as that is known.
    pub grant: &'a mut Option<Arc<LiveGrant>>,
}

impl TokenRequest<'_> {
    /// Dispatches the request by method and path, and returns the response.
    ///
    /// `secret` is the part of the path after the token path, if there is any. It is usually the
    /// secret of a grant's URL, but it can also name an endpoint, such as `revoke`, or a static
    /// asset.
    pub async fn answer(mut self, secret: Option<&[u8]>) -> Result<Response, Refusal> {
        match (&self.head.method, secret) {
            (&Method::POST, Some(b"revoke")) => {
                Ok(self.revoke().await.unwrap_or_else(oauth::error))
            }
            (&Method::POST, Some(b"introspect")) => {
                Ok(self.introspect().await.unwrap_or_else(oauth::error))
            }
            (&Method::POST, Some(secret)) if page::is_form_submission(self.body) => {
                let page = match secret == page::USAGE.as_bytes() {
                    true => self.show_usage().await,
                    false => self.show_claim(secret).await,
                };
                Ok(page.unwrap_or_else(|refusal| ClientPage(self.public).refusal(refusal)))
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
                self.revoke_token(&identity).await.map(|()| Response::empty())
            }
            (_, None) => Ok(Response::method_not_allowed("GET, HEAD, POST, DELETE")),
        }
    }

    /// Answers a GET below the token path with a static asset, an HTML page for a browser, or
    /// plain-text instructions. It never looks up a grant.
    fn instructions(&self, name: &[u8]) -> Response {
        let mut response = match crate::page::asset(name) {
            Some(asset) => return asset,
            None if !page::wants_html(self.head) => {
                Response::new(200, "text/plain; charset=utf-8", INSTRUCTIONS)
            }
            None if name == page::USAGE.as_bytes() => ClientPage(self.public).usage_form(),
            None => ClientPage(self.public).claim_form(),
        };
        response.head.set_text("Referrer-Policy", "no-referrer");
        response.head.set_text("X-Robots-Tag", "noindex");
        response
    }

    /// Claims a token for the button on the client's page, and returns the page that shows the
    /// token.
    async fn show_claim(&mut self, secret: &[u8]) -> Result<Response, Refusal> {
        let (grant, claim) = self.gate.find_grant(secret, self.remote_ip).await?;
        *self.grant = Some(grant.clone());
        let (secret, token) = self.gate.claim(&grant, claim, self.remote_ip).await?;
        Ok(ClientPage(self.public).token_status(TokenStatus {
            terms: &grant.terms,
            expires_at: token.expires_at,
            token: Some(&secret),
            left: self.remaining_limits(&grant).await.ok(),
            usage: None,
        }))
    }

    /// Returns the page with the terms and usage for the token that was entered in the usage form.
    async fn show_usage(&mut self) -> Result<Response, Refusal> {
        let form = OAuthForm::parse(self.body)?;
        let token = form.get("token").and_then(|text| secret::SecretKind::Token.find(text));
        let identity = self
            .gate
            .identify(token.map(Digest::of).ok_or(Refusal::BAD_TOKEN), self.remote_ip)
            .await?;
        let grant = &identity.token.grant;
        *self.grant = Some(grant.clone());
        check_address(grant, self.remote_ip)?;
        Ok(ClientPage(self.public).token_status(TokenStatus {
            terms: &grant.terms,
            expires_at: identity.token.expires_at,
            token: None,
            left: self.remaining_limits(grant).await.ok(),
            usage: self.usage(grant).await.map(|usage| usage.totals),
        }))
    }

    /// Authenticates the request by the token in its headers.
    async fn identify(&mut self) -> Result<Identity, Refusal> {
        let digest = presented::find(&self.head.headers, &[], None, &<_>::default());
        let identity = self.gate.identify(digest, self.remote_ip).await?;
        *self.grant = Some(identity.token.grant.clone());
        Ok(identity)
    }

    /// Returns the JSON body that delivers a new token, with the base URLs of the grant's routes.
    fn token_body(&self, grant: &LiveGrant, secret: &Secret, token: &Token) -> Value {
        let mut body = json!(AccessToken::new(secret, token));
        body["base_urls"] = json!(self.public.base_urls(&grant.terms.routes));
        body
    }

    /// Authenticates an OAuth client by its id and secret. Returns the client's grant and the
    /// digest of the secret, or `None` if the request carries no client secret.
    async fn authenticate_client(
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

    /// Issues a token by OAuth's client credentials flow (RFC 6749, section 4.4).
    async fn client_credentials(&mut self) -> Result<Response, Refusal> {
        let form = OAuthForm::parse(self.body)?;
        form.check_grant_type()?;
        let (grant, claim) = self.authenticate_client(&form).await?.ok_or(oauth::BAD_CLIENT)?;
        let (secret, token) = self.gate.claim(&grant, claim, self.remote_ip).await?;
        let mut body = self.token_body(&grant, &secret, &token);
        // If the client requested a scope, the response states the scope that was actually granted
        // (RFC 6749, section 3.3).
        if form.get("scope").is_some() {
            body["scope"] = grant.terms.routes.join(" ").into();
        }
        Ok(token_response(&body))
    }

    /// Looks up the token in the form's `token` parameter. Returns `None` if that token is not
    /// live.
    async fn token_in_form(&self, form: &OAuthForm<'_>) -> Result<Option<Identity>, Refusal> {
        let digest = secret::SecretKind::Token.digest(form.get("token").ok_or(oauth::NO_TOKEN)?);
        match self.gate.identify(digest.ok_or(Refusal::BAD_TOKEN), self.remote_ip).await {
            Err(Refusal::BAD_TOKEN) => Ok(None),
            identity => identity.map(Some),
        }
    }

    /// Revokes the token in the form (RFC 7009). Anyone who has a token may revoke it, as they also
    /// can with a DELETE to the token path. Client authentication is therefore optional.
    async fn revoke(&mut self) -> Result<Response, Refusal> {
        let form = OAuthForm::parse(self.body)?;
        let client = self.authenticate_client(&form).await?;
        if let Some(subject) = self.token_in_form(&form).await? {
            if client.is_some_and(|(grant, _)| grant.id != subject.token.grant.id) {
                return Err(oauth::OTHER_CLIENTS_TOKEN);
            }
            self.revoke_token(&subject).await?;
        }
        Ok(Response::json(200, &json!({})))
    }

    /// Describes the token in the form (RFC 7662). The token is reported as active only if it
    /// belongs to the caller's grant and the caller could use it now.
    async fn introspect(&mut self) -> Result<Response, Refusal> {
        let form = OAuthForm::parse(self.body)?;
        let grant = match self.authenticate_client(&form).await? {
            Some((grant, _)) => grant,
            None => self.identify().await?.token.grant,
        };
        let subject =
            self.token_in_form(&form).await?.filter(|Identity { token, from, .. }| {
                token.grant.id == grant.id && check_caller(&token.grant, *from).is_ok()
            });
        let description = subject.map_or(json!({"active": false}), |subject| {
            json!({
                "active": true,
                "token_type": "Bearer",
                "client_id": &*grant.id,
                "sub": grant.terms.client,
                "scope": grant.terms.routes.join(" "),
                "exp": subject.token.expires_at / 1000,
                "jti": subject.digest.token_id(),
            })
        });
        Ok(Response::json(200, &description))
    }

    /// Issues a token for a POST to a grant's URL.
    async fn claim(&mut self, secret: &[u8]) -> Result<Response, Refusal> {
        let (grant, claim) = self.gate.find_grant(secret, self.remote_ip).await?;
        *self.grant = Some(grant.clone());
        let issued = self.gate.claim(&grant, claim, self.remote_ip).await;
        if !grant.terms.cmi5 {
            return issued
                .map(|(secret, token)| token_response(&self.token_body(&grant, &secret, &token)));
        }
        // This is the response format of cmi5 (an e-learning standard), section 8.2. A cmi5 client
        // expects an error in the body of a 200 response.
        Ok(match issued {
            Ok((secret, _)) => token_response(&json!({"auth-token": secret.expose()})),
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

    /// Describes the request's own token as JSON: its grant's terms, remaining limits and usage.
    async fn describe_token(&mut self) -> Result<Response, Refusal> {
        let identity = self.identify().await?;
        check_address(&identity.token.grant, self.remote_ip)?;
        let token = &identity.token;
        let grant = &identity.token.grant;
        // The response gives a rate's configured limit, but not how much of it is left. The store
        // is therefore read only if the grant has a quota, a budget or a spend limit.
        let is_counted = grant.quota.is_some() || grant.terms.has_budget();
        let left = if is_counted { self.remaining_limits(grant).await? } else { Left::default() };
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

    /// Reads from the store how much of each of the grant's limits remains.
    async fn remaining_limits(&self, grant: &Arc<LiveGrant>) -> Result<Left, Refusal> {
        if grant.limiters().count() == 0 && !grant.terms.has_budget() {
            return Ok(Left::default());
        }
        let grant = grant.clone();
        let left = self.gate.store.call(false, move |store| {
            let unspent = |ends_at| grant.quota.as_ref().map_or(0, |quota| quota.unspent(ends_at));
            Left::read(store, &grant.id, &grant.terms, unspent)
        });
        left.await.flatten().map_err(|_| Refusal::STORE_DOWN)
    }

    /// Returns the grant's usage in the last 30 days. Returns `None` if usage is not recorded or
    /// the store is unavailable.
    async fn usage(&self, grant: &LiveGrant) -> Option<RecentUsage> {
        self.gate.ledger.as_ref().filter(|_| !self.gate.follower.is_failing())?;
        let id = grant.id.clone();
        let since = Grain::Day.start(clock::now() - 29 * clock::DAY);
        let total = self.gate.reports.call(false, move |store| report::total(store, &id, since));
        Some(RecentUsage { totals: total.await.flatten().ok()?, since: clock::rfc3339(since) })
    }

    /// Revokes the token of `identity`.
    async fn revoke_token(&mut self, identity: &Identity) -> Result<(), Refusal> {
        *self.grant = Some(identity.token.grant.clone());
        let id = identity.digest.token_id();
        self.gate.write(Write::RevokeToken { id, from: self.remote_ip.to_string() }).await.map(drop)
    }
}
