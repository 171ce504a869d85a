//! Builds the head of a request to an upstream.
//!
//! The client's headers are stored in a plain `HeaderMap`. The headers that Keyward adds go into
//! that map too if later code may read or edit them. Otherwise they are encoded directly as HTTP/1
//! lines, which is much cheaper.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, Version, header};
use pingora_http::{IntoCaseHeaderName, RequestHeader};

use super::head_patch::{HeadPatch, push_field};
use super::headers::{CasedName, Head, same_name};

/// The maximum number of headers that Keyward itself adds to a request.
const MAX_OWN_HEADERS: usize = 7;

/// The initial capacity, in bytes, of the buffer for Keyward's own header lines. It is enough for
/// all of them if the credential is short.
const OWN_LINES_CAPACITY: usize = 512;

/// The head of an upstream request that is still being built.
pub struct Draft {
    pub method: Method,
    pub version: Version,
    pub target: Vec<u8>,
    headers: HeaderMap,
    patch: HeadPatch,
}

impl Draft {
    pub fn new(method: Method, target: Vec<u8>) -> Self {
        let (headers, patch) = Default::default();
        Self { method, version: Version::HTTP_11, target, headers, patch }
    }

    /// Copies the headers of the client's request `sent` for which `keep` returns true. The `Host`
    /// header is set to `host` instead of being copied.
    pub fn copy_fields(
        &mut self,
        sent: &RequestHeader,
        host: HeaderValue,
        keep: impl Fn(&HeaderName, &HeaderValue) -> bool,
    ) {
        let is_http2 = self.version == Version::HTTP_2;
        self.headers = HeaderMap::with_capacity(
            sent.headers.len() + if is_http2 { MAX_OWN_HEADERS } else { 2 },
        );
        self.headers.insert(header::HOST, host);
        let mut spellings = sent.case_header_iter();
        for (name, value) in &sent.headers {
            let spelling = if is_http2 { None } else { spellings.next() };
            if name != header::HOST && keep(name, value) {
                self.headers.append(name.clone(), value.clone());
                spelling.inspect(|(spelling, _)| self.patch.case.push(spelling.as_slice()));
            }
        }
    }

    /// Makes `add_own` encode headers directly as HTTP/1 lines instead of inserting them into the
    /// map. It has no effect on an HTTP/2 request.
    ///
    /// Headers that are added this way cannot be read, replaced or removed. After this call,
    /// complete the draft with `finish`. Do not use `into_cased`, which would lose those headers.
    pub fn write_own_as_lines(&mut self) {
        if self.version != Version::HTTP_2 {
            self.patch.own_lines = Vec::with_capacity(OWN_LINES_CAPACITY);
        }
    }

    /// Adds one of Keyward's own headers. The draft must not already have a header with this name.
    pub fn add_own(&mut self, name: &CasedName, value: &HeaderValue) {
        // `own_lines` has no capacity unless `write_own_as_lines` was called, so its capacity shows
        // whether the header goes into the map or into the encoded lines.
        match self.patch.own_lines.capacity() {
            0 => self.insert(name.key.clone(), name.spelling(), value.clone()),
            _ => push_field(&mut self.patch.own_lines, name, value),
        }
    }

    /// Returns the finished head, and the patch to apply after the head is encoded as HTTP/1.
    /// Returns `None` if the target is not valid in a request.
    pub fn finish(self) -> Option<(RequestHeader, HeadPatch)> {
        let (mut parts, ()) = http::Request::new(()).into_parts();
        (parts.method, parts.version, parts.headers) = (self.method, self.version, self.headers);
        // An ordinary target is moved into the URI without a copy. Pingora's `set_raw_path` makes a
        // copy, so it is kept for unusual targets, such as one that is not UTF-8.
        if self.target.starts_with(b"/") && self.target.is_ascii() && !self.target.contains(&b'#') {
            parts.uri = Uri::from_maybe_shared(Bytes::from(self.target)).ok()?;
            return Some((parts.into(), self.patch));
        }
        let mut head = RequestHeader::from(parts);
        head.set_raw_path(&self.target).ok()?;
        Some((head, self.patch))
    }

