//! Parses OAuth 2.0 request forms and builds OAuth error responses.
//!
//! Section numbers in this file refer to RFC 6749. The file covers sections 2.3.1, 4.4 and 5.2.

use std::borrow::Cow;
use std::collections::HashMap;

use http::{HeaderValue, header};
use pingora_http::RequestHeader;
use serde_json::json;

use crate::access::presented::{after_scheme, basic_pair};
use crate::message::headers::Head;
use crate::message::refusal::Refusal;
use crate::message::response::Response;
use crate::message::target::decode;

const fn invalid(detail: &'static str) -> Refusal {
    Refusal::new(400, "invalid_request", detail)
}

const UNSUPPORTED_GRANT_TYPE: Refusal =
    Refusal::new(400, "unsupported_grant_type", "Only client_credentials is supported.");
pub const BAD_CLIENT: Refusal = Refusal::new(
    401,
    "invalid_client",
    "Send a grant's id and secret as client_id and client_secret.",
);

pub const NO_TOKEN: Refusal = invalid("Send a form with the token as its parameter token.");
pub const OTHER_CLIENTS_TOKEN: Refusal =
    Refusal::new(400, "invalid_grant", "The token was not issued to this client.");

#[derive(Debug, PartialEq)]
pub struct ClientCredentials {
    pub id: Vec<u8>,
    pub secret: Vec<u8>,
}

/// The parameters of a URL-encoded request body, by name.
pub struct OAuthForm<'a>(HashMap<Cow<'a, str>, Cow<'a, str>>);

impl<'a> OAuthForm<'a> {
    pub fn parse(body: &'a [u8]) -> Result<Self, Refusal> {
        let mut form = HashMap::new();
        // Section 3.2 says that a parameter without a value counts as absent, and that no parameter
        // may be repeated. RFC 8707 and RFC 8693 allow `resource` and `audience` to be repeated.
        // Keyward ignores those two.
        for (name, value) in form_urlencoded::parse(body).filter(|(_, value)| !value.is_empty()) {
            if !matches!(&*name, "resource" | "audience") && form.insert(name, value).is_some() {
                return Err(invalid("A parameter is repeated."));
            }
        }
        Ok(Self(form))
    }

    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.0.get(name).map(|value| value.as_bytes())
    }

    pub fn check_grant_type(&self) -> Result<(), Refusal> {
        match self.get("grant_type") {
            Some(b"client_credentials") => Ok(()),
            Some(_) => Err(UNSUPPORTED_GRANT_TYPE),
            None => Err(invalid("Send a form with grant_type=client_credentials.")),
        }
    }

    /// Returns the client's id and secret, from Basic authentication or from the form. Returns
    /// `None` if the client sent no secret.
    pub fn client(&self, head: &RequestHeader) -> Result<Option<ClientCredentials>, Refusal> {
        let authorization = head.headers.get(header::AUTHORIZATION).map(HeaderValue::as_bytes);
        let login = authorization.filter(|value| after_scheme(value, "Bearer").is_none());
        let (id, secret) = match (login, self.get("client_secret")) {
            (None, None) => return Ok(None),
            (Some(_), Some(_)) => {
                return Err(invalid(
                    "Send the secret in Authorization or in the form, not in both.",
                ));
            }
            (None, Some(secret)) => {
                (self.get("client_id").ok_or(BAD_CLIENT)?.into(), secret.into())
            }
            (Some(value), None) => {
                let pair = basic_pair(value).ok_or(BAD_CLIENT)?;
                let colon = memchr::memchr(b':', &pair).ok_or(BAD_CLIENT)?;
                (decode(&pair[..colon]).into(), decode(&pair[colon + 1..]).into())
            }
        };
        Ok(Some(ClientCredentials { id, secret }))
    }
}

/// Converts a refusal into an OAuth error response (section 5.2).
pub fn error(refusal: Refusal) -> Response {
    let (status, error, refusal) = match refusal.status {
        400 => (400, refusal.code, refusal),
        404 => (401, BAD_CLIENT.code, BAD_CLIENT),
        401 | 410 => (401, BAD_CLIENT.code, refusal),
        status => (status, "temporarily_unavailable", refusal),
    };
    let body = json!({"error": error, "error_description": refusal.detail, "code": refusal.code});
    let mut response = Response::json(status, &body);
    if status == 401 {
        response.head.set_text("WWW-Authenticate", "Basic realm=\"keyward\"");
    }
    response.refusing(refusal)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::secret::basic_auth;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn basic_auth_and_the_form_give_the_same_credentials(id in "[!-~]{1,8}", secret in "[!-~]{1,8}") {
            let encode =
                |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
            let parse = |head: &RequestHeader, body: &[u8]| OAuthForm::parse(body)?.client(head);
            let expected = Ok(Some(ClientCredentials { id: id.clone().into(), secret: secret.clone().into() }));
            let mut head = RequestHeader::build("POST", b"/token", None).unwrap();
            let form = format!(
                "grant_type=client_credentials&client_id={}&client_secret={}",
                encode(&id),
                encode(&secret)
            );
            prop_assert_eq!(&parse(&head, form.as_bytes()), &expected);
            head.set(
                "Authorization",
                format!("Basic {}", basic_auth(&encode(&id), &encode(&secret)).expose())
                    .parse()
                    .unwrap(),
            );
            prop_assert_eq!(&parse(&head, b"grant_type=client_credentials"), &expected);
            prop_assert_eq!(parse(&head, form.as_bytes()).unwrap_err().code, "invalid_request");
        }
    }
}
