//! The ways in which a request carries a token, for finding it and for removing it.
//!
//! A token is accepted only where a client puts a key on purpose. It is removed from everywhere.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use crate::message::headers::{self, Fields, Head};
use crate::refusal::Refusal;
use crate::secret::{self, Digest, Kind, LastToken};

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
fn decoded(value: &[u8]) -> Option<Vec<u8>> {
    if value.len() < SHORTEST_ENCODED {
        return None;
    }
    let word = &value[memchr::memrchr(b' ', value).map_or(0, |space| space + 1)..];
    BASE64.decode(Some(word).filter(|word| word.len() >= SHORTEST_ENCODED)?).ok()
}

fn in_value(kind: Kind, value: &[u8], last: &LastToken) -> Option<Digest> {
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
    if let Some(digest) = usual.and_then(|value| in_value(Kind::Token, value.as_bytes(), last)) {
        return Ok(digest);
    }
    let in_headers = KEY_HEADERS.iter().chain(own).flat_map(|name| headers.lines(name));
    let mut refusal = Refusal::NO_TOKEN;
    for value in in_headers.map(HeaderValue::as_bytes).chain(from_query.map(str::as_bytes)) {
        match in_value(Kind::Token, value, last) {
            Some(digest) => return Ok(digest),
            None if in_value(Kind::Grant, value, last).is_some() => {
                refusal = Refusal::SECRET_AS_TOKEN
            }
            None if refusal == Refusal::NO_TOKEN => refusal = Refusal::BAD_TOKEN,
            None => {}
        }
    }
    Err(refusal)
}

/// Whether `value` holds a secret of Keyward's. Where one is expected, a part of one counts too.
pub fn holds_secret(name: &HeaderName, value: &[u8]) -> bool {
    let holds_part = |bytes: &[u8]| {
        let text = String::from_utf8_lossy(bytes);
        text.starts_with(Kind::Token.prefix()) || secret::redact(&text) != text
    };
    secret::is_in(value)
        || decoded(value).is_some_and(|pair| secret::is_in(&pair))
        || (KEY_HEADERS[..2].contains(name) || name == header::REFERER)
            && (holds_part(value) || basic_pair(value).is_some_and(|pair| holds_part(&pair)))
}

/// Whether a field is nothing but a token in Keyward's own header. `remove` would drop such a
/// field, so copying it can be skipped.
pub fn is_own_field(name: &HeaderName, value: &HeaderValue) -> bool {
    *name == KEY_HEADERS[0] && value.as_bytes().starts_with(Kind::Token.prefix().as_bytes())
}

/// The line without the items that hold a secret; `None` if nothing of it is left.
fn cleaned(name: &HeaderName, line: &HeaderValue) -> Option<HeaderValue> {
    if !holds_secret(name, line.as_bytes()) {
        return Some(line.clone());
    }
    let joint: &[u8] = match *name {
        header::COOKIE => b"; ",
        header::SEC_WEBSOCKET_PROTOCOL => b", ",
        _ => return None,
    };
    let items = line.as_bytes().split(|byte| *byte == joint[0]).map(<[u8]>::trim_ascii);
    let kept: Vec<_> = items.filter(|item| !holds_secret(name, item)).collect();
    (!kept.is_empty()).then(|| headers::value(kept.join(joint)))
}

/// Removes Keyward's secrets from every header. A client's own credentials and cookies stay.
pub fn remove(head: &mut impl Head) {
    let is_named_so = |name: &HeaderName| secret::is_in(name.as_str().as_bytes());
    let dirty = |(name, value): &(&HeaderName, &HeaderValue)| {
        holds_secret(name, value.as_bytes()) || is_named_so(name)
    };
    let mut names: Vec<_> = head.map().iter().filter(dirty).map(|(name, _)| name.clone()).collect();
    names.dedup();
    for name in names {
        let lines = head.map().get_all(&name).iter().filter(|_| !is_named_so(&name));
        let kept: Vec<_> = lines.filter_map(|line| cleaned(&name, line)).collect();
        head.unset(&name);
        kept.into_iter().for_each(|line| head.add(&name, line));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_form_is_found_and_then_gone(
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
            head.add(name, value.parse().unwrap());
            prop_assert_eq!(find(&head.headers, &[], None, &<_>::default()), Ok(Digest::of(token.as_bytes())));
            remove(&mut head);
            prop_assert!(head.headers.is_empty());
        }
    }
}
