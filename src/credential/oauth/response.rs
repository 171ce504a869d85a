//! Parses a token endpoint's response. It follows RFC 6749, section 5, and tolerates the deviations
//! of real providers.

use serde_json::Value;

use crate::clock::{DAY, Millis};
use crate::credential::auth::TokenFields;
use crate::secret::Secret;
use crate::upstream::retry::ServiceError;

pub const JWT_BEARER: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";

/// The lifetime that is assumed if a response has no `expires_in`. A token that expires sooner is
/// replaced after its first 401.
const DEFAULT_LIFETIME_SECONDS: u64 = 300;

/// The token types that need a proof of possession with each request, which Keyward cannot give.
/// Providers invent many other type names, and all of those are treated as bearer tokens.
const BOUND_TYPES: [&str; 4] = ["mac", "dpop", "pop", "n_a"];

/// An access token from the provider. Its times are on the steady clock.
#[derive(Clone)]
pub struct IssuedToken {
    pub text: Secret,
    pub fields: TokenFields,
    pub asked_at: Millis,
    pub ends_at: Millis,
    /// When the refresh token must be used to keep it from expiring, or `None` if there is none.
    pub keep_alive_at: Option<Millis>,
    /// Other secrets that were sent to or received from the token endpoint, for the echo guard.
    pub related: Vec<Secret>,
}

impl IssuedToken {
    /// Returns the time at which four fifths of the token's lifetime have passed, or
    /// `keep_alive_at` if that is earlier.
    pub fn renew_at(&self) -> Millis {
        let nearly_ended = self.ends_at - self.ends_at.saturating_sub(self.asked_at) / 5;
        nearly_ended.min(self.keep_alive_at.unwrap_or(Millis::MAX))
    }
}

pub struct TokenResponse {
    body: Value,
    asked_at: Millis,
}

pub struct TokenError {
    status: u16,
    code: Option<String>,
}

/// Parses a body as JSON or, failing that, as a URL-encoded form.
fn parse(body: &[u8]) -> Value {
    let body = body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body).trim_ascii();
    serde_json::from_slice(body).unwrap_or_else(|_| form_urlencoded::parse(body).collect())
}

impl TokenResponse {
    pub fn read(status: u16, body: &[u8], asked_at: Millis) -> Result<Self, TokenError> {
        let response = Self { body: parse(body), asked_at };
        let code = response.field("error");
        // Some providers send an error with status 200.
        let is_error = code.is_some() && response.field("access_token").is_none();
        match status {
            200..=299 if !is_error => Ok(response),
            _ => Err(TokenError { status, code }),
        }
    }

    /// Returns a string or number field of the response as text. Dots in `name` select fields of
    /// nested objects.
    pub fn field(&self, name: &str) -> Option<String> {
        match self.body.pointer(&format!("/{}", name.replace('.', "/")))? {
            Value::String(text) if !text.is_empty() && !text.contains(char::is_control) => {
                Some(text.clone())
            }
            Value::Number(number) => Some(number.to_string()),
            _ => None,
        }
    }

    fn seconds(&self, name: &str) -> Option<u64> {
        self.field(name)?.parse::<f64>().ok().map(|seconds| seconds as u64)
    }

    /// Returns when the refresh token should next be used. This is after half of its lifetime,
    /// which leaves time for retries. Many providers expire an unused refresh token without stating
    /// its lifetime, so the wait is at most a day.
    pub fn keep_alive_at(&self) -> Millis {
        let names =
            ["refresh_expires_in", "refresh_token_expires_in", "x_refresh_token_expires_in"];
        // Keycloak states a lifetime of 0 for a refresh token that does not expire.
        let lifetime =
            names.into_iter().find_map(|name| self.seconds(name)).filter(|life| *life > 0);
        self.asked_at + lifetime.map_or(DAY, |seconds| seconds.saturating_mul(500).clamp(1000, DAY))
    }

