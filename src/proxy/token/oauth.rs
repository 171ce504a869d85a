//! `POST /token` as an OAuth 2.0 client-credentials endpoint (RFC 6749, sections 2.3.1 and 4.4).

use std::collections::HashMap;

use http::header;
use pingora_http::RequestHeader;
use serde_json::json;

use crate::access::presented::basic_pair;
use crate::access::views::AccessToken;
use crate::message::response::Response;
use crate::message::target::decode;
use crate::proxy::exchange::Exchange;
use crate::refusal::Refusal;

const fn invalid(detail: &'static str) -> Refusal {
    Refusal::new(400, "invalid_request", detail)
}

const OTHER_GRANT_TYPE: Refusal =
    Refusal::new(400, "unsupported_grant_type", "Only client_credentials is supported.");
const BAD_CLIENT: Refusal = Refusal::new(
    401,
    "invalid_client",
    "Send a grant's id and secret as client_id and client_secret.",
);

#[derive(Debug, PartialEq)]
struct TokenRequest {
    id: Vec<u8>,
    secret: Vec<u8>,
    asks_for_scope: bool,
}

fn parse(head: &RequestHeader, body: &[u8]) -> Result<TokenRequest, Refusal> {
    let mut form = HashMap::new();
    // Section 3.2: a parameter without a value counts as absent, and none may be repeated.
    for (name, value) in form_urlencoded::parse(body).filter(|(_, value)| !value.is_empty()) {
        if form.insert(name, value).is_some() {
            return Err(invalid("A parameter is repeated."));
        }
    }
    let field = |name| form.get(name).map(|value| value.as_bytes().to_vec());
    match field("grant_type").as_deref() {
        Some(b"client_credentials") => {}
        Some(_) => return Err(OTHER_GRANT_TYPE),
        None => return Err(invalid("Send a form with grant_type=client_credentials.")),
    }
    let (id, secret) = match (head.headers.get(header::AUTHORIZATION), field("client_secret")) {
        (Some(_), Some(_)) => {
            return Err(invalid("Send the secret in Authorization or in the form, not in both."));
        }
        (None, secret) => field("client_id").zip(secret).ok_or(BAD_CLIENT)?,
        (Some(value), None) => {
            let pair = basic_pair(value.as_bytes()).ok_or(BAD_CLIENT)?;
            let colon = memchr::memchr(b':', &pair).ok_or(BAD_CLIENT)?;
            (decode(&pair[..colon]).into(), decode(&pair[colon + 1..]).into())
        }
    };
    Ok(TokenRequest { id, secret, asks_for_scope: form.contains_key("scope") })
}

impl Exchange {
    pub(super) async fn client_credentials(
        &mut self,
        head: &RequestHeader,
        body: &[u8],
    ) -> Response {
        self.authenticate(head, body).await.unwrap_or_else(|refusal| match refusal.status {
            400 => Response::oauth_error(400, refusal.code, refusal),
            404 => Response::oauth_error(401, BAD_CLIENT.code, BAD_CLIENT),
            401 | 410 => Response::oauth_error(401, BAD_CLIENT.code, refusal),
            status => Response::oauth_error(status, "temporarily_unavailable", refusal),
        })
    }

    async fn authenticate(
        &mut self,
        head: &RequestHeader,
        body: &[u8],
    ) -> Result<Response, Refusal> {
        let (request, gate) = (parse(head, body)?, &self.app.gate);
        let (grant, claim) = gate.find_grant(&request.secret, self.remote_ip).await?;
        if grant.id.as_bytes() != request.id {
            return Err(gate.failed(BAD_CLIENT, self.remote_ip));
        }
        self.grant = Some(grant.clone());
        let (secret, token) = gate.claim(&grant, claim, self.remote_ip).await?;
        let mut body = json!(AccessToken::new(&secret, &token));
        // Section 3.3: a client that asked for a scope is told the one that it got.
        if request.asks_for_scope {
            body["scope"] = grant.terms.routes.join(" ").into();
        }
        Ok(super::granted(&body))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::message::headers::Head;
    use crate::upstream::auth::basic;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn both_ways_to_authenticate_read_alike(id in "[!-~]{1,8}", secret in "[!-~]{1,8}") {
            let encode =
                |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
            let wanted = Ok(TokenRequest {
                id: id.clone().into(),
                secret: secret.clone().into(),
                asks_for_scope: false,
            });
            let mut head = RequestHeader::build("POST", b"/token", None).unwrap();
            let form = format!(
                "grant_type=client_credentials&client_id={}&client_secret={}",
                encode(&id),
                encode(&secret)
            );
            prop_assert_eq!(&parse(&head, form.as_bytes()), &wanted);
            head.set(
                "Authorization",
                format!("Basic {}", basic(&encode(&id), &encode(&secret)).expose())
                    .parse()
                    .unwrap(),
            );
            prop_assert_eq!(&parse(&head, b"grant_type=client_credentials"), &wanted);
            prop_assert_eq!(parse(&head, form.as_bytes()).unwrap_err().code, "invalid_request");
        }
    }
}
