//! The operator's credential, in the form in which it is added to a request.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use http::{HeaderName, HeaderValue};

use super::aws::Signer;
use super::digest::DigestLogin;
use crate::guard::{MIN_SECRET_LENGTH, Scanner, parts};
use crate::message::draft::Draft;
use crate::message::headers::{CasedName, Head};
use crate::message::refusal::Refusal;
use crate::message::{headers, query};
use crate::secret::{Digest, Secret, basic_auth};

static AUTHORIZATION: CasedName = CasedName::from_static("authorization", "Authorization");

/// The values that a credential puts into the upstream's URL. They are the fields of an OAuth token
/// response by name, or the secret of a `credential.path`.
pub type TokenFields = HashMap<String, String>;

/// The key of a `credential.path` secret in `TokenFields`. A field's name cannot contain braces.
pub const PATH_SECRET: &str = "{credential}";

/// The authentication that is added to a request, and the secrets that the response must therefore
/// not contain.
#[derive(Default)]
pub struct Auth {
    header: Option<(CasedName, HeaderValue)>,
    /// The encoded `name=value` pair, for a credential that goes in the query.
    pair: Option<Vec<u8>>,
    pub signer: Option<Arc<Signer>>,
    pub digest: Option<Arc<DigestLogin>>,
    /// The strings that would reveal the credential.
    secrets: Vec<Secret>,
    /// Whether the secret is too short for the echo guard to search for on its own.
    pub is_too_short: bool,
    /// The echo guard's scanner for `secrets`, or `None` if the echo guard is off.
    pub scanner: Option<Arc<Scanner>>,
    pub fields: TokenFields,
}

/// Returns the secret parts of a header's value.
pub fn secrets_in(name: &CasedName, value: &Secret) -> Vec<Secret> {
    parts::of_value(value.expose(), name.key.as_str().ends_with("authorization"))
}

/// Returns random text with the length of a request's signature. A scanner that includes it has the
/// right `max_match_length` before the request is signed.
fn stand_in_signature() -> Secret {
    Secret::new(hex::encode(rand::random::<[u8; 32]>()))
}

impl Auth {
    pub fn basic(username: &Secret, password: &Secret) -> Self {
        let encoded = basic_auth(username.expose(), password.expose());
        let mut auth = Self::authorization("Basic", &encoded);
        let secret = parts::of_login(username.expose(), password.expose());
        auth.is_too_short = secret.is_none();
        auth.secrets = vec![Secret::new(encoded.expose().trim_end_matches('='))];
        auth.secrets.extend(secret);
        if auth.is_too_short {
            auth.add_secret(&Secret::new(format!("{}:{}", username.expose(), password.expose())));
        }
        auth
    }

    pub fn authorization(scheme: &str, token: &Secret) -> Self {
        Self::header(AUTHORIZATION.clone(), &Secret::new(format!("{scheme} {}", token.expose())))
    }

    pub fn header(name: CasedName, value: &Secret) -> Self {
        let sent = headers::sensitive(value.expose());
        let secrets = secrets_in(&name, value);
        let is_too_short = parts::is_short(value.expose());
        Self { header: Some((name, sent)), secrets, is_too_short, ..Self::default() }
    }

    pub fn query(name: &str, value: &Secret) -> Self {
        let mut pair = Vec::new();
        query::push_component(&mut pair, name.as_bytes());
        pair.push(b'=');
        query::push_component(&mut pair, value.expose().as_bytes());
        let mut secrets = parts::of_value(value.expose(), false);
        let is_too_short = secrets.is_empty();
        if is_too_short {
            secrets.push(Secret::new(format!("{name}={}", value.expose())));
        }
        Self { pair: Some(pair), secrets, is_too_short, ..Self::default() }
    }

    pub fn path(secret: &Secret) -> Self {
        let secrets = parts::of_value(secret.expose(), false);
        let fields = [(PATH_SECRET.into(), secret.expose().into())].into();
        Self { is_too_short: secrets.is_empty(), secrets, fields, ..Self::default() }
    }

    pub fn is_in_path(&self) -> bool {
        self.fields.contains_key(PATH_SECRET)
    }

    pub fn digest(login: DigestLogin) -> Self {
        let mut auth = Self { secrets: vec![stand_in_signature()], ..Self::default() };
        auth.is_too_short = login.password.expose().len() < MIN_SECRET_LENGTH;
        auth.add_secret(&login.password);
        Self { digest: Some(login.into()), ..auth }
    }

