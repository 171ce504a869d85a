//! Reads a query string and removes parameters from it. The remaining parameters keep their exact
//! bytes.

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_encode};

use super::target::decode;

/// Every ASCII character except the unreserved characters of RFC 3986.
const COMPONENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Appends `value` with percent-encoding, so that it cannot act as a delimiter in any part of a
/// URL.
pub fn push_component(out: &mut Vec<u8>, value: &[u8]) {
    percent_encode(value, COMPONENT).for_each(|piece| out.extend(piece.as_bytes()));
}

/// The characters that could end a URL that is embedded in a header, in markup or in a string
/// literal.
const DELIMITERS: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'\'').add(b'<').add(b'>').add(b'&').add(b'\\').add(b'`');

/// Appends a path that came from a client. It percent-encodes `DELIMITERS`, so that the path cannot
/// break out of the URL wherever that URL is embedded.
pub fn push_path(out: &mut String, path: &[u8]) {
    out.extend(percent_encode(path, DELIMITERS));
}

/// Returns the decoded values of the parameter `name`.
pub fn values<'a>(query: Option<&'a [u8]>, name: &'a str) -> impl Iterator<Item = String> + 'a {
    form_urlencoded::parse(query.unwrap_or_default())
        .filter(move |(key, _)| key == name)
        .map(|(_, value)| value.into_owned())
}

/// Returns the name of a `name=value` pair, normalised in all the ways that lenient web frameworks
/// normalise it. Two names with the same result may be one parameter to an upstream.
///
/// ASP.NET ignores letter case. PHP converts dots and spaces to underscores. PHP, Rails and Express
/// read `name[…]` as `name`.
pub fn loose_name(pair: &[u8]) -> Vec<u8> {
    let name = pair.split(|byte| *byte == b'=').next().unwrap_or_default();
    let spaced: Vec<u8> =
        name.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
    let decoded = decode(&spaced);
    let mut parts = decoded.trim_ascii().split(|byte| matches!(byte, b'[' | b']' | 0));
    let name = parts.find(|part| !part.is_empty()).unwrap_or_default();
    name.iter()
        .map(|byte| if b". ".contains(byte) { b'_' } else { byte.to_ascii_lowercase() })
        .collect()
}

/// Splits a query into pairs at both `&` and `;`, as some servers do.
pub fn loose_pairs(query: &[u8]) -> impl Iterator<Item = &[u8]> {
    query.split(|byte| matches!(byte, b'&' | b';'))
}

/// Appends the pairs of `query` to `out`, except any pair that a server could read as one of the
/// parameters in `reserved`. The names in `reserved` must already be normalised by `loose_name`.
pub fn push_except(out: &mut Vec<u8>, query: &[u8], reserved: &[Vec<u8>]) {
    for pair in query.split(|byte| *byte == b'&') {
        if !loose_pairs(pair).any(|piece| reserved.contains(&loose_name(piece))) {
            if out.last() != Some(&b'?') {
                out.push(b'&');
            }
            out.extend(pair);
        }
    }
}

/// Returns `query` without the pairs for which `unwanted` returns true, or `None` if no pair
/// remains.
pub fn without(query: &[u8], unwanted: impl Fn(&[u8]) -> bool) -> Option<Vec<u8>> {
    let pairs = query.split(|byte| *byte == b'&');
    let kept: Vec<&[u8]> = pairs.filter(|pair| !unwanted(pair)).collect();
    (!kept.is_empty()).then(|| kept.join(&b'&'))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn no_spelling_of_a_reserved_name_gets_through() {
        let mut out = b"?".to_vec();
        let query = b"a=1&api_key=x&API_KEY=x&api%5fkey=x&api.key=x&api_key[]=x&[api_key]=x&+api_key&b=;api_key=x&api_keys=2";
        push_except(&mut out, query, &[loose_name(b"api_key")]);
        assert_eq!(out, b"?a=1&api_keys=2");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn removing_a_parameter_leaves_the_other_bytes(
            mut pairs in prop::collection::vec("[a-c%+]{1,3}(=[a-c%+=;]{0,3})?", 1..5),
            at in 0usize..5,
        ) {
            let expected = pairs.join("&").into_bytes();
            pairs.insert(at.min(pairs.len()), "t%6Fken=secret".into());
            let is_token = |pair: &[u8]| values(Some(pair), "token").next().is_some();
            prop_assert_eq!(without(pairs.join("&").as_bytes(), is_token), Some(expected));
        }
    }
}
