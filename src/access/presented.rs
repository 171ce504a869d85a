//! The ways in which a request carries a token.
//!
//! A token is accepted only where a client puts a key on purpose.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use crate::message::headers::HeaderLookup;
use crate::message::refusal::Refusal;
use crate::secret::{self, Digest, LastToken, SecretKind};

/// Where SDKs put an API's key, in the order in which they are searched.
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

/// The length of a token in base64.
const SHORTEST_ENCODED: usize = 62;

/// No value of this length holds enough of a secret to matter.
const SHORTEST_CUT: usize = 18;

/// How the console's cookie starts. Browsers send it to every port of the host, so the proxy must
/// take it out of what it forwards. Its value is shaped like a token.
pub const SESSION_COOKIE: &str = "keyward_session=";

/// The value of each such cookie.
pub fn session_cookies(sent: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = sent.lines(&header::COOKIE);
    let cookies = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    cookies.filter_map(|cookie| cookie.trim_ascii().strip_prefix(SESSION_COOKIE.as_bytes()))
}

/// What follows `scheme` in the value of an `Authorization` header.
pub fn after_scheme<'a>(value: &'a [u8], scheme: &str) -> Option<&'a [u8]> {
    let (own, rest) = value.split_at_checked(scheme.len())?;
    (own.eq_ignore_ascii_case(scheme.as_bytes()) && rest.starts_with(b" "))
        .then(|| rest.trim_ascii())
}

/// The decoded `user:password` of Basic auth.
pub fn basic_pair(value: &[u8]) -> Option<Vec<u8>> {
    BASE64.decode(after_scheme(value, "Basic")?).ok()
}

/// The last word of `value` decoded, if that is base64, as in Basic and Elasticsearch's `ApiKey`.
pub(super) fn decoded(value: &[u8]) -> Option<Vec<u8>> {
    if value.len() < SHORTEST_ENCODED {
        return None;
    }
    let word = &value[memchr::memrchr(b' ', value).map_or(0, |space| space + 1)..];
    BASE64.decode(Some(word).filter(|word| word.len() >= SHORTEST_ENCODED)?).ok()
}

fn in_value(kind: SecretKind, value: &[u8], last: &LastToken) -> Option<Digest> {
    let find = |text: &[u8]| Some(last.digest_of(kind.find(text)?));
    find(value).or_else(|| find(&decoded(value)?))
}

/// The first token in the usual key headers, in the route's `own`, or from the query.
pub fn find(
    headers: &HeaderMap,
    own: &[HeaderName],
    from_query: Option<&str>,
    last: &LastToken,
) -> Result<Digest, Refusal> {
    let usual = headers.first(&KEY_HEADERS[0]);
    if let Some(digest) =
        usual.and_then(|value| in_value(SecretKind::Token, value.as_bytes(), last))
    {
        return Ok(digest);
    }
    let in_headers = KEY_HEADERS.iter().chain(own).flat_map(|name| headers.lines(name));
    let mut refusal = Refusal::NO_TOKEN;
    for value in in_headers.map(HeaderValue::as_bytes).chain(from_query.map(str::as_bytes)) {
        match in_value(SecretKind::Token, value, last) {
            Some(digest) => return Ok(digest),
            None if in_value(SecretKind::Grant, value, last).is_some() => {
                refusal = Refusal::SECRET_AS_TOKEN
            }
            None if refusal == Refusal::NO_TOKEN => refusal = Refusal::BAD_TOKEN,
            None => {}
        }
    }
    Err(refusal)
}

/// Whether a field is shaped like a token or a grant's secret, in a header where keys are sent or in
/// its very name. Such a field is never forwarded.
pub fn is_key_field(name: &HeaderName, value: &[u8]) -> bool {
    let is_key = |text: &[u8]| {
        SecretKind::Token.find(text).or_else(|| SecretKind::Grant.find(text)).is_some()
            || text.split(|byte| b" :".contains(byte)).any(secret::is_cut_short)
    };
    // A name has lost its letter case, so it cannot be looked up.
    let is_named_so = || !secret::lookalikes(name.as_ref()).is_empty();
    is_own_field(name, value)
        || is_named_so()
        || value.len() > SHORTEST_CUT
            && KEY_HEADERS.contains(name)
            && (is_key(value)
                || basic_pair(value).or_else(|| decoded(value)).is_some_and(|pair| is_key(&pair)))
}

/// Whether a field is nothing but a token in Keyward's own header.
fn is_own_field(name: &HeaderName, value: &[u8]) -> bool {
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
