//! Keeps a response that needed a token out of shared caches (RFC 9111, section 5.2.2.7).
//!
//! A cache knows to be careful only about `Authorization`, and a token can come in many other places.

use http::HeaderValue;

use crate::message::headers::CasedName;

pub static CACHE_CONTROL: CasedName = CasedName::from_static("cache-control", "Cache-Control");
pub static PRIVATE: HeaderValue = HeaderValue::from_static("private");

/// The directives of `value`. A quoted argument may hold commas.
fn directives(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    let pieces = value.split(move |byte| {
        is_quoted ^= *byte == b'"';
        *byte == b',' && !is_quoted
    });
    pieces.map(<[u8]>::trim_ascii).filter(|directive| !directive.is_empty())
}

/// Whether `directive` lets a shared cache store all or part of a response.
fn allows_sharing(directive: &[u8]) -> bool {
    let name = directive.split(|byte| *byte == b'=').next().unwrap_or_default().trim_ascii();
    let is = |own: &str| name.eq_ignore_ascii_case(own.as_bytes());
    // `private="Set-Cookie"` keeps only that header out.
    is("public") || is("s-maxage") || is("must-understand") || is("private") && name != directive
}

/// The one line that takes the place of these lines of `Cache-Control`. `None` if they can stay.
pub fn make_private<'a>(lines: impl Iterator<Item = &'a HeaderValue>) -> Option<Vec<u8>> {
    let all: Vec<_> = lines.flat_map(|line| directives(line.as_bytes())).collect();
    let is = |directive: &[u8], own: &str| directive.eq_ignore_ascii_case(own.as_bytes());
    let is_unshared = all.iter().any(|own| is(own, "private") || is(own, "no-store"));
    if is_unshared && !all.iter().any(|own| allows_sharing(own)) {
        return None;
    }
    let kept = all.into_iter().filter(|own| !allows_sharing(own) && !is(own, "private"));
    Some(std::iter::once(PRIVATE.as_bytes()).chain(kept).collect::<Vec<_>>().join(&b", "[..]))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn sharing_ends_and_all_else_stays(
            sent in prop::collection::vec("PUBLIC|s-maxage=9|max-age=5|private=\"a, b\"|no-cache=\"c, private, d\"", 0..5),
        ) {
            let line = HeaderValue::from_str(&sent.join(",")).unwrap();
            let kept = sent.iter().map(String::as_str).filter(|own| own.starts_with(['m', 'n']));
            let wanted = ["private"].into_iter().chain(kept).collect::<Vec<_>>().join(", ");
            prop_assert_eq!(make_private([&line].into_iter()), Some(wanted.clone().into_bytes()));
            prop_assert_eq!(make_private([&wanted.parse().unwrap()].into_iter()), None);
        }
    }
}
