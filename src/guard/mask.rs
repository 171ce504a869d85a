//! Masks an uncompressed body while it streams. The output is exactly as long as the input.

use std::sync::Arc;

use bytes::Bytes;

use super::scanner;
use super::scanner::{SafeLengths, Scanner};

pub struct Masker {
    scanner: Arc<Scanner>,
    /// The unmasked end of the text so far, which may be the start of a match.
    tail: Vec<u8>,
    /// The number of bytes at the start of `tail` that have already been sent to the client.
    sent: usize,
    /// The number of bytes at the start of `tail` that must still be masked, because they belong to
    /// a secret which began in earlier text.
    still_to_mask: usize,
    pub has_masked: bool,
}

impl Masker {
    pub fn new(scanner: Arc<Scanner>) -> Self {
        Self { scanner, tail: Vec::new(), sent: 0, still_to_mask: 0, has_masked: false }
    }

    /// A fast path for `push`, which avoids copying a chunk that needs no masking.
    ///
    /// Returns the bytes that were held back from earlier chunks, and the number of bytes of
    /// `chunk` that can be sent after them. Returns `None`, and changes no state, if something may
    /// need masking. The caller must then use `push`.
    pub fn pass_if_clean(&mut self, chunk: &[u8], last: bool) -> Option<(Vec<u8>, usize)> {
        if !self.tail.is_empty() {
            let seam = [&self.tail, chunk.get(..self.scanner.max_match_length())?].concat();
            if self.still_to_mask > 0 || !self.scanner.find(&seam).is_empty() {
                return None;
            }
        }
        if !self.scanner.find(chunk).is_empty() {
            return None;
        }
        let SafeLengths { send, discard } = self.safe_lengths(chunk, last);
        let mut held_back = std::mem::replace(&mut self.tail, chunk[discard..].to_vec());
        held_back.drain(..std::mem::replace(&mut self.sent, send - discard));
        Some((held_back, send))
    }

    fn safe_lengths(&self, text: &[u8], last: bool) -> SafeLengths {
        match last {
            true => SafeLengths { send: text.len(), discard: text.len() },
            false => self.scanner.safe_lengths(text),
        }
    }

    /// Masks the next chunk, and returns the bytes that can be sent to the client now.
    pub fn push(&mut self, chunk: Bytes, last: bool) -> Bytes {
        let text: Bytes =
            if self.tail.is_empty() { chunk } else { [&self.tail[..], &chunk].concat().into() };
        let mut found = self.scanner.find(&text);
        found.extend((self.still_to_mask > 0).then_some(0..self.still_to_mask));
        let SafeLengths { send, discard } = self.safe_lengths(&text, last);
        let unsent = self.sent..send.max(self.sent);
        self.tail = text[discard..].to_vec();
        self.sent = unsent.end - discard;
        if found.is_empty() {
            return text.slice(unsent);
        }
        let straddling = found.iter().filter(|range| range.start < discard || range.start == 0);
        self.still_to_mask =
            straddling.map(|range| range.end.saturating_sub(discard)).max().unwrap_or(0);
        self.has_masked = true;
        Bytes::from(scanner::masked(&text[..unsent.end], &found)).slice(unsent)
    }
}