    /// Extracts the access token, along with the extra `fields` that the route needs.
    pub fn issued(&self, fields: &[String]) -> Result<IssuedToken, ServiceError> {
        // A response without a token may be a maintenance page, so the failure counts as passing.
        let require = |name: &str| {
            let missing = || ServiceError::passing(format!("its response has no usable {name}"));
            self.field(name).ok_or_else(missing)
        };
        let text = Secret::new(require("access_token")?);
        let kind = self.field("token_type").unwrap_or_default().to_ascii_lowercase();
        if BOUND_TYPES.contains(&&*kind) {
            let cause = format!("its token is of the type {kind}; have it issue bearer tokens");
            return Err(ServiceError::lasting(cause));
        }
        let lifetime =
            self.seconds("expires_in").unwrap_or(DEFAULT_LIFETIME_SECONDS).clamp(2, 365 * 86_400);
        let named = fields.iter().map(|name| Ok((name.clone(), require(name)?)));
        Ok(IssuedToken {
            text,
            fields: named.collect::<Result<_, ServiceError>>()?,
            asked_at: self.asked_at,
            ends_at: self.asked_at + 1000 * lifetime,
            keep_alive_at: None,
            related: self.field("refresh_token").map(Secret::new).into_iter().collect(),
        })
    }
}

impl TokenError {
    /// Whether the provider says that the failure is temporary, whatever the status.
    pub fn is_temporary(&self) -> bool {
        matches!(
            self.code.as_deref(),
            Some("temporarily_unavailable" | "server_error" | "slow_down")
        )
    }

    /// Whether the provider refused the client's id or secret, and so would refuse any request with
    /// the same login.
    pub fn concerns_client(&self) -> bool {
        match self.code.as_deref() {
            Some("invalid_client") => true,
            Some("invalid_grant" | "invalid_scope") => false,
            _ => self.status == 401,
        }
    }

    /// Describes the error for the operator. Only the response's error code is quoted, and only if
    /// it cannot be an echo of one of the secrets in `sent`.
    pub fn explain(&self, grant_type: &str, sent: &[&Secret]) -> String {
        let is_code = |code: &&str| {
            code.len() <= 40
                && code.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'_'))
                && !sent.iter().map(|secret| secret.expose()).any(|secret| {
                    secret.contains(code) || secret.len() > 3 && code.contains(secret)
                })
        };
        let status = self.status;
        let Some(code) = self.code.as_deref().filter(is_code) else {
            return match status {
                400 | 401 | 403 => format!("it refused the credential with {status}"),
                _ => format!("it answered {status}"),
            };
        };
        let advice = match (code, grant_type) {
            ("invalid_client", _) => ": check client_id and client_secret, or try auth: form",
            ("invalid_grant", JWT_BEARER) => {
                ": check the key, the issuer, the subject, the audience and this machine's clock"
            }
            ("invalid_grant" | "bad_refresh_token" | "invalid_refresh_token", "refresh_token") => {
                ": the refresh token has been revoked, has expired, or its successor was lost; \
                 get a new one, put it in the config and reload"
            }
            ("invalid_scope", _) => ": check scope",
            ("invalid_request" | "invalid_target", _) => ": check params",
            ("unauthorized_client" | "unsupported_grant_type", _) => {
                ": allow this client this kind of grant at the provider"
            }
            _ => "",
        };
        format!("it answered {status} {code}{advice}")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_form_gives_the_same_token(token in "[!-~]{1,20}", lifetime in 2..100_000u64) {
            let json = serde_json::json!({"access_token": token, "expires_in": lifetime}).to_string();
            let encoded: String = form_urlencoded::byte_serialize(token.as_bytes()).collect();
            let form = format!("access_token={encoded}&expires_in={lifetime}&token_type=bearer\n");
            for body in [format!("\u{feff}{json}"), json, form] {
                let issued = TokenResponse::read(200, body.as_bytes(), 0).ok().unwrap().issued(&[]).unwrap();
                prop_assert_eq!((issued.text.expose(), issued.ends_at), (&*token, 1000 * lifetime));
            }
        }

        #[test]
        fn an_error_never_quotes_a_secret(secret in "[a-z_]{12}", around in "[a-z_]{0,3}") {
            let body = format!("error={around}{secret}");
            let refused = TokenResponse::read(400, body.as_bytes(), 0).err().unwrap();
            prop_assert!(!refused.explain("", &[&Secret::new(&secret)]).contains(&secret));
        }
    }
}
