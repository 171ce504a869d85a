//! Every path that a server may take a path for.
//!
//! Keyward forwards the bytes that it was sent, and cannot know which steps the servers behind it
//! take, how often or in which order. So the readings of a path are whatever any sequence of those
//! steps makes of it. A path with too many is refused, which keeps the cost linear in its length.

use std::borrow::Cow;

use foldhash::{HashSet, HashSetExt};
use icu_normalizer::ComposingNormalizerBorrowed;
use smallvec::SmallVec;

use super::target::decode;

/// More layers of encoding than any chain of servers undoes.
const MAX_DECODINGS: u8 = 7;

/// All the readings of a path together may be this many times its length, plus `SPARE_BYTES`.
const MAX_GROWTH: usize = 16;
const SPARE_BYTES: usize = 16 << 10;
const MAX_READINGS: usize = 256;

/// Bytes that decoders have been known to turn into `.`, `/` or `\`: overlong UTF-8, and Windows's
/// best-fit characters.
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
    ("\u{2215}".as_bytes(), b"/"),
    ("\u{2216}".as_bytes(), b"\\"),
];

/// Everyday punctuation in titles and file names. It is left out of normalisation, where it would
/// become `...`, `?`, `#` or `;`: no server parses a path again after that step.
const PROSE: [char; 4] = ['…', '？', '＃', '；'];

#[derive(Debug, PartialEq)]
pub enum Unsafe {
    /// A reading that holds a dot segment or a NUL, or a path with a bare backslash.
    Climbs(Vec<u8>),
    TooManyReadings,
}

/// Most paths have one reading.
pub type Paths = SmallVec<[Vec<u8>; 1]>;

/// What one server does to a path; `None` if that changes nothing.
type Normalization = fn(&[u8]) -> Option<Vec<u8>>;

const STEPS: [Normalization; 8] = [
    percent_decode,
    fold_look_alikes,
    normalize,
    turn_backslashes,
    drop_parameters,
    drop_query,
    trim,
    merge_slashes,
];

/// The distinct readings of `path`, of which the first is `path` itself. `at_root` says that the
/// upstream's own path starts with it.
pub fn readings(path: &[u8], at_root: bool) -> Result<Paths, Unsafe> {
    let mut all = Paths::from_buf([path.to_vec()]);
    if is_plain(path) {
        return Ok(all);
    }
    // No URL has one, and parsers disagree on where it ends a host.
    if path.contains(&b'\\') {
        return Err(Unsafe::Climbs(path.into()));
    }
    let mut decodings = vec![0];
    let mut seen = HashSet::new();
    seen.insert(path.to_vec());
    let mut bytes_left = MAX_GROWTH * path.len() + SPARE_BYTES;
    let mut next = 0;
    while next < all.len() {
        if climbs(&all[next]) {
            return Err(Unsafe::Climbs(all.swap_remove(next)));
        }
        let steps = STEPS.into_iter().chain(at_root.then_some(drop_authority as Normalization));
        for (index, step) in steps.enumerate() {
            let Some(reading) = step(&all[next]).filter(|new| !seen.contains(new)) else {
                continue;
            };
            let depth = decodings[next] + u8::from(index == 0);
            if depth > MAX_DECODINGS || all.len() == MAX_READINGS || reading.len() > bytes_left {
                return Err(Unsafe::TooManyReadings);
            }
            bytes_left -= reading.len();
            decodings.push(depth);
            seen.insert(reading.clone());
            all.push(reading);
        }
        next += 1;
    }
    Ok(all)
}

/// The readings of a path that is signed for S3. A store decodes it once and takes the rest literally,
/// and the signature keeps any server on the way from changing it. Some stores merge slashes, and
/// take a plus in the source of a copy for a space.
pub fn object_readings(path: &[u8], is_copy_source: bool) -> Result<Paths, Unsafe> {
    let key = decode(path);
    let is_dots = |segment: &[u8]| matches!(segment, b"." | b"..");
    if key.contains(&0) || key.split(|byte| b"/\\".contains(byte)).any(is_dots) {
        return Err(Unsafe::Climbs(key.into()));
    }
    let steps: [Normalization; 3] =
        [|path| replace(path, b"%2f", b"/"), merge_slashes, |path| replace(path, b"+", b"%20")];
    let mut all = Paths::from_buf([path.to_vec()]);
    for step in &steps[..if is_copy_source { 3 } else { 2 }] {
        all.extend(all.iter().filter_map(|path| step(path)).collect::<Vec<_>>());
    }
    Ok(all)
}

