//! A request's target, and every way in which a server might read its path.
//!
//! Keyward forwards the bytes it was sent, so it has to judge them as the most lenient upstream
//! would: a path is safe only if no reading of it climbs out of the route's base.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// More layers of encoding than any chain of servers undoes. A path with more is refused.
const DEEPEST: usize = 8;

/// Bytes that decoders or Unicode normalisation have been known to turn into `.`, `/` or `\`:
/// overlong UTF-8, IIS's `%u` escapes, and compatibility characters.
const LOOK_ALIKES: &[(&[u8], &[u8])] = &[
    (b"\xc0\xae", b"."),
    (b"\xe0\x80\xae", b"."),
    (b"\xf0\x80\x80\xae", b"."),
    (b"\xc0.", b"."),
    (b"\xc0\xaf", b"/"),
    (b"\xe0\x80\xaf", b"/"),
    (b"\xf0\x80\x80\xaf", b"/"),
    (b"\xc1\x9c", b"\\"),
    (b"\xc1\x1c", b"\\"),
    (b"\xe0\x81\x9c", b"\\"),
    ("\u{2024}".as_bytes(), b"."),
    ("\u{2025}".as_bytes(), b".."),
    ("\u{fe30}".as_bytes(), b".."),
    ("\u{fe52}".as_bytes(), b"."),
    ("\u{ff0e}".as_bytes(), b"."),
    ("\u{2215}".as_bytes(), b"/"),
    ("\u{ff0f}".as_bytes(), b"/"),
    ("\u{2216}".as_bytes(), b"\\"),
    ("\u{fe68}".as_bytes(), b"\\"),
    ("\u{ff3c}".as_bytes(), b"\\"),
];

/// A path and its query, as sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Target<'a> {
    pub path: &'a [u8],
    pub query: Option<&'a [u8]>,
}

impl<'a> Target<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        match memchr::memchr(b'?', bytes) {
            Some(at) => Self { path: &bytes[..at], query: Some(&bytes[at + 1..]) },
            None => Self { path: bytes, query: None },
        }
    }
}

/// The segments of a path that starts with a slash; none for an empty path.
pub fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    path.split(|byte| *byte == b'/').skip(1)
}

pub fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    percent_decode(text).into()
}

/// What follows `base` in a path or a link, if `base` ends there on a whole segment.
pub fn below<'a>(text: &'a [u8], base: &[u8]) -> Option<&'a [u8]> {
    text.strip_prefix(base).filter(|rest| matches!(rest.first(), None | Some(b'/' | b'?' | b'#')))
}

/// The path as sent, then after each further round of decoding that changes it.
pub fn readings(path: &[u8]) -> impl Iterator<Item = Cow<'_, [u8]>> {
    std::iter::successors(Some(Cow::Borrowed(path)), |text| decode_leniently(text).map(Cow::Owned))
        .take(DEEPEST + 1)
}

fn decode_leniently(text: &[u8]) -> Option<Vec<u8>> {
    if text.iter().all(|byte| byte.is_ascii() && *byte != b'%') {
        return None;
    }
    let (mut folded, mut rest) = (Vec::with_capacity(text.len()), text);
    while let Some(first) = rest.first() {
        let look_alike = || LOOK_ALIKES.iter().find(|(spelling, _)| rest.starts_with(spelling));
        let length = if let Some(char) = unicode_escape(rest) {
            folded.extend(char.encode_utf8(&mut [0; 4]).as_bytes());
            6
        } else if !first.is_ascii()
            && let Some((spelling, meaning)) = look_alike()
        {
            folded.extend(*meaning);
            spelling.len()
        } else {
            folded.push(*first);
            1
        };
        rest = &rest[length..];
    }
    let decoded = if folded == text { decode(text).into_owned() } else { folded };
    (decoded != text).then_some(decoded)
}

fn unicode_escape(text: &[u8]) -> Option<char> {
    let digits = text.strip_prefix(b"%u").or(text.strip_prefix(b"%U"))?.get(..4)?;
    let mut code = [0; 2];
    hex::decode_to_slice(digits, &mut code).ok()?;
    char::from_u32(u16::from_be_bytes(code).into())
}

/// The part of a segment that names something: servlet containers drop `;parameters`, and a
/// server that decodes twice cuts at an encoded `?` or `#`.
pub fn stem(segment: &[u8]) -> &[u8] {
    segment.split(|byte| matches!(byte, b';' | b'?' | b'#')).next().unwrap_or_default()
}

/// Windows trims trailing dots and spaces, and URL parsers drop tabs and line ends.
fn is_dot_segment(segment: &[u8]) -> bool {
    let stem = stem(segment);
    stem.iter().all(|byte| matches!(byte, b'.' | ..=b' ')) && stem.contains(&b'.')
}

pub fn is_safe(path: &[u8]) -> bool {
    readings(path).enumerate().all(|(depth, reading)| {
        depth < DEEPEST
            && memchr::memchr2(b'\\', 0, &reading).is_none()
            && !reading.split(|byte| *byte == b'/').any(is_dot_segment)
    })
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use proptest::prelude::*;

    /// Paths made of the pieces that traversal attacks are made of.
    pub fn hostile_path() -> impl Strategy<Value = String> {
        "(/(a|b|\\.|%2e|%2E|%252e|%2f|%5c|;|%3b|%20|%09|%3f|%23|&|=|@|%25|2e|%){0,3}){0,4}"
    }

    /// Where a standard URL parser lands after the server has decoded the path `times` times.
    pub fn resolve(path: &str, times: usize) -> String {
        let decode =
            |path: String, _| String::from_utf8_lossy(&decode(path.as_bytes())).into_owned();
        let path = (0..times).fold(path.to_owned(), decode);
        url::Url::parse(&format!("http://up{path}")).unwrap().path().to_owned()
    }

    #[test]
    fn refuses_every_spelling_of_a_climb() {
        let climbs = "/.. /a/../b /. /%2e%2E/ /.%2e /..%2fx /x%2f..%2f /%252e%252e/ /%25%32%65./ /..;/x \
            /..%3bx/ /..%20/ /.%09./ /.../ /a\\b /a%5Cb /%255c /%c0%ae%c0%ae/ /..%c0%afx /%u002e%u002e/ \
            /%uff0e%uff0e/ /%ef%bc%8e%ef%bc%8e/ /‥/ /..%3f /a%00 /%25252525252525252541";
        for path in climbs.split(' ') {
            assert!(!is_safe(path.as_bytes()), "{path}");
        }
    }

    #[test]
    fn accepts_what_only_looks_odd() {
        let odd = "/ // /a..b /..a /.well-known/x /v1...v2 /@s%2fname /a%2520b /100% /%20 /caf%C3%A9 /a;v=1 /%u";
        for path in odd.split(' ') {
            assert!(is_safe(path.as_bytes()), "{path}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_safe_path_stays_below_its_base(path in hostile_path(), times in 0usize..4) {
            if is_safe(path.as_bytes()) {
                let landed = resolve(&format!("/base{path}"), times);
                prop_assert!(below(landed.as_bytes(), b"/base").is_some(), "{}", landed);
            }
        }
    }
}