    /// Returns the finished head with the original letter case of its header names stored inside
    /// it, so that no `HeadPatch` has to be applied after encoding. This is slower than `finish`.
    pub fn into_cased(self) -> Option<RequestHeader> {
        let mut head = RequestHeader::build(self.method, &self.target, None).ok()?;
        for (name, value) in &self.headers {
            match self.patch.case.spelling_of(name.as_ref()) {
                Some(spelling) => head.add(Bytes::copy_from_slice(spelling), value.clone()),
                None => head.add(name, value.clone()),
            }
        }
        Some(head)
    }

    fn insert(&mut self, key: HeaderName, spelling: &[u8], value: HeaderValue) {
        if self.headers.insert(key, value).is_some() {
            self.patch.case.forget(spelling);
        }
        if self.version != Version::HTTP_2 {
            self.patch.case.push(spelling);
        }
    }
}

impl Head for Draft {
    fn map(&self) -> &HeaderMap {
        &self.headers
    }

    fn set(&mut self, name: impl IntoCaseHeaderName, value: HeaderValue) {
        let spelling = name.into_case_header_name();
        if let Ok(key) = HeaderName::from_bytes(spelling.as_slice()) {
            self.insert(key, spelling.as_slice(), value);
        }
    }

    fn replace(&mut self, name: &CasedName, value: &HeaderValue) {
        let key = name.key.as_str();
        self.unset_where(|other| same_name(other, key));
        self.add_own(name, value);
    }

    fn add(&mut self, name: impl IntoCaseHeaderName, value: HeaderValue) {
        let spelling = name.into_case_header_name();
        if let Ok(key) = HeaderName::from_bytes(spelling.as_slice()) {
            self.headers.append(key, value);
            self.patch.case.push(spelling.as_slice());
        }
    }

    fn unset(&mut self, name: &HeaderName) {
        if self.headers.remove(name).is_some() {
            self.patch.case.forget(name.as_ref());
        }
    }
}

#[cfg(test)]
mod tests {
    use pingora_core::protocols::http::v1::client::http_req_header_to_wire;
    use proptest::prelude::*;

    use super::*;

    /// Returns the lines of `head` sorted by header name. Lines with the same name keep their
    /// order.
    fn lines(head: &[u8]) -> Vec<String> {
        let mut lines: Vec<_> = str::from_utf8(head).unwrap().lines().map(String::from).collect();
        lines.sort_by_key(|line| line.split(':').next().unwrap().to_lowercase());
        lines
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_draft_encodes_like_a_pingora_request_header(
            fields in prop::collection::vec("[aA][bB]?|[dD]ate", 0..6),
            edits in prop::collection::vec((0..3, "[aA][bB]?|[dD]ate|[xX]"), 0..4),
        ) {
            let mut oracle = RequestHeader::build("GET", b"/", None).unwrap();
            oracle.set_text("Host", "h");
            for (number, name) in fields.into_iter().enumerate() {
                oracle.add(name, number.into());
            }
            let mut draft = Draft::new(Method::GET, b"/".into());
            draft.copy_fields(&oracle, HeaderValue::from_static("h"), |_, _| true);
            fn edit(head: &mut impl Head, (kind, name): (i32, String)) {
                match kind {
                    0 => head.set(name, 7.into()),
                    1 => head.add(name, 8.into()),
                    _ => head.unset(&name.parse().unwrap()),
                }
            }
            for change in edits {
                edit(&mut oracle, change.clone());
                edit(&mut draft, change);
            }
            let added = CasedName::from_static("ab", "AB");
            oracle.replace(&added, &9.into());
            draft.write_own_as_lines();
            draft.replace(&added, &9.into());
            let (head, patch) = draft.finish().unwrap();
            let mut written = http_req_header_to_wire(&head).unwrap().to_vec();
            patch.apply(&mut written);
            prop_assert_eq!(lines(&written), lines(&http_req_header_to_wire(&oracle).unwrap()));
        }
    }
}
