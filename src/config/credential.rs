//! A route's `credential`.

use super::reader::Field;
use super::{tls, values};
use crate::message::headers::Name;
use crate::message::origin::Origin;
use crate::route::pattern::Pattern;
use crate::route::template::Template;
use crate::secret::Secret;
use crate::upstream::auth::Auth;
use crate::upstream::aws::Signer;
use crate::upstream::credential::Credential;
use crate::upstream::endpoint::{ConnectOptions, Endpoint, HttpVersion};
use crate::upstream::oauth::{Client, Grant, Login, OAuth};

pub const PLAIN_HTTP: &str = "the credential travels unencrypted to another machine; use https://";

pub const TOO_SHORT: &str =
    "this secret is too short for the echo guard to find on its own; use 8 characters or more";

/// What the rest of the route gives to, and takes from, its credential.
pub struct RouteContext<'a> {
    pub templates: &'a mut [Template],
    pub connect: &'a ConnectOptions,
    /// The route's other secrets; `None` with the echo guard off.
    pub guarded: Option<Vec<Secret>>,
}

pub fn read(field: Option<&Field>, route: RouteContext) -> Option<Credential> {
    let mut auth = Auth::default();
    if let Some(field) = field {
        let kinds = ["basic", "bearer", "header", "query", "aws", "oauth2"];
        let (kind, field) = field
            .section(&kinds)
            .only("give exactly one of basic, bearer, header, query, aws and oauth2")?;
        auth = match kind {
            "basic" => basic(&field)?,
            "bearer" => {
                let token = filled(&field)?;
                field.check(
                    !token.expose().starts_with("Bearer "),
                    "leave out the word Bearer, which Keyward adds",
                );
                Auth::authorization("Bearer", &token)
            }
            "header" => {
                let (name, value) = named(&field, Name::editable)?;
                Auth::header(name, &value)
            }
            "query" => {
                let (name, value) = named(&field, Ok)?;
                route.templates.iter_mut().for_each(|template| template.reserve(name));
                Auth::query(name, &value)
            }
            "aws" => aws(&field)?,
            "oauth2" => return oauth(&field, route),
            _ => return field.fail("this kind of credential is not supported"),
        };
        if route.guarded.is_some() && auth.is_weak {
            field.warn(TOO_SHORT);
        }
    }
    if let Some(others) = &route.guarded {
        others.iter().for_each(|secret| auth.hide(secret));
        auth.turn_on_echo_guard();
    }
    Some(Credential::Fixed(auth.into()))
}

fn filled(field: &Field) -> Option<Secret> {
    let secret = field.secret()?;
    if secret.expose().is_empty() { field.fail("give this a value") } else { Some(secret) }
}

fn basic(field: &Field) -> Option<Auth> {
    let section = field.section(&["username", "password"]);
    let password = section.require("password").and_then(Field::secret);
    let username_field = section.require("username")?;
    let username = username_field.secret()?;
    if username.expose().contains(':') {
        return username_field.fail("a user name cannot hold a colon (RFC 7617); a password can");
    }
    Some(Auth::basic(&username, &password?))
}

fn aws(field: &Field) -> Option<Auth> {
    let keys = ["access_key_id", "secret_access_key", "session_token", "region", "service"];
    let section = field.section(&keys);
    let word = |key| {
        section.require(key)?.parse(|text| {
            let is_word =
                text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.'));
            match is_word && !text.is_empty() {
                true => Ok(text.to_owned()),
                false => Err("write it as AWS does in a host name, such as eu-west-1 or s3"),
            }
        })
    };
    let key_id = section.require("access_key_id").and_then(filled);
    let secret_key = section.require("secret_access_key").and_then(filled);
    let session_token = section.get("session_token").and_then(filled);
    let region = word("region");
    let service = word("service")?;
    Some(Auth::aws(Signer {
        key_id: key_id?,
        secret_key: secret_key?,
        session_token,
        region: region?,
        service,
    }))
}

fn named<'a, T>(
    field: &Field<'a>,
    name: impl FnOnce(&'a str) -> Result<T, &'static str>,
) -> Option<(T, Secret)> {
    let section = field.section(&["name", "value"]);
    let name = section.require("name").and_then(|field| field.parse(name));
    name.zip(section.require("value").and_then(filled))
}

fn token_url(text: &str) -> Result<(Origin, String), &'static str> {
    let (origin, rest) = Origin::parse(text)?;
    Template::parse(rest, &Pattern::default())?;
    Ok((origin, format!("/{}", rest.strip_prefix('/').unwrap_or(rest))))
}

fn oauth(field: &Field, route: RouteContext) -> Option<Credential> {
    let section = field.section(&[
        "token_url",
        "client_id",
        "client_secret",
        "scope",
        "params",
        "auth",
        "ca",
    ]);
    let id = section.require("client_id").and_then(filled);
    let secret = section.require("client_secret").and_then(filled);
    let in_form =
        section.parse("auth", values::one_of(&[("basic", false), ("form", true)])).unwrap_or(false);
    let mut params = section.get("params").map(Field::entries).unwrap_or_default();
    params.extend(section.get("scope").map(|scope| ("scope", scope.clone())));
    let params = params
        .iter()
        .filter_map(|(name, value)| Some((name.to_string(), value.text()?.into())))
        .collect();
    let url = section.require("token_url")?;
    let (origin, target) = url.parse(token_url)?;
    if !origin.tls && !origin.is_loopback() {
        url.warn(PLAIN_HTTP);
    }
    let ca = section.get("ca").and_then(tls::roots).or(route.connect.ca.clone());
    let endpoint = Endpoint::new(
        origin,
        ConnectOptions {
            ca,
            version: HttpVersion::Auto,
            host: None,
            server_name: None,
            ..route.connect.clone()
        },
    );
    let fields = route.templates.iter().flat_map(Template::fields).map(String::from).collect();
    let client = Client {
        endpoint,
        target,
        grant: Grant::ClientCredentials,
        login: Some(Login { id: id?, secret: Some(secret?), in_form }),
        params,
        fields,
        guarded: route.guarded,
    };
    Some(Credential::OAuth(OAuth::new(client)))
}
