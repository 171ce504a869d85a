//! The console's login, and its sessions.
//!
//! A session is kept in the store, so it survives a reload and is valid on every node. It takes the
//! form of a counter like those of rate limits, whose window is the session's lifetime. The
//! counter's key is derived from the cookie and the admin token, so changing the admin token ends
//! all sessions.

use axum::Extension;
use axum::extract::{Request, State};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use maud::html;

use super::form::FormFields;
use super::layout::{ASSETS, redirect};
use crate::access::presented::{SESSION_COOKIE, session_cookies};
use crate::admin::extract::RemoteIp;
use crate::app::App;
use crate::clock::{self, HOUR, Millis};
use crate::message::headers::{self, Head};
use crate::message::refusal::Refusal;
use crate::message::response::Response;
use crate::page;
use crate::quantity::{Limit, Period};
use crate::route::forwarded::client_network;
use crate::route::links::Site;
use crate::secret::{Digest, SecretKind};
use crate::store::{CounterKind, Outcome, Write};

/// How long a session lasts after login.
const LIFETIME: Millis = 12 * HOUR;

/// The limit on failed logins from one address, counted across all nodes.
const FAILED_LOGIN_LIMIT: Limit = Limit { count: 10, period: Period::Span(60_000) };

pub const CROSS_SITE: Refusal = Refusal::new(
    403,
    "cross_site_request",
    "This form did not come from this session of the console. Go back, reload the page and try again.",
);
const WRONG_TOKEN: Refusal =
    Refusal::new(403, "invalid_admin_token", "That is not the admin token.");
const TOO_MANY: Refusal =
    Refusal::new(429, "too_many_failures", "Too many tries from this address. Wait for a minute.");

pub struct ConsoleSession {
    /// The key of the session's counter in the store.
    key: String,
    /// When the session expires. This is also the end of the window of the session's counter in the
    /// store.
    ends_at: Millis,
    /// The CSRF token that every POST form of this session carries. Other sites cannot know it.
    pub csrf: String,
}

fn set_cookie(response: &mut Response, value: &str, seconds: u64, is_secure: bool) {
    let secure = if is_secure { "; Secure" } else { "" };
    let flags = format!("Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}");
    response.head.set("Set-Cookie", headers::value(format!("{SESSION_COOKIE}{value}; {flags}")));
}

impl ConsoleSession {
    /// Derives the session's key and CSRF token from the digest of its cookie. Returns `None` if no
    /// admin token is configured.
    fn from_cookie(app: &App, cookie: Digest, ends_at: Millis) -> Option<Self> {
        let admin = app.config.admin_token?;
        let key = CounterKind::ConsoleSession.key(admin.derive("key", cookie));
        Some(Self { key, ends_at, csrf: admin.derive("form", cookie).to_string() })
    }

    /// Returns the session that the request's cookie belongs to, if that session is still open.
    pub async fn find(app: &App, headers: &HeaderMap) -> Result<Option<Self>, Refusal> {
        let cookie = session_cookies(headers).find_map(|value| SecretKind::Token.digest(value));
        let Some(session) = cookie.and_then(|cookie| Self::from_cookie(app, cookie, 0)) else {
            return Ok(None);
        };
        let key = session.key.clone();
        let counter =
            app.gate.reports.call(false, move |store| store.counter(&key)).await.flatten();
        let open = counter.map_err(|_| Refusal::STORE_DOWN)?;
        let open =
            open.filter(|counter| counter.used > 0 && clock::Now::read().steady < counter.ends_at);
        Ok(open.map(|counter| Self { ends_at: counter.ends_at, ..session }))
    }

    /// Ends the session in the store, and returns a redirect that clears the cookie.
    pub async fn end(self, app: &App) -> Result<Response, Refusal> {
        app.gate.write(Write::Return { key: self.key, ends_at: self.ends_at, count: 1 }).await?;
        let mut response = redirect("/");
        set_cookie(&mut response, "", 0, false);
        Ok(response)
    }
}

