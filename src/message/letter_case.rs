//! The letter case of a head's field names, which some HTTP/1 servers compare exactly.

use std::ops::Range;

use smallvec::SmallVec;

/// One spelling for each line of a head, in the order in which the lines were added.
#[derive(Default)]
pub struct LetterCase {
    text: SmallVec<[u8; 256]>,
    /// Where each spelling stands in `text`.
    spellings: SmallVec<[Range<u32>; 16]>,
}

impl LetterCase {
    pub fn push(&mut self, spelling: &[u8]) {
        let start = self.text.len() as u32;
        self.text.extend_from_slice(spelling);
        self.spellings.push(start..self.text.len() as u32);
    }

    /// Drops every spelling of `name`.
    pub fn forget(&mut self, name: &[u8]) {
        self.spellings.retain(|place| !at(&self.text, place).eq_ignore_ascii_case(name));
    }

    pub fn spelling_of(&self, name: &[u8]) -> Option<&[u8]> {
        let mut all = self.spellings.iter().map(|place| at(&self.text, place));
        all.find(|spelling| spelling.eq_ignore_ascii_case(name))
    }

    /// Respells the names in `head`, which is a request's head as HTTP/1 has it. Only letter case
    /// can change.
    pub fn restore(&self, head: &mut [u8]) {
        let mut unused = self.spellings.clone();
        // Nearly always the first one fits, and the last is the cheapest to remove.
        unused.reverse();
        let mut rest = head;
        while let Some(end) = memchr::memchr(b'\n', rest).filter(|_| !unused.is_empty()) {
            rest = &mut rest[end + 1..];
            let fits = |place: &Range<u32>| {
                rest.get(place.len()) == Some(&b':')
                    && rest[..place.len()].eq_ignore_ascii_case(at(&self.text, place))
            };
            if let Some(index) = unused.iter().rposition(fits) {
                let spelling = at(&self.text, &unused.remove(index));
                rest[..spelling.len()].copy_from_slice(spelling);
            }
        }
    }
}

fn at<'a>(text: &'a [u8], place: &Range<u32>) -> &'a [u8] {
    &text[place.start as usize..place.end as usize]
}
