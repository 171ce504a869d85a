//! Recognises the headers and query parameters with which a request can override its method or name
//! a second path. A second path is a path in a header, such as `Destination`.

use std::ops::Range;

use http::{HeaderMap, HeaderName, Method};

use crate::message::headers::same_name;
use crate::message::query;

const METHOD_HEADERS: [&str; 4] =
    ["x-http-method-override", "x-http-method", "x-method-override", "x-original-method"];

/// What an upstream does with a second path, which is a path that a request names in a header.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// The upstream serves the second path instead of the request's own path.
    Substitute,
    /// The upstream writes to the second path, as in WebDAV's COPY and MOVE.
    Destination,
    /// The upstream reads from the second path, as in an object store's copy operation.
    Source,
}

const PATH_HEADERS: [(&str, Role); 17] = [
    ("x-original-url", Role::Substitute),
    ("x-original-uri", Role::Substitute),
    ("x-original-path", Role::Substitute),
    ("x-rewrite-url", Role::Substitute),
    ("x-override-url", Role::Substitute),
    ("x-http-destinationurl", Role::Substitute),
    ("x-envoy-original-path", Role::Substitute),
    ("destination", Role::Destination),
    // A rename deletes its source, so the source is checked as a write.
    ("x-ms-rename-source", Role::Destination),
    ("x-amz-rename-source", Role::Destination),
    ("x-amz-copy-source", Role::Source),
    ("x-goog-copy-source", Role::Source),
    ("x-ms-copy-source", Role::Source),
    // The paths in the headers of OpenStack Swift (an object store) are relative to a Swift
    // account. Routes know nothing about accounts, so these paths cannot be mapped onto a route.
    ("x-copy-from", Role::Source),
    ("x-copy-from-account", Role::Source),
    ("x-object-manifest", Role::Source),
    ("destination-account", Role::Destination),
];

/// Returns the role of the second path in the header `name`, or `None` if the header carries no
/// path.
pub fn path_role(name: &HeaderName) -> Option<Role> {
    PATH_HEADERS.iter().find(|(known, _)| same_name(name, known)).map(|(_, role)| *role)
}

/// Whether the header `name` overrides the method or names a second path.
pub fn is_override(name: &HeaderName) -> bool {
    path_role(name).is_some() || METHOD_HEADERS.iter().any(|known| same_name(name, known))
}

/// Returns the position of each resource tag in the value of a WebDAV `If` header. A resource tag
/// is a URL between `<` and `>` that is outside the parenthesised lists of lock tokens and entity
/// tags (RFC 4918, section 10.4.2).
pub fn resource_tags(value: &[u8]) -> Vec<Range<usize>> {
    let mut tags = Vec::new();
    let mut in_list = false;
    let mut at = 0;
    while let Some(byte) = value.get(at) {
        at += 1;
        match byte {
            b'(' | b')' => in_list = *byte == b'(',
            b'<' | b'"' => {
                let closer = if *byte == b'<' { b'>' } else { b'"' };
                let end = memchr::memchr(closer, &value[at..]).map_or(value.len(), |n| at + n);
                if *byte == b'<' && !in_list {
                    tags.push(at..end);
                }
                at = end + 1;
            }
            _ => {}
        }
    }
    tags
}

/// Parses `text` as a case-insensitive server would parse a method. Returns `None` for blank text.
/// Text that is not a valid method gives the method `INVALID`, so that it is still checked.
fn parse_method(text: &[u8]) -> Option<Method> {
    let text = Some(text.trim_ascii()).filter(|text| !text.is_empty())?;
    Method::from_bytes(&text.to_ascii_uppercase()).or_else(|_| Method::from_bytes(b"INVALID")).ok()
}

/// Whether `method` is one of the ordinary methods that every API uses.
pub fn is_common(method: &Method) -> bool {
    matches!(method.as_str(), "GET" | "HEAD" | "POST" | "PUT" | "PATCH" | "DELETE")
}

/// Returns the additional methods that an upstream may read from the request head. These are the
/// methods in override headers such as `X-HTTP-Method-Override`. If `sent_method` is not one of the
/// common methods, its upper-case form is included too.
pub fn in_head<'a>(
    sent_method: &Method,
    headers: &'a HeaderMap,
) -> impl Iterator<Item = Method> + 'a {
    let named = headers
        .iter()
        .filter(|(name, _)| METHOD_HEADERS.iter().any(|known| same_name(name, known)));
    let named = named.flat_map(|(_, value)| value.as_bytes().split(|byte| *byte == b','));
    let upper_case =
        if is_common(sent_method) { None } else { parse_method(sent_method.as_str().as_bytes()) };
    upper_case.into_iter().chain(named.filter_map(parse_method))
}

/// Returns the methods that the query names in method override parameters, such as
/// `_method=DELETE`.
pub fn in_query(query: Option<&[u8]>) -> impl Iterator<Item = Method> {
    query.into_iter().flat_map(query::loose_pairs).filter_map(|pair| {
        let value = || parse_method(form_urlencoded::parse(pair).next()?.1.as_bytes());
        match &query::loose_name(pair)[..] {
            b"_method" | b"_httpmethod" | b"x-http-method-override" | b"$httpmethod" => value(),
            // xAPI (an e-learning API) uses this parameter to override the method, in its
            // "alternate request syntax". Many APIs use the same name for other purposes, so the
            // value counts only if it is a common method such as PUT.
            b"method" => value().filter(is_common),
            _ => None,
        }
    })
}

/// Whether Keyward refuses `method` on every route. TRACE and Microsoft IIS's TRACK would echo the
/// credential back to the client. CONNECT would open a tunnel.
pub fn is_never_forwarded(method: &Method) -> bool {
    ["TRACE", "TRACK", "CONNECT"].iter().any(|name| name.eq_ignore_ascii_case(method.as_str()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn only_tags_outside_lists_name_resources(
            lists in prop::collection::vec(("/[a-z()]{0,6}", "[a-z()]{0,6}", "[a-z()<>]{0,6}"), 0..4),
            noise in "[<>()\"a ]{0,12}",
        ) {
            let list = |(path, lock, etag): &(_, _, _)| format!("<{path}> (Not <{lock}> [\"{etag}\"])");
            let value: String = lists.iter().map(list).collect();
            let found: Vec<_> = resource_tags(value.as_bytes()).into_iter().map(|tag| &value[tag]).collect();
            prop_assert_eq!(found, lists.iter().map(|list| &list.0).collect::<Vec<_>>());
            prop_assert!(resource_tags(noise.as_bytes()).into_iter().all(|tag| noise.get(tag).is_some()));
        }
    }
}