/// Replaces `old` in any letter case.
fn replace(path: &[u8], old: &[u8], new: &[u8]) -> Option<Vec<u8>> {
    let (mut replaced, mut rest) = (Vec::with_capacity(path.len()), path);
    while !rest.is_empty() {
        let is_old = rest.get(..old.len()).is_some_and(|start| start.eq_ignore_ascii_case(old));
        replaced.extend(if is_old { new } else { &rest[..1] });
        rest = &rest[if is_old { old.len() } else { 1 }..];
    }
    changed(path, replaced)
}

/// Whether no reading of `path` leaves the base that it is put below.
pub fn is_safe(path: &[u8]) -> bool {
    is_plain(path) || readings(path, false).is_ok()
}

/// Whether no step would change `path`, as is true of most.
fn is_plain(path: &[u8]) -> bool {
    let is_odd = |byte: &u8| !byte.is_ascii_graphic() || b"%;?#\\".contains(byte);
    !path.iter().any(is_odd)
        && !path.ends_with(b".")
        && !path.array_windows().any(|pair| matches!(pair, b"//" | b"./"))
}

fn climbs(path: &[u8]) -> bool {
    // Windows trims trailing dots and spaces, so `...` and `.. ` count too.
    let is_dots = |segment: &[u8]| {
        segment.iter().all(|byte| matches!(byte, b'.' | ..=b' ')) && segment.contains(&b'.')
    };
    path.contains(&0) || path.split(|byte| *byte == b'/').any(is_dots)
}

fn changed(path: &[u8], new: Vec<u8>) -> Option<Vec<u8>> {
    (new != path).then_some(new)
}

fn each_segment(path: &[u8], change: impl Fn(&[u8]) -> &[u8]) -> Vec<u8> {
    path.split(|byte| *byte == b'/').map(change).collect::<Vec<_>>().join(&b'/')
}

fn percent_decode(path: &[u8]) -> Option<Vec<u8>> {
    match decode(path) {
        Cow::Owned(decoded) => Some(decoded),
        Cow::Borrowed(_) => None,
    }
}