/// Returns whether the browser reports that the request came from another origin.
///
/// The cookie's `SameSite` attribute is not enough, because another port of the same host is a
/// different origin but the same site.
pub fn is_cross_origin(head: &Parts) -> bool {
    if let Some(site) = head.headers.get("sec-fetch-site") {
        return site != "same-origin";
    }
    let Some(origin) = head.headers.get(header::ORIGIN) else { return false };
    let Some((origin, _)) = Site::split(origin.as_bytes(), false) else { return true };
    let host = head.headers.get(header::HOST).map(HeaderValue::as_bytes);
    let host = host.or(head.uri.authority().map(|authority| authority.as_str().as_bytes()));
    // These headers are present only if a trusted proxy sent them.
    let first = |name| headers::items(&head.headers, &HeaderName::from_static(name)).next();
    let public_host = first("x-forwarded-host").or(host);
    let with_port = public_host.zip(first("x-forwarded-port"));
    let with_port = with_port.map(|(host, port)| [host, b":", port].concat());
    let hosts = [host, public_host, with_port.as_deref()].into_iter().flatten();
    !hosts
        .filter_map(|host| Site::parse(origin.tls, host))
        .any(|site| (&site.host, site.port) == (&origin.host, origin.port))
}

/// Returns where to redirect after a login: `next` if it is a simple path on this origin, and `/`
/// otherwise. This prevents an open redirect.
fn safe_redirect_path(next: &str) -> &str {
    let is_plain = next.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/_-".contains(&byte));
    if is_plain && next.starts_with('/') && !next.starts_with("//") { next } else { "/" }
}

pub fn login_page(next: &str, refusal: Option<Refusal>) -> Response {
    let content = html! {
        h1 { "Log in to the console" }
        form.card method="post" action="/login" {
            input type="hidden" name="next" value=(safe_redirect_path(next));
            div.fields { div {
                label for="token" { "Admin token" }
                input #token type="password" name="token" autocomplete="current-password" required autofocus
                    aria-describedby="token-help" aria-invalid=[refusal.map(|_| "true")];
                @match refusal {
                    Some(refusal) => small #token-help .error role="alert" { (refusal.detail) },
                    None => small #token-help { "The value of " code { "admin.token" } " in the config." },
                }
            } }
            button.primary { "Log in" }
        }
    };
    let status = refusal.map_or(200, |refusal| refusal.status);
    let page = page::document(status, ASSETS, "Log in", page::sheet(ASSETS, content));
    if let Some(refusal) = refusal { page.refusing(refusal) } else { page }
}

pub async fn login_form(request: Request) -> Response {
    login_page(FormFields::of_query(request.uri()).get("next"), None)
}

pub async fn log_in(
    State(app): State<&'static App>,
    Extension(from): Extension<RemoteIp>,
    request: Request,
) -> Response {
    let (head, body) = request.into_parts();
    let fields = FormFields::of_body(body).await;
    let result = try_log_in(app, from, &head, &fields).await;
    result.unwrap_or_else(|refusal| login_page(fields.get("next"), Some(refusal)))
}

/// Checks the submitted admin token and opens a session. Returns a redirect that sets the cookie.
async fn try_log_in(
    app: &App,
    from: RemoteIp,
    head: &Parts,
    fields: &FormFields,
) -> Result<Response, Refusal> {
    if is_cross_origin(head) {
        return Err(CROSS_SITE);
    }
    let store = &app.gate.reports;
    let take = async |key: &str, limit, durable| match store
        .write(Write::Take { key: key.into(), limit, want: 1, durable })
        .await
    {
        Ok(Outcome::Taken { count: 1, ends_at, .. }) => Ok(ends_at),
        Ok(Outcome::Taken { ends_at, .. }) => {
            Err(TOO_MANY.retry_after(clock::seconds_until(ends_at, clock::Now::read().steady)))
        }
        _ => Err(Refusal::STORE_DOWN),
    };
    // The attempt is counted before the token is checked, and is refunded if the token is correct.
    let key = CounterKind::ConsoleLogins.key(client_network(from.0));
    let ends_at = take(&key, FAILED_LOGIN_LIMIT, false).await?;
    let presented = fields.raw("token").as_bytes();
    app.config.admin_token.filter(|token| token.matches(presented)).ok_or(WRONG_TOKEN)?;
    drop(store.write(Write::Return { key, ends_at, count: 1 }));

    let cookie = SecretKind::Token.mint();
    let session = ConsoleSession::from_cookie(app, cookie.digest(), 0).ok_or(WRONG_TOKEN)?;
    take(&session.key, Limit { count: 1, period: Period::Span(LIFETIME) }, true).await?;
    let origin = head.headers.get(header::ORIGIN);
    let is_secure = origin.is_some_and(|origin| origin.as_bytes().starts_with(b"https:"))
        || app
            .config
            .listeners
            .iter()
            .filter(|listener| listener.admin)
            .all(|listener| listener.is_tls);
    let mut response = redirect(safe_redirect_path(fields.get("next")));
    set_cookie(&mut response, cookie.expose(), LIFETIME / 1000, is_secure);
    Ok(response)
}
