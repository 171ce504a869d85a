//! Reads the credentials that fetch an access token: `oauth2` and `jwt_bearer`.

use serde::Deserialize;
use serde_json::Map;

use super::reader::{Field, Section};
use super::{tls, values};
use crate::credential::Credential;
use crate::credential::oauth::assertion::{Assertion, DEFAULT_LIFETIME, SigningKey};
use crate::credential::oauth::refresh::Refresh;
use crate::credential::oauth::{ClientLogin, GrantType, OAuth, TokenClient};
use crate::message::origin::Origin;
use crate::route::pattern::Pattern;
use crate::route::template::Template;
use crate::secret::Secret;
use crate::upstream::endpoint::{ConnectOptions, Endpoint};

pub const PLAIN_HTTP: &str = "the credential travels unencrypted to another machine; use https://";

const COMMON_KEYS: &[&str] =
    &["token_url", "client_id", "client_secret", "scope", "params", "auth", "ca"];

/// The parts of a route that are needed to read its credential.
pub struct RouteContext<'a> {
    /// The route's upstream URL templates. A `query` credential reserves its parameter in them.
    pub templates: &'a mut [Template],
    pub connect: &'a ConnectOptions,
    /// The route's other secrets, which the echo guard must also mask. It is `None` if the echo
    /// guard is off.
    pub guarded: Option<Vec<Secret>>,
}

/// The settings that `oauth2` and `jwt_bearer` each derive in their own way.
struct OAuthGrantSettings<'a> {
    grant: Option<GrantType>,
    /// The token URL, and the field on which an error in that URL is reported.
    url: Option<(&'a str, &'a Field<'a>)>,
    /// Whether `scope` is sent as a form parameter of the token request.
    sends_scope: bool,
}

pub fn oauth2(field: &Field, route: RouteContext) -> Option<Credential> {
    let section = field.section(&[COMMON_KEYS, &["refresh_token"]].concat());
    section.require("client_id");
    let grant = match section.get("refresh_token") {
        Some(token) => token
            .non_empty_secret()
            .map(|token| GrantType::RefreshToken(Refresh::new(token).into())),
        None => section.require("client_secret").map(|_| GrantType::ClientCredentials),
    };
    let url = section.require("token_url").and_then(|url| Some((url.text()?, url)));
    credential(&section, OAuthGrantSettings { grant, url, sends_scope: true }, route)
}

/// The fields that Keyward uses from a Google service account's key file.
#[derive(Deserialize)]
struct ServiceAccount {
    client_email: String,
    private_key: String,
    private_key_id: Option<String>,
    token_uri: String,
}

fn service_account(field: &Field) -> Option<ServiceAccount> {
    // The JSON parser's error is discarded, because it could quote the private key.
    serde_json::from_str(field.secret_document()?.expose()).ok().or_else(|| {
        field.fail("this must be a service account's JSON key, with client_email, private_key and token_uri")
    })
}

pub fn jwt_bearer(field: &Field, route: RouteContext) -> Option<Credential> {
    let jwt_keys =
        ["service_account", "key", "key_id", "issuer", "subject", "audience", "claims", "lifetime"];
    let section = field.section(&[COMMON_KEYS, &jwt_keys].concat());
    let text = |key| section.get(key).and_then(Field::text);
    let (source, is_google) = match (section.get("key"), section.get("service_account")) {
        (Some(key), None) => (key, false),
        (None, Some(account)) => (account, true),
        _ => return field.fail("give exactly one of key and service_account"),
    };
    for key in if is_google { &["scope"][..] } else { &["issuer", "token_url"] } {
        section.require(key);
    }
    if section.get("client_secret").is_some() {
        section.require("client_id");
    }
    let lifetime = section.parse("lifetime", values::at_least_a_second).unwrap_or(DEFAULT_LIFETIME);
    if !field.reads_secrets() {
        return placeholder(route);
    }
    let account = if is_google { Some(service_account(source)?) } else { None };
    let pem = match &account {
        Some(account) => Secret::new(&account.private_key),
        None => source.secret_document()?,
    };
    let key = SigningKey::parse(pem.expose()).map_or_else(|why| source.fail(why), Some);
    let url = match section.get("token_url") {
        Some(url) => (url.text()?, url),
        None => (&*account.as_ref()?.token_uri, source),
    };
    let issuer = text("issuer").or(account.as_ref().map(|account| &*account.client_email))?;
    let standard = [
        ("iss", Some(issuer)),
        // Google interprets `sub` as a user to impersonate, so it has no default for Google.
        ("sub", text("subject").or(Some(issuer).filter(|_| !is_google))),
        ("aud", text("audience").or(Some(url.0))),
        ("scope", text("scope").filter(|_| is_google)),
    ];
    let mut claims: Map<_, _> = standard
        .into_iter()
        .filter_map(|(name, value)| Some((name.into(), value?.into())))
        .collect();
    claims.extend(pairs(&section, "claims").into_iter().map(|(name, value)| (name, value.into())));
    let key_id =
        text("key_id").map(String::from).or_else(|| account.as_ref()?.private_key_id.clone());
    let grant =
        key.map(|key| GrantType::JwtBearer(Assertion { key, key_id, lifetime, claims }.into()));
    credential(
        &section,
        OAuthGrantSettings { grant, url: Some(url), sends_scope: !is_google },
        route,
    )
}

