//! What is put into an HTTP/1 head after Pingora has written it.
//!
//! Each insertion into Pingora's head parses the name again and fills two maps. So Keyward's own
//! fields are appended to the written head, and the letter case of the other names is put back.

use std::ops::Range;

use http::HeaderValue;

use super::headers::CasedName;

/// Appends a field to `lines`.
#[inline]
pub fn push_field(lines: &mut Vec<u8>, name: &CasedName, value: &HeaderValue) {
    lines.extend_from_slice(name.spelling());
    lines.extend_from_slice(b": ");
    lines.extend_from_slice(value.as_bytes());
    lines.extend_from_slice(b"\r\n");
}

/// Lets `push` append lines to `head`, before the blank line that ends it.
pub fn extend_head(head: &mut Vec<u8>, push: impl FnOnce(&mut Vec<u8>)) {
    head.truncate(head.len().saturating_sub(2));
    push(head);
    head.extend_from_slice(b"\r\n");
}

#[derive(Default)]
pub struct HeadPatch {
    pub case: LetterCase,
    /// Keyward's own fields, as HTTP/1 writes them.
    pub own_lines: Vec<u8>,
}

impl HeadPatch {
    /// `head` is a request's head as HTTP/1 has it.
    pub fn apply(mut self, head: &mut Vec<u8>) {
        self.case.restore(head);
        extend_head(head, |head| head.extend_from_slice(&self.own_lines));
    }
}

/// How field names are spelt, which some HTTP/1 servers compare exactly. There is one spelling for
/// each line, in the order in which the lines were added.
#[derive(Default)]
pub struct LetterCase {
    text: Vec<u8>,
    /// Where each spelling stands in `text`.
    spellings: Vec<Range<usize>>,
}

impl LetterCase {
    pub fn push(&mut self, spelling: &[u8]) {
        if self.text.is_empty() {
            // Room for the names that most clients send.
            (self.text, self.spellings) = (Vec::with_capacity(256), Vec::with_capacity(16));
        }
        let start = self.text.len();
        self.text.extend_from_slice(spelling);
        self.spellings.push(start..self.text.len());
    }

    /// Drops every spelling of `name`.
    pub fn forget(&mut self, name: &[u8]) {
        self.spellings.retain(|place| !self.text[place.clone()].eq_ignore_ascii_case(name));
    }

    pub fn spelling_of(&self, name: &[u8]) -> Option<&[u8]> {
        let mut all = self.spellings.iter().map(|place| &self.text[place.clone()]);
        all.find(|spelling| spelling.eq_ignore_ascii_case(name))
    }

    /// Respells the names in `head`, using each spelling once. Only letter case can change.
    fn restore(&mut self, head: &mut [u8]) {
        // Nearly always the first one fits, and the last is the cheapest to remove.
        self.spellings.reverse();
        let mut rest = head;
        while !self.spellings.is_empty()
            && let Some(end) = memchr::memchr(b'\n', rest)
        {
            rest = &mut rest[end + 1..];
            let fits = |place: &Range<usize>| {
                rest.get(place.len()) == Some(&b':')
                    && rest[..place.len()].eq_ignore_ascii_case(&self.text[place.clone()])
            };
            if let Some(index) = self.spellings.iter().rposition(fits) {
                let spelling = &self.text[self.spellings.remove(index)];
                rest[..spelling.len()].copy_from_slice(spelling);
            }
        }
    }
}
