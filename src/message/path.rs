//! Computes the readings of a path: every way in which an upstream may interpret it.
//!
//! Keyward forwards the path exactly as the client sent it. It cannot know which normalisation
//! steps the servers behind it apply, how often, or in which order. The readings are therefore the
//! results of every possible sequence of those steps. A path with too many readings is refused,
//! which keeps the cost linear in the length of the path.

use std::borrow::Cow;

use foldhash::{HashSet, HashSetExt};
use icu_normalizer::ComposingNormalizerBorrowed;
use smallvec::SmallVec;

use super::target::decode;

/// The maximum number of layers of percent-encoding in a path. No real chain of servers decodes a
/// path this often.
const MAX_DECODINGS: u8 = 7;

/// The total size of a path's readings is limited to this multiple of the path's length, plus
/// `SPARE_BYTES`.
const MAX_GROWTH: usize = 16;
const SPARE_BYTES: usize = 16 << 10;
const MAX_READINGS: usize = 256;

/// Byte sequences that some decoders convert to `.`, `/` or `\`, each with its result. Some are
/// overlong UTF-8 encodings. The others are Unicode characters that Windows replaces with a similar
/// ASCII character.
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

/// Punctuation that is common in titles and file names, and that Keyward leaves out of Unicode
/// (NFKC) normalisation. NFKC would convert it to `...`, `?`, `#` or `;`. Ignoring that conversion
/// is safe, because no server parses a path again after normalising it.
const NFKC_EXEMPT: [char; 4] = ['…', '？', '＃', '；'];

/// The reason why a path is refused.
#[derive(Debug, PartialEq)]
pub enum UnsafePath {
    /// The path may escape from its base path, as `/../x` does. The value is the offending reading,
    /// which contains a dot segment or a NUL. If the path contains an unencoded backslash, the
    /// value is the path itself.
    Traversal(Vec<u8>),
    TooManyReadings,
}

/// The readings of one path. Most paths have a single reading, which is stored inline.
pub type Paths = SmallVec<[Vec<u8>; 1]>;

/// One step that a server may apply to a path. It returns `None` if the path does not change.
type Normalization = fn(&[u8]) -> Option<Vec<u8>>;

/// The steps that a server may apply to a path. `percent_decode` must come first, because
/// `readings` counts each use of the step at index 0 as one decoding.
const STEPS: [Normalization; 8] = [
    percent_decode,
    fold_look_alikes,
    normalize,
    backslashes_to_slashes,
    drop_parameters,
    drop_query,
    trim,
    merge_slashes,
];