/// Returns a placeholder credential, for a command that does not read the signing key. The
/// placeholder is only displayed, and never fetches a token.
fn placeholder(route: RouteContext) -> Option<Credential> {
    let (origin, target) = token_url("https://unread.invalid").ok()?;
    Some(Credential::OAuth(OAuth::new(TokenClient {
        endpoint: Endpoint::new(origin, ConnectOptions::default()),
        target,
        grant: GrantType::ClientCredentials,
        login: None,
        client_backoff: <_>::default(),
        params: Vec::new(),
        fields: fields(&route),
        guarded: route.guarded,
    })))
}

/// Returns the token response fields that the upstream URLs use as `{credential.…}`.
fn fields(route: &RouteContext) -> Vec<String> {
    route.templates.iter().flat_map(Template::fields).map(String::from).collect()
}

fn pairs(section: &Section, key: &str) -> Vec<(String, String)> {
    let entries = section.get(key).map(Field::entries).unwrap_or_default();
    entries
        .iter()
        .filter_map(|(name, value)| Some((name.to_string(), value.text()?.into())))
        .collect()
}

fn token_url(text: &str) -> Result<(Origin, String), &'static str> {
    let (origin, rest) = Origin::parse(text)?;
    Template::parse(rest, &Pattern::default())?;
    Ok((origin, format!("/{}", rest.strip_prefix('/').unwrap_or(rest))))
}

fn login(section: &Section) -> Option<ClientLogin> {
    let secret = section.get("client_secret").and_then(Field::non_empty_secret);
    let in_form =
        section.parse("auth", values::one_of(&[("basic", false), ("form", true)])).unwrap_or(false);
    Some(ClientLogin { id: section.get("client_id")?.non_empty_secret()?, secret, in_form })
}

/// Reads the keys that `oauth2` and `jwt_bearer` share, and builds the credential.
fn credential(
    section: &Section,
    settings: OAuthGrantSettings,
    route: RouteContext,
) -> Option<Credential> {
    let login = login(section);
    let mut params = pairs(section, "params");
    let scope = section.get("scope").and_then(Field::text).filter(|_| settings.sends_scope);
    params.extend(scope.map(|scope| ("scope".into(), scope.into())));
    let ca = section.get("ca").and_then(tls::roots).or(route.connect.ca.clone());
    let (url, field) = settings.url?;
    let (origin, target) = token_url(url).map_or_else(|why| field.fail(why), Some)?;
    if !origin.tls && !origin.is_loopback() {
        field.warn(PLAIN_HTTP);
    }
    let connect = ConnectOptions {
        ca,
        version: None,
        host: None,
        server_name: None,
        ..route.connect.clone()
    };
    let client = login.iter().flat_map(|login| std::iter::once(&login.id).chain(&login.secret));
    let auth = section.get("auth").and_then(Field::text).unwrap_or_default();
    let client: Vec<_> = [url, auth].into_iter().chain(client.map(Secret::expose)).collect();
    Some(Credential::OAuth(OAuth::new(TokenClient {
        client_backoff: field.context.shared(&client),
        endpoint: Endpoint::new(origin, connect),
        target,
        grant: settings.grant?,
        login,
        params,
        fields: fields(&route),
        guarded: route.guarded,
    })))
}