/// Undoes `LOOK_ALIKES`, and IIS's `%u` escapes.
fn fold_look_alikes(path: &[u8]) -> Option<Vec<u8>> {
    let mut folded = Vec::with_capacity(path.len());
    let mut rest = path;
    while let Some(first) = rest.first() {
        let look_alike = || LOOK_ALIKES.iter().find(|(spelling, _)| rest.starts_with(spelling));
        let length = if *first == b'%'
            && let Some(char) = unicode_escape(rest)
        {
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
    changed(path, folded)
}

fn unicode_escape(text: &[u8]) -> Option<char> {
    let digits = text.strip_prefix(b"%u").or(text.strip_prefix(b"%U"))?.get(..4)?;
    let mut code = [0; 2];
    hex::decode_to_slice(digits, &mut code).ok()?;
    char::from_u32(u16::from_be_bytes(code).into())
}

/// Unicode's NFKC, which makes `／` a slash and `ａ` an `a`.
fn normalize(path: &[u8]) -> Option<Vec<u8>> {
    if path.is_ascii() {
        return None;
    }
    let mut normal = Vec::with_capacity(path.len());
    for chunk in path.utf8_chunks() {
        for piece in chunk.valid().split_inclusive(PROSE) {
            let text = piece.trim_end_matches(PROSE);
            normal.extend(ComposingNormalizerBorrowed::new_nfkc().normalize(text).bytes());
            normal.extend(piece[text.len()..].bytes());
        }
        normal.extend(chunk.invalid());
    }
    changed(path, normal)
}

/// Windows and URL parsers take a backslash for a slash.
fn turn_backslashes(path: &[u8]) -> Option<Vec<u8>> {
    memchr::memchr(b'\\', path)?;
    Some(path.iter().map(|byte| if *byte == b'\\' { b'/' } else { *byte }).collect())
}

/// Servlet containers drop each segment's `;parameters`.
fn drop_parameters(path: &[u8]) -> Option<Vec<u8>> {
    memchr::memchr(b';', path)?;
    Some(each_segment(path, |text| &text[..memchr::memchr(b';', text).unwrap_or(text.len())]))
}

/// A server that parses a decoded path again ends it at a `?` or `#` that decoding laid bare.
fn drop_query(path: &[u8]) -> Option<Vec<u8>> {
    memchr::memchr2(b'?', b'#', path).map(|end| path[..end].to_vec())
}

/// URL parsers drop tabs and line ends, some routers trim spaces, and Windows trims final dots.
fn trim(path: &[u8]) -> Option<Vec<u8>> {
    let mut joined = path.to_vec();
    joined.retain(|byte| !matches!(byte, b'\t' | b'\r' | b'\n'));
    let trimmed = each_segment(&joined, |segment| {
        let start = segment.iter().position(|byte| *byte > b' ').unwrap_or(0);
        let last = segment.iter().rposition(|byte| *byte > b' ' && *byte != b'.');
        last.map_or(&[], |last| &segment[start..=last])
    });
    changed(path, trimmed)
}

fn merge_slashes(path: &[u8]) -> Option<Vec<u8>> {
    let mut merged = path.to_vec();
    merged.dedup_by(|next, last| *next == b'/' && *last == b'/');
    changed(path, merged)
}

/// A server that resolves its target as a URL takes the start of `//x/admin` for a host.
fn drop_authority(path: &[u8]) -> Option<Vec<u8>> {
    let rest = path.strip_prefix(b"//")?;
    Some(rest[memchr::memchr(b'/', rest).unwrap_or(rest.len())..].to_vec())
}

/// A decoded segment as a server that ignores letter case compares it. A plus counts as a space,
/// which is what a decoder of forms makes of it.
pub fn fold(segment: Cow<'_, [u8]>) -> Cow<'_, [u8]> {
    if !segment.iter().any(|byte| matches!(byte, b'A'..=b'Z' | b'+' | 0x80..)) {
        return segment;
    }
    let normal = normalize(&segment);
    // Through upper case, so that `ı` becomes `i`. The dot above is what `İ` leaves behind.
    let upper = String::from_utf8_lossy(normal.as_deref().unwrap_or(&segment)).to_uppercase();
    upper.to_lowercase().replace('+', " ").replace('\u{307}', "").into_bytes().into()
}

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::message::target::below;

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
            /..%3bx/ /..%20/ /.%09./ /.../ /a\\b /a%5C..%5Cb /%255c.. /%c0%ae%c0%ae/ /..%c0%afx /%u002e%u002e/ \
            /%uff0e%uff0e/ /%ef%bc%8e%ef%bc%8e/ /‥/ /..%3f /a%00 /%25252525252525252541 /％2e％2e/ \
            /%2%09e%2%09e/ /%ff/%ef%bc%8e%ef%bc%8e";
        for path in climbs.split(' ') {
            assert!(!is_safe(path.as_bytes()), "{path}");
        }
    }

    #[test]
    fn accepts_what_only_looks_odd() {
        let odd = "/ // /NORTH%5Clee /a..b /..a /.well-known/x /v1...v2 /@s%2fname /a%2520b /100% /%20 /caf%C3%A9 /a;v=1 /%u /… \
            /p/https%3A%2F%2Fa.test%2Fb%3Fc%3D%2520%23d;v=1//Acme%20Inc./（１）";
        for path in odd.split(' ') {
            assert!(is_safe(path.as_bytes()), "{path}");
        }
    }

    #[test]
    fn steps_combine_in_any_order() {
        for (path, at_root) in [
            ("/;a%2Fb/admin%2Fx", false),
            ("/%2561dmin.%20/x%3Fy", false),
            ("/ａdmin／x", false),
            ("/%2Fhost/admin/x", true),
        ] {
            let all = readings(path.as_bytes(), at_root).unwrap();
            assert!(all.contains(&b"/admin/x".to_vec()), "{path}");
        }
        assert!(!readings(b"//host/admin", false).unwrap().contains(&b"/admin".to_vec()));
    }

    #[test]
    fn the_work_is_bounded_by_the_length() {
        let knotted = "/a%252525253Bb//c;d%2520/%2F%25252Fe.%25253F".repeat(180);
        assert_eq!(readings(knotted.as_bytes(), true), Err(Unsafe::TooManyReadings));
        assert!(is_safe("/a%2Fb;c//d".repeat(700).as_bytes()));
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

        #[test]
        fn no_step_changes_a_plain_path(path in "(/[a./+%; \té]{0,3}){0,3}") {
            let path = path.as_bytes();
            if is_plain(path) {
                prop_assert!(!climbs(path) && STEPS.iter().all(|step| step(path).is_none()));
            }
        }
    }
}
