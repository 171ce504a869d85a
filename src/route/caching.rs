//! If a request needed a token, this module keeps its response out of shared caches such as CDNs
//! (RFC 9111, section 5.2.2.7).
//!
//! A shared cache treats a request as authenticated only if it has an `Authorization` header, but
//! clients can send a token in many other places.

use http::HeaderValue;

use crate::message::headers::CasedName;

pub static CACHE_CONTROL: CasedName = CasedName::from_static("cache-control", "Cache-Control");
pub static PRIVATE: HeaderValue = HeaderValue::from_static("private");

/// Splits a `Cache-Control` value into its directives. A comma inside a quoted argument does not
/// end a directive.
fn directives(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let pieces = value.split(move |byte| {
        is_quoted ^= *byte == b'"' && !is_escaped;
        is_escaped = is_quoted && !is_escaped && *byte == b'\\';
        *byte == b',' && !is_quoted
    });
    pieces.map(<[u8]>::trim_ascii).filter(|directive| !directive.is_empty())
}

/// Whether `directive` lets a shared cache store all or part of a response.
fn allows_sharing(directive: &[u8]) -> bool {
    let name = directive.split(|byte| *byte == b'=').next().unwrap_or_default().trim_ascii();
    let is = |expected: &str| name.eq_ignore_ascii_case(expected.as_bytes());
    // `private` with an argument, such as `private="Set-Cookie"`, protects only the named header. A
    // shared cache may still store the rest of the response.
    is("public") || is("s-maxage") || is("must-understand") || is("private") && name != directive
}

/// Returns a single `Cache-Control` value to replace the header's `lines`. The new value forbids
/// shared caching, and keeps the unrelated directives. Returns `None` if `lines` already forbid
/// shared caching.
pub fn make_private<'a>(lines: impl Iterator<Item = &'a HeaderValue>) -> Option<Vec<u8>> {
    let all: Vec<_> = lines.flat_map(|line| directives(line.as_bytes())).collect();
    let is = |directive: &[u8], name: &str| directive.eq_ignore_ascii_case(name.as_bytes());
    let is_unshared =
        all.iter().any(|directive| is(directive, "private") || is(directive, "no-store"));
    if is_unshared && !all.iter().any(|directive| allows_sharing(directive)) {
        return None;
    }
    let kept =
        all.into_iter().filter(|directive| !allows_sharing(directive) && !is(directive, "private"));
    Some(std::iter::once(PRIVATE.as_bytes()).chain(kept).collect::<Vec<_>>().join(&b", "[..]))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn sharing_directives_are_removed_and_others_are_kept(
            sent in prop::collection::vec("PUBLIC|s-maxage=9|max-age=5|private=\"a, b\"|no-cache=\"c, private, d\"|note=\"\\\\\"\"", 0..5),
        ) {
            let line = HeaderValue::from_str(&sent.join(",")).unwrap();
            let kept = sent.iter().map(String::as_str).filter(|directive| directive.starts_with(['m', 'n']));
            let expected = ["private"].into_iter().chain(kept).collect::<Vec<_>>().join(", ");
            prop_assert_eq!(make_private([&line].into_iter()), Some(expected.clone().into_bytes()));
            prop_assert_eq!(make_private([&expected.parse().unwrap()].into_iter()), None);
        }
    }
}
