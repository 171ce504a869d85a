//! Finds the token that a request presents.
//!
//! A token is accepted only in the places where a client deliberately puts an API key.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use crate::message::headers::HeaderLookup;
use crate::message::refusal::Refusal;
use crate::secret::{self, Digest, LastToken, SecretKind};

/// The headers in which SDKs send an API key, in search order. The first is Keyward's own header.
pub static KEY_HEADERS: [HeaderName; 14] = [
    HeaderName::from_static("auth-token"),
    header::AUTHORIZATION,
    HeaderName::from_static("x-api-key"),
    HeaderName::from_static("api-key"),
    HeaderName::from_static("apikey"),
    HeaderName::from_static("x-goog-api-key"),
    HeaderName::from_static("private-token"),
    HeaderName::from_static("job-token"),
    HeaderName::from_static("x-auth-token"),
    HeaderName::from_static("x-auth-key"),
    HeaderName::from_static("x-api-token"),
    HeaderName::from_static("x-access-token"),
    HeaderName::from_static("x-functions-key"),
    HeaderName::from_static("ocp-apim-subscription-key"),
];

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// The length of a token in base64 without padding. Shorter text is not worth decoding.
const MIN_ENCODED_LENGTH: usize = 62;

/// A header value of at most this many bytes cannot contain enough of a secret to matter.
const MAX_HARMLESS_LENGTH: usize = 18;

/// The prefix of the console's session cookie, whose value has the format of a token. Browsers send
/// a cookie to every port of a host, so the proxy must remove this cookie from forwarded requests.
pub const SESSION_COOKIE: &str = "keyward_session=";

/// Returns the value of each console session cookie in the request's headers.
pub fn session_cookies(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.lines(&header::COOKIE);
    let cookies = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    cookies.filter_map(|cookie| cookie.trim_ascii().strip_prefix(SESSION_COOKIE.as_bytes()))
}

/// Returns the credentials in an `Authorization` value, if the value uses `scheme`.
pub fn after_scheme<'a>(value: &'a [u8], scheme: &str) -> Option<&'a [u8]> {
    let (prefix, rest) = value.split_at_checked(scheme.len())?;
    (prefix.eq_ignore_ascii_case(scheme.as_bytes()) && rest.starts_with(b" "))
        .then(|| rest.trim_ascii())
}

/// Returns the decoded `user:password` of a Basic `Authorization` value.
pub fn basic_pair(value: &[u8]) -> Option<Vec<u8>> {
    BASE64.decode(after_scheme(value, "Basic")?).ok()
}

/// Decodes the last word of `value`, if it is base64 and long enough to contain a token. Basic auth
/// and Elasticsearch's `ApiKey` scheme send a key in this form.
pub(super) fn decode_last_word(value: &[u8]) -> Option<Vec<u8>> {
    if value.len() < MIN_ENCODED_LENGTH {
        return None;
    }
    let word = &value[memchr::memrchr(b' ', value).map_or(0, |space| space + 1)..];
    BASE64.decode(Some(word).filter(|word| word.len() >= MIN_ENCODED_LENGTH)?).ok()
}

/// Returns the digest of a secret of this `kind` in `value`, where it may be plain or in base64.
fn digest_in(kind: SecretKind, value: &[u8], last: &LastToken) -> Option<Digest> {
    let find = |text: &[u8]| Some(last.digest_of(kind.find(text)?));
    find(value).or_else(|| find(&decode_last_word(value)?))
}

/// Returns the digest of the first token in a request. The search order is `KEY_HEADERS`, the
/// route's additional `route_headers`, and then the value from the query.
///
/// The refusal distinguishes a missing token, a malformed token, and a grant's secret that was sent
/// instead of a token.
pub fn find(
    headers: &HeaderMap,
    route_headers: &[HeaderName],
    from_query: Option<&str>,
    last: &LastToken,
) -> Result<Digest, Refusal> {
    // A fast path for Keyward's own header.
    let auth_token = headers.first(&KEY_HEADERS[0]);
    if let Some(digest) =
        auth_token.and_then(|value| digest_in(SecretKind::Token, value.as_bytes(), last))
    {
        return Ok(digest);
    }
    let in_headers = KEY_HEADERS.iter().chain(route_headers).flat_map(|name| headers.lines(name));
    let mut refusal = Refusal::NO_TOKEN;
    for value in in_headers.map(HeaderValue::as_bytes).chain(from_query.map(str::as_bytes)) {
        match digest_in(SecretKind::Token, value, last) {
            Some(digest) => return Ok(digest),
            None if digest_in(SecretKind::Grant, value, last).is_some() => {
                refusal = Refusal::SECRET_AS_TOKEN
            }
            None if refusal == Refusal::NO_TOKEN => refusal = Refusal::BAD_TOKEN,
            None => {}
        }
    }
    Err(refusal)
}

/// Whether a header carries a Keyward token or grant secret, and so must never be forwarded.
///
/// This is true if the header is one of `KEY_HEADERS` and its value looks like such a secret, even
/// a truncated secret. It is also true if the header's name looks like a secret.
pub fn is_key_field(name: &HeaderName, value: &[u8]) -> bool {
    // Header names are converted to lower case, so a secret in a name cannot be confirmed by its
    // digest. Any name that has the format of a secret is therefore treated as a secret.
    let name_looks_secret = || !secret::lookalikes(name.as_ref()).is_empty();
    is_auth_token_header(name, value)
        || name_looks_secret()
        || value.len() > MAX_HARMLESS_LENGTH && KEY_HEADERS.contains(name) && is_key(value)
}

/// Whether `value` looks like a token or a grant's secret, even a truncated one, plain or in
/// base64.
#[inline]
pub fn is_key(value: &[u8]) -> bool {
    let is_plain_key = |text: &[u8]| {
        SecretKind::Token.find(text).or_else(|| SecretKind::Grant.find(text)).is_some()
            || text.split(|byte| b" :".contains(byte)).any(secret::is_truncated_secret)
    };
    is_plain_key(value)
        || basic_pair(value)
            .or_else(|| decode_last_word(value))
            .is_some_and(|pair| is_plain_key(&pair))
}

/// Whether this is Keyward's own `Auth-Token` header with a value that starts like a token.
fn is_auth_token_header(name: &HeaderName, value: &[u8]) -> bool {
    *name == KEY_HEADERS[0] && value.starts_with(SecretKind::Token.prefix().as_bytes())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::message::headers::Head;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_form_is_found_and_is_a_key_field(
            token in "kw_[a-zA-Z0-9]{43}",
            other in "[a-z@.]{0,9}",
            scheme in "(bearer  |BASIC |token |ApiKey |)",
            form in 0usize..5,
            name in prop::sample::select(&KEY_HEADERS[..]),
        ) {
            let value = scheme + &match form {
                0 => token.clone(),
                1 => format!("token=\"{token}\", a={other}"),
                2 => format!("Credential={token}/20260101/{other}"),
                3 => BASE64.encode(format!("{token}:{other}")),
                _ => BASE64.encode(format!("{other}:{token}")),
            };
            let mut head = pingora_http::RequestHeader::build("GET", b"/", None).unwrap();
            head.add("x-other", value.parse().unwrap());
            prop_assert_eq!(find(&head.headers, &[], None, &<_>::default()), Err(Refusal::NO_TOKEN));
            head.add(&name, value.parse().unwrap());
            prop_assert_eq!(find(&head.headers, &[], None, &<_>::default()), Ok(Digest::of(token.as_bytes())));
            prop_assert!(is_key_field(&name, value.as_bytes()));
        }
    }
}