/// Returns the distinct readings of `path`. The first reading is `path` itself.
///
/// `at_root` means that `path` is at the very start of the path that the upstream receives, where a
/// leading `//` may be interpreted as the start of a host name.
pub fn readings(path: &[u8], at_root: bool) -> Result<Paths, UnsafePath> {
    let mut all = Paths::from_buf([path.to_vec()]);
    if is_plain(path) {
        return Ok(all);
    }
    // A valid URL never contains a backslash, and parsers disagree on whether it ends the host.
    if path.contains(&b'\\') {
        return Err(UnsafePath::Traversal(path.into()));
    }
    // This is a breadth-first search with `all` as its queue. `decodings[i]` is the number of times
    // that the path was percent-decoded to produce `all[i]`.
    let mut decodings = vec![0];
    let mut seen = HashSet::new();
    seen.insert(path.to_vec());
    let mut bytes_left = MAX_GROWTH * path.len() + SPARE_BYTES;
    let mut next = 0;
    while next < all.len() {
        if may_escape(&all[next]) {
            return Err(UnsafePath::Traversal(all.swap_remove(next)));
        }
        let steps = STEPS.into_iter().chain(at_root.then_some(drop_authority as Normalization));
        for (index, step) in steps.enumerate() {
            let Some(reading) = step(&all[next]).filter(|new| !seen.contains(new)) else {
                continue;
            };
            let depth = decodings[next] + u8::from(index == 0);
            if depth > MAX_DECODINGS || all.len() == MAX_READINGS || reading.len() > bytes_left {
                return Err(UnsafePath::TooManyReadings);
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

/// Returns the readings of a path in a request that is signed for S3.
///
/// An object store decodes the path once and uses the result literally. The signature prevents any
/// intermediate server from changing the path. However, some object stores merge repeated slashes.
/// Some also read `+` as a space in the path of the object that a copy request reads
/// (`is_copy_source`).
pub fn object_readings(path: &[u8], is_copy_source: bool) -> Result<Paths, UnsafePath> {
    let key = decode(path);
    let is_dots = |segment: &[u8]| matches!(segment, b"." | b"..");
    if key.contains(&0) || key.split(|byte| b"/\\".contains(byte)).any(is_dots) {
        return Err(UnsafePath::Traversal(key.into()));
    }
    let steps: [Normalization; 3] =
        [|path| replace(path, b"%2f", b"/"), merge_slashes, |path| replace(path, b"+", b"%20")];
    let mut all = Paths::from_buf([path.to_vec()]);
    for step in &steps[..if is_copy_source { 3 } else { 2 }] {
        all.extend(all.iter().filter_map(|path| step(path)).collect::<Vec<_>>());
    }
    Ok(all)
}

/// Replaces every occurrence of `old` with `new`, ignoring letter case. Returns `None` if the path
/// does not change.
fn replace(path: &[u8], old: &[u8], new: &[u8]) -> Option<Vec<u8>> {
    let (mut replaced, mut rest) = (Vec::with_capacity(path.len()), path);
    while !rest.is_empty() {
        let is_old = rest.get(..old.len()).is_some_and(|start| start.eq_ignore_ascii_case(old));
        replaced.extend(if is_old { new } else { &rest[..1] });
        rest = &rest[if is_old { old.len() } else { 1 }..];
    }
    if_changed(path, replaced)
}

/// Whether `path` can be appended to a base path without any of its readings escaping from that
/// base.
pub fn is_safe(path: &[u8]) -> bool {
    is_plain(path) || readings(path, false).is_ok()
}

/// A fast check that no normalisation step would change `path`. Most paths pass it.
fn is_plain(path: &[u8]) -> bool {
    let is_special = |byte: &u8| !byte.is_ascii_graphic() || b"%;?#\\".contains(byte);
    !path.iter().any(is_special)
        && !path.ends_with(b".")
        && !path.array_windows().any(|pair| matches!(pair, b"//" | b"./"))
}

/// Whether `path` contains a dot segment or a NUL.
fn may_escape(path: &[u8]) -> bool {
    // Windows trims trailing dots and spaces, so `...` and `.. ` count as dot segments too.
    let is_dots = |segment: &[u8]| {
        segment.iter().all(|byte| matches!(byte, b'.' | ..=b' ')) && segment.contains(&b'.')
    };
    path.contains(&0) || path.split(|byte| *byte == b'/').any(is_dots)
}

fn if_changed(path: &[u8], new: Vec<u8>) -> Option<Vec<u8>> {
    (new != path).then_some(new)
}

fn map_segments(path: &[u8], change: impl Fn(&[u8]) -> &[u8]) -> Vec<u8> {
    path.split(|byte| *byte == b'/').map(change).collect::<Vec<_>>().join(&b'/')
}

fn percent_decode(path: &[u8]) -> Option<Vec<u8>> {
    match decode(path) {
        Cow::Owned(decoded) => Some(decoded),
        Cow::Borrowed(_) => None,
    }
}

/// Decodes the byte sequences in `LOOK_ALIKES`, and the `%uXXXX` escapes that Microsoft's IIS web
/// server accepts.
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
    if_changed(path, folded)
}

fn unicode_escape(text: &[u8]) -> Option<char> {
    let digits = text.strip_prefix(b"%u").or(text.strip_prefix(b"%U"))?.get(..4)?;
    let mut code = [0; 2];
    hex::decode_to_slice(digits, &mut code).ok()?;
    char::from_u32(u16::from_be_bytes(code).into())
}

/// Applies Unicode NFKC normalisation, which converts `／` to `/` and `ａ` to `a`, for example.
fn normalize(path: &[u8]) -> Option<Vec<u8>> {
    if path.is_ascii() {
        return None;
    }
    let mut normal = Vec::with_capacity(path.len());
    for chunk in path.utf8_chunks() {
        for piece in chunk.valid().split_inclusive(NFKC_EXEMPT) {
            let text = piece.trim_end_matches(NFKC_EXEMPT);
            normal.extend(ComposingNormalizerBorrowed::new_nfkc().normalize(text).bytes());
            normal.extend(piece[text.len()..].bytes());
        }
        normal.extend(chunk.invalid());
    }
    if_changed(path, normal)
}

/// Replaces backslashes with slashes, as Windows and URL parsers do.
fn backslashes_to_slashes(path: &[u8]) -> Option<Vec<u8>> {
    memchr::memchr(b'\\', path)?;
    Some(path.iter().map(|byte| if *byte == b'\\' { b'/' } else { *byte }).collect())
}

/// Removes the `;parameters` from each segment, as Java servlet containers such as Tomcat do.
fn drop_parameters(path: &[u8]) -> Option<Vec<u8>> {
    memchr::memchr(b';', path)?;
    Some(map_segments(path, |text| &text[..memchr::memchr(b';', text).unwrap_or(text.len())]))
}

/// Truncates the path at the first `?` or `#`. A server does this if it decodes the path and then
/// parses the result again.
fn drop_query(path: &[u8]) -> Option<Vec<u8>> {
    memchr::memchr2(b'?', b'#', path).map(|end| path[..end].to_vec())
}

/// Removes the characters that some servers ignore. URL parsers remove tabs and line breaks, some
/// routers trim the spaces around a segment, and Windows trims a segment's trailing dots.
fn trim(path: &[u8]) -> Option<Vec<u8>> {
    let mut joined = path.to_vec();
    joined.retain(|byte| !matches!(byte, b'\t' | b'\r' | b'\n'));
    let trimmed = map_segments(&joined, |segment| {
        let start = segment.iter().position(|byte| *byte > b' ').unwrap_or(0);
        let last = segment.iter().rposition(|byte| *byte > b' ' && *byte != b'.');
        last.map_or(&[], |last| &segment[start..=last])
    });
    if_changed(path, trimmed)
}

fn merge_slashes(path: &[u8]) -> Option<Vec<u8>> {
    let mut merged = path.to_vec();
    merged.dedup_by(|next, last| *next == b'/' && *last == b'/');
    if_changed(path, merged)
}

/// Removes a leading `//host`. A server that resolves the target as a URL interprets `//x/admin` as
/// the path `/admin` on the host `x`.
fn drop_authority(path: &[u8]) -> Option<Vec<u8>> {
    let rest = path.strip_prefix(b"//")?;
    Some(rest[memchr::memchr(b'/', rest).unwrap_or(rest.len())..].to_vec())
}

/// Case-folds a decoded segment, so that it compares as it would on a case-insensitive server. It
/// also applies NFKC, and replaces `+` with a space as a form decoder does.
pub fn fold(segment: Cow<'_, [u8]>) -> Cow<'_, [u8]> {
    if !segment.iter().any(|byte| matches!(byte, b'A'..=b'Z' | b'+' | 0x80..)) {
        return segment;
    }
    let normal = normalize(&segment);
    // Converting to upper case first maps the dotless `ı` to `i`. The lower case of `İ` is `i`
    // followed by a combining dot (U+0307), so that dot is removed.
    let upper = String::from_utf8_lossy(normal.as_deref().unwrap_or(&segment)).to_uppercase();
    upper.to_lowercase().replace('+', " ").replace('\u{307}', "").into_bytes().into()
}

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::message::target::below;

    /// Generates paths from the fragments that path traversal attacks use.
    pub fn hostile_path() -> impl Strategy<Value = String> {
        "(/(a|b|\\.|%2e|%2E|%252e|%2f|%5c|;|%3b|%20|%09|%3f|%23|&|=|@|%25|2e|%){0,3}){0,4}"
    }

    /// Percent-decodes `path` the given number of times, and returns the path that a standard URL
    /// parser resolves the result to.
    pub fn resolve(path: &str, times: usize) -> String {
        let decode =
            |path: String, _| String::from_utf8_lossy(&decode(path.as_bytes())).into_owned();
        let path = (0..times).fold(path.to_owned(), decode);
        url::Url::parse(&format!("http://up{path}")).unwrap().path().to_owned()
    }

    #[test]
    fn refuses_every_encoding_of_a_traversal() {
        let traversals = "/.. /a/../b /. /%2e%2E/ /.%2e /..%2fx /x%2f..%2f /%252e%252e/ /%25%32%65./ /..;/x \
            /..%3bx/ /..%20/ /.%09./ /.../ /a\\b /a%5C..%5Cb /%255c.. /%c0%ae%c0%ae/ /..%c0%afx /%u002e%u002e/ \
            /%uff0e%uff0e/ /%ef%bc%8e%ef%bc%8e/ /‥/ /..%3f /a%00 /%25252525252525252541 /％2e％2e/ \
            /%2%09e%2%09e/ /%ff/%ef%bc%8e%ef%bc%8e";
        for path in traversals.split(' ') {
            assert!(!is_safe(path.as_bytes()), "{path}");
        }
    }

    #[test]
    fn accepts_unusual_but_harmless_paths() {
        let unusual = "/ // /NORTH%5Clee /a..b /..a /.well-known/x /v1...v2 /@s%2fname /a%2520b /100% /%20 /caf%C3%A9 /a;v=1 /%u /… \
            /p/https%3A%2F%2Fa.test%2Fb%3Fc%3D%2520%23d;v=1//Acme%20Inc./（１）";
        for path in unusual.split(' ') {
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
        let pathological = "/a%252525253Bb//c;d%2520/%2F%25252Fe.%25253F".repeat(180);
        assert_eq!(readings(pathological.as_bytes(), true), Err(UnsafePath::TooManyReadings));
        assert!(is_safe("/a%2Fb;c//d".repeat(700).as_bytes()));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_safe_path_stays_below_its_base(path in hostile_path(), times in 0usize..4) {
            if is_safe(path.as_bytes()) {
                let resolved = resolve(&format!("/base{path}"), times);
                prop_assert!(below(resolved.as_bytes(), b"/base").is_some(), "{}", resolved);
            }
        }

        #[test]
        fn no_step_changes_a_plain_path(path in "(/[a./+%; \té]{0,3}){0,3}") {
            let path = path.as_bytes();
            if is_plain(path) {
                prop_assert!(!may_escape(path) && STEPS.iter().all(|step| step(path).is_none()));
            }
        }
    }
}
