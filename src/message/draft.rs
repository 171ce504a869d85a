//! The head of a request to an upstream, while it is being put together.
//!
//! Pingora's `RequestHeader` parses a name again at every insertion, and keeps a second map for
//! letter case. A draft has one plain map. The letter case is noted beside it, and is put back
//! after Pingora has written the head.

use http::{HeaderMap, HeaderName, HeaderValue, Method, Version};
use pingora_http::{IntoCaseHeaderName, RequestHeader};

use super::headers::{Head, Name};
use super::letter_case::LetterCase;

/// The map has room for this many fields beside the client's, so that it need not grow.
const OWN_FIELDS: usize = 8;

pub struct Draft {
    pub method: Method,
    pub version: Version,
    pub target: Vec<u8>,
    headers: HeaderMap,
    case: LetterCase,
}

impl Draft {
    pub fn new(method: Method, target: Vec<u8>) -> Self {
        let (headers, case) = Default::default();
        Self { method, version: Version::HTTP_11, target, headers, case }
    }

    /// Adds the fields of `sent` that are `wanted`, with `host` in the place of its `Host`.
    pub fn copy_fields(
        &mut self,
        sent: &RequestHeader,
        host: HeaderValue,
        wanted: impl Fn(&HeaderName, &HeaderValue) -> bool,
    ) {
        self.headers = HeaderMap::with_capacity(sent.headers.len() + OWN_FIELDS);
        self.headers.insert(http::header::HOST, host);
        self.case.push(b"Host");
        let mut spellings = sent.case_header_iter();
        for (name, value) in &sent.headers {
            let spelling = spellings.next();
            if name != http::header::HOST && wanted(name, value) {
                self.headers.append(name.clone(), value.clone());
                spelling.inspect(|(spelling, _)| self.case.push(spelling.as_slice()));
            }
        }
    }

    /// The head, and the letter case of its names. `None` if the target cannot be sent.
    pub fn finish(self) -> Option<(RequestHeader, LetterCase)> {
        let (mut parts, ()) = http::Request::new(()).into_parts();
        (parts.method, parts.version, parts.headers) = (self.method, self.version, self.headers);
        let mut head = RequestHeader::from(parts);
        head.set_raw_path(&self.target).ok()?;
        Some((head, self.case))
    }

    /// The same as a head that knows its own letter case. This is slower than `finish`.
    pub fn into_cased(self) -> Option<RequestHeader> {
        let mut head = RequestHeader::build(self.method, &self.target, None).ok()?;
        for (name, value) in &self.headers {
            match self.case.spelling_of(name.as_ref()) {
                Some(spelling) => head.add(bytes::Bytes::copy_from_slice(spelling), value.clone()),
                None => head.add(name, value.clone()),
            }
        }
        Some(head)
    }

    fn insert(&mut self, key: HeaderName, spelling: &[u8], value: HeaderValue) {
        if self.headers.insert(key, value).is_some() {
            self.case.forget(spelling);
        }
        self.case.push(spelling);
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

    fn set_named(&mut self, name: &Name, value: HeaderValue) {
        self.insert(name.key.clone(), name.spelling(), value);
    }

    fn add(&mut self, name: impl IntoCaseHeaderName, value: HeaderValue) {
        let spelling = name.into_case_header_name();
        if let Ok(key) = HeaderName::from_bytes(spelling.as_slice()) {
            self.headers.append(key, value);
            self.case.push(spelling.as_slice());
        }
    }

    fn unset(&mut self, name: &HeaderName) {
        if self.headers.remove(name).is_some() {
            self.case.forget(name.as_ref());
        }
    }
}

#[cfg(test)]
mod tests {
    use pingora_core::protocols::http::v1::client::http_req_header_to_wire;
    use proptest::prelude::*;

    use super::*;

    /// The lines of `head`, in an order that keeps those of one name as they were.
    fn lines(head: &[u8]) -> Vec<String> {
        let mut lines: Vec<_> = str::from_utf8(head).unwrap().lines().map(String::from).collect();
        lines.sort_by_key(|line| line.split(':').next().unwrap().to_lowercase());
        lines
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_draft_is_written_as_pingoras_own_head_would_be(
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
            for one in edits {
                edit(&mut oracle, one.clone());
                edit(&mut draft, one);
            }
            let (head, case) = draft.finish().unwrap();
            let mut written = http_req_header_to_wire(&head).unwrap();
            case.restore(&mut written);
            prop_assert_eq!(lines(&written), lines(&http_req_header_to_wire(&oracle).unwrap()));
        }
    }
}
