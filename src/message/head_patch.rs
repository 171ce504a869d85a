//! Edits an HTTP/1 head after Pingora has encoded it.
//!
//! Inserting a header into Pingora's head is slow, because it parses the name again and updates two
//! maps. Keyward therefore appends its own headers to the encoded bytes, and restores the letter
//! case of the other header names there too.

use std::ops::Range;

use http::HeaderValue;

use super::headers::CasedName;

/// Appends a header to `lines` as one HTTP/1 line.
#[inline]
pub fn push_field(lines: &mut Vec<u8>, name: &CasedName, value: &HeaderValue) {
    lines.extend_from_slice(name.spelling());
    lines.extend_from_slice(b": ");
    lines.extend_from_slice(value.as_bytes());
    lines.extend_from_slice(b"\r\n");
}

/// Calls `push` to append header lines to the encoded `head`, before the blank line that ends it.
pub fn extend_head(head: &mut Vec<u8>, push: impl FnOnce(&mut Vec<u8>)) {
    head.truncate(head.len().saturating_sub(2));
    push(head);
    head.extend_from_slice(b"\r\n");
}

/// The edits to apply to a request head once it has been encoded.
#[derive(Default)]
pub struct HeadPatch {
    pub case: LetterCase,
    /// The headers that Keyward adds, already encoded as HTTP/1 lines.
    pub own_lines: Vec<u8>,
}

impl HeadPatch {
    /// Applies the edits to `head`, which is a request head encoded as HTTP/1.
    pub fn apply(mut self, head: &mut Vec<u8>) {
        self.case.restore(head);
        extend_head(head, |head| head.extend_from_slice(&self.own_lines));
    }
}

/// The original letter case of header names, which matters because some HTTP/1 servers compare
/// names case-sensitively. It stores one spelling for each header line, in the order in which the
/// lines were added.
#[derive(Default)]
pub struct LetterCase {
    /// The header names in their original letter case, concatenated.
    text: Vec<u8>,
    /// The position of each header name in `text`.
    spellings: Vec<Range<usize>>,
}

impl LetterCase {
    pub fn push(&mut self, spelling: &[u8]) {
        if self.text.is_empty() {
            // These capacities are enough for the header names that most clients send.
            (self.text, self.spellings) = (Vec::with_capacity(256), Vec::with_capacity(16));
        }
        let start = self.text.len();
        self.text.extend_from_slice(spelling);
        self.spellings.push(start..self.text.len());
    }

    /// Forgets the stored letter case of every line of the header `name`.
    pub fn forget(&mut self, name: &[u8]) {
        self.spellings.retain(|range| !self.text[range.clone()].eq_ignore_ascii_case(name));
    }

    pub fn spelling_of(&self, name: &[u8]) -> Option<&[u8]> {
        let mut all = self.spellings.iter().map(|range| &self.text[range.clone()]);
        all.find(|spelling| spelling.eq_ignore_ascii_case(name))
    }

    /// Restores the original letter case of each header name in the encoded `head`. Each stored
    /// name is used for one line only. Nothing but letter case can change.
    fn restore(&mut self, head: &mut [u8]) {
        // The next header line nearly always matches the first stored name that is still unused.
        // Reversing the list puts that name at the end, where it is cheapest to remove.
        self.spellings.reverse();
        let mut rest = head;
        while !self.spellings.is_empty()
            && let Some(end) = memchr::memchr(b'\n', rest)
        {
            rest = &mut rest[end + 1..];
            let matches_line = |range: &Range<usize>| {
                rest.get(range.len()) == Some(&b':')
                    && rest[..range.len()].eq_ignore_ascii_case(&self.text[range.clone()])
            };
            if let Some(index) = self.spellings.iter().rposition(matches_line) {
                let spelling = &self.text[self.spellings.remove(index)];
                rest[..spelling.len()].copy_from_slice(spelling);
            }
        }
    }
}