    pub fn aws(signer: Signer) -> Self {
        let mut auth = Self { secrets: vec![stand_in_signature()], ..Self::default() };
        std::iter::once(&signer.secret_key)
            .chain(&signer.session_token)
            .for_each(|key| auth.add_secret(key));
        Self { signer: Some(signer.into()), ..auth }
    }

    /// Signs `out` and returns the signature, or returns `None` if this credential does not use
    /// signatures. `body` is the hash of the body, if it has been read.
    pub fn sign(&self, out: &mut Draft, body: Option<Digest>) -> Result<Option<Secret>, Refusal> {
        self.signer.as_ref().map(|signer| signer.sign(out, body, SystemTime::now())).transpose()
    }

    /// Adds `secret` to the strings that the echo guard searches for, unless it is short enough to
    /// occur by chance.
    pub fn add_secret(&mut self, secret: &Secret) {
        if secret.expose().len() >= MIN_SECRET_LENGTH {
            self.secrets.push(secret.clone());
        }
    }

    pub fn secrets(&self) -> &[Secret] {
        &self.secrets
    }

    /// Builds the scanner. Secrets that are added afterwards are not searched for.
    pub fn turn_on_echo_guard(&mut self) {
        self.scanner = Scanner::new(self.secrets.iter().map(Secret::expose)).map(Arc::new);
    }

    /// Returns whether this adds any authentication to a request.
    pub fn is_some(&self) -> bool {
        self.header.is_some()
            || self.pair.is_some()
            || self.signer.is_some()
            || self.digest.is_some()
            || self.is_in_path()
    }

    /// Returns a digest that is equal for equal credentials.
    pub fn fingerprint(&self) -> Digest {
        let header = self.header.iter().map(|(_, value)| value.as_bytes());
        let key_id = self.signer.iter().map(|signer| signer.key_id.expose().as_bytes());
        let login = self.digest.iter().flat_map(|login| [&login.username, &login.password]);
        let login = login.map(|text| text.expose().as_bytes());
        let path = self.fields.get(PATH_SECRET).map(String::as_bytes);
        let all: Vec<_> =
            header.chain(self.pair.as_deref()).chain(key_id).chain(login).chain(path).collect();
        Digest::of(&all.join(&0))
    }

    pub fn header_name(&self) -> Option<&HeaderName> {
        self.header.as_ref().map(|(name, _)| &name.key)
    }

    pub fn parameter_name(&self) -> Option<String> {
        Some(form_urlencoded::parse(self.pair.as_deref()?).next()?.0.into())
    }

    pub fn query_pair(&self) -> Option<&[u8]> {
        self.pair.as_deref()
    }

    /// Sets the credential's header on `head`, if the credential goes in a header.
    pub fn add_to(&self, head: &mut impl Head) {
        if let Some((name, value)) = &self.header {
            head.replace(name, value);
        }
    }

    /// Returns the scheme of the credential's header, if it is one that a challenge can name.
    pub fn scheme(&self) -> Option<&'static str> {
        let Some((_, value)) = &self.header else { return self.digest.as_ref().map(|_| "Digest") };
        let has = |scheme: &&str| {
            value
                .as_bytes()
                .strip_prefix(scheme.as_bytes())
                .is_some_and(|rest| rest.starts_with(b" "))
        };
        ["Basic", "Bearer", "Digest"].into_iter().find(has)
    }

    /// Returns a copy whose secret is replaced with `***`, for showing what a request would become.
    pub fn masked(&self) -> Self {
        let stars = |(name, _): &(CasedName, HeaderValue)| {
            let scheme = self.scheme().map(|scheme| format!("{scheme} ")).unwrap_or_default();
            (name.clone(), headers::value(format!("{scheme}***")))
        };
        let name = |pair: &[u8]| {
            [pair.split(|byte| *byte == b'=').next().unwrap_or_default(), b"=***"].concat()
        };
        let digest = self
            .digest
            .as_ref()
            .map(|_| (AUTHORIZATION.clone(), HeaderValue::from_static("Digest ***")));
        Self {
            header: self.header.as_ref().map(stars).or(digest),
            pair: self.pair.as_deref().map(name),
            signer: self.signer.as_ref().map(|signer| signer.masked().into()),
            scanner: self.scanner.clone(),
            fields: self.fields.keys().map(|name| (name.clone(), "***".into())).collect(),
            ..Self::default()
        }
    }
}
