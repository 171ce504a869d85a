//! The ways in which a request carries a token, for finding it and for removing it.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use http::header::{AUTHORIZATION, HeaderMap, HeaderName, REFERER};

use crate::message::headers::Head;
use crate::refusal::Refusal;
use crate::secret;
use crate::secret::{Digest, Kind};

static AUTH_TOKEN: HeaderName = HeaderName::from_static("auth-token");

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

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

fn in_value(value: &[u8]) -> Option<Digest> {
    let bare = after_scheme(value, "Bearer")
        .or_else(|| after_scheme(value, "Basic"))
        .unwrap_or(value.trim_ascii());
    Kind::Token
        .digest(bare)
        .or_else(|| Kind::Token.digest(basic_pair(value)?.rsplit(|byte| *byte == b':').next()?))
}

/// The first thing shaped like a token: in `auth-token`, in `Authorization`, or from the query.
pub fn find(headers: &HeaderMap, from_query: Option<&str>) -> Result<Digest, Refusal> {
    let in_headers =
        [&AUTH_TOKEN, &AUTHORIZATION].into_iter().flat_map(|name| headers.get_all(name));
    let mut refusal = Refusal::NO_TOKEN;
    for value in in_headers.map(|value| value.as_bytes()).chain(from_query.map(str::as_bytes)) {
        match in_value(value) {
            Some(digest) => return Ok(digest),
            None => refusal = Refusal::BAD_TOKEN,
        }
    }
    Err(refusal)
}

fn holds_secret(value: &[u8]) -> bool {
    let holds = |bytes: &[u8]| {
        let text = String::from_utf8_lossy(bytes);
        secret::redact(&text) != text
    };
    value.starts_with(Kind::Token.prefix().as_bytes())
        || holds(value)
        || basic_pair(value).is_some_and(|pair| holds(&pair))
}

/// Removes the headers that carry one of Keyward's secrets, as `Referer` may after a visit to a
/// grant's URL. A client's own credentials stay.
pub fn remove(head: &mut impl Head) {
    for name in [&AUTH_TOKEN, &AUTHORIZATION, &REFERER] {
        if head.map().get_all(name).iter().any(|value| holds_secret(value.as_bytes())) {
            head.unset(name);
        }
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
            user in "[a-z@.]{0,9}",
            form in 0usize..4,
            name in "auth-token|authorization",
        ) {
            let value = match form {
                0 => token.clone(),
                1 => format!("bearer  {token}"),
                2 => format!("Basic {token}"),
                _ => format!("BASIC {}", BASE64.encode(format!("{user}:{token}"))),
            };
            let mut head = pingora_http::RequestHeader::build("GET", b"/", None).unwrap();
            head.add(name, value.parse().unwrap());
            prop_assert_eq!(find(&head.headers, None), Ok(Digest::of(token.as_bytes())));
            remove(&mut head);
            prop_assert_eq!(find(&head.headers, None), Err(Refusal::NO_TOKEN));
        }
    }
}
