//! Reads a route's `credential` section.

use super::oauth::{self, RouteContext};
use super::reader::Field;
use super::values;
use crate::credential::Credential;
use crate::credential::auth::Auth;
use crate::credential::aws::Signer;
use crate::credential::aws::addressing::Addressing;
use crate::credential::digest::DigestLogin;
use crate::guard::parts;
use crate::message::headers::CasedName;
use crate::message::path;
use crate::secret::Secret;

pub const TOO_SHORT: &str =
    "this secret is too short for the echo guard to find on its own; use 8 characters or more";

/// Warns if one of `secrets` is an ordinary word or number. The echo guard would mask such a secret
/// even in responses that contain it by coincidence.
pub fn warn_of_common_text<'a>(field: &Field, secrets: impl IntoIterator<Item = &'a Secret>) {
    if secrets.into_iter().any(|secret| parts::may_occur_by_chance(secret.expose())) {
        field.warn(
            "this secret is a word or a number that ordinary text holds, and the echo guard masks \
             it wherever it appears; use a random one",
        );
    }
}

/// Reads a route's credential. `field` is `None` if the route has no `credential` key. The result
/// then adds nothing to requests, but still guards the route's other secrets.
pub fn read(field: Option<&Field>, route: RouteContext) -> Option<Credential> {
    let mut auth = Auth::default();
    if let Some(field) = field {
        let kinds =
            ["basic", "digest", "bearer", "header", "query", "path", "aws", "oauth2", "jwt_bearer"];
        let (kind, field) = field.section(&kinds).single_entry(
            "give exactly one of basic, digest, bearer, header, query, path, aws, oauth2 and jwt_bearer",
        )?;
        auth = match kind {
            "basic" => basic(&field)?,
            "digest" => {
                let section = field.section(&["username", "password"]);
                let [username, password] = ["username", "password"]
                    .map(|key| section.require(key).and_then(Field::secret));
                Auth::digest(DigestLogin::new(username?, password?))
            }
            "bearer" => {
                let token = field.non_empty_secret()?;
                field.check(
                    !token.expose().starts_with("Bearer "),
                    "leave out the word Bearer, which Keyward adds",
                );
                Auth::authorization("Bearer", &token)
            }
            "header" => {
                let (name, value) = name_and_value(&field, CasedName::editable)?;
                Auth::header(name, &value)
            }
            "query" => {
                let (name, value) = name_and_value(&field, Ok)?;
                route.templates.iter_mut().for_each(|template| template.reserve(name));
                Auth::query(name, &value)
            }
            "path" => {
                let secret = field.non_empty_secret()?;
                let is_safe = path::is_safe(format!("/{}", secret.expose()).as_bytes());
                field.check(is_safe, "this secret cannot stand in a path, because it has a dot segment or a backslash");
                Auth::path(&secret)
            }
            "aws" => aws(&field)?,
            "oauth2" => {
                return oauth::oauth2(&field, route)
                    .inspect(|credential| warn_of_login(&field, credential));
            }
            "jwt_bearer" => {
                return oauth::jwt_bearer(&field, route)
                    .inspect(|credential| warn_of_login(&field, credential));
            }
            _ => return field.fail("this kind of credential is not supported"),
        };
        if route.guarded.is_some() && auth.is_too_short {
            field.warn(TOO_SHORT);
        } else if route.guarded.is_some() {
            warn_of_common_text(&field, auth.secrets());
        }
    }
    if let Some(others) = &route.guarded {
        others.iter().for_each(|secret| auth.add_secret(secret));
        auth.turn_on_echo_guard();
    }
    Some(Credential::Fixed(auth.into()))
}

/// Applies `warn_of_common_text` to the secrets of an OAuth client, if the echo guard is on.
fn warn_of_login(field: &Field, credential: &Credential) {
    if let Credential::OAuth(oauth) = credential
        && oauth.client.guarded.is_some()
    {
        warn_of_common_text(field, oauth.client.secrets());
    }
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
    let keys =
        ["access_key_id", "secret_access_key", "session_token", "region", "service", "addressing"];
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
    let key_id = section.require("access_key_id").and_then(Field::non_empty_secret);
    let secret_key = section.require("secret_access_key").and_then(Field::non_empty_secret);
    let session_token = section.get("session_token").and_then(Field::non_empty_secret);
    let styles = [("path", Addressing::Path), ("virtual", Addressing::Virtual)];
    let addressing = section.parse("addressing", values::one_of(&styles));
    let region = word("region");
    let service = word("service")?;
    Some(Auth::aws(Signer {
        key_id: key_id?,
        secret_key: secret_key?,
        session_token,
        region: region?,
        service,
        addressing,
    }))
}

fn name_and_value<'a, T>(
    field: &Field<'a>,
    name: impl FnOnce(&'a str) -> Result<T, &'static str>,
) -> Option<(T, Secret)> {
    let section = field.section(&["name", "value"]);
    let name = section.require("name").and_then(|field| field.parse(name));
    name.zip(section.require("value").and_then(Field::non_empty_secret))
}
