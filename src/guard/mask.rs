//! Masking an uncompressed body while it streams. What comes out is as long as what went in.

use std::sync::Arc;

use bytes::Bytes;

use super::scanner;
use super::scanner::{Scanner, Settled};

pub struct Masker {
    scanner: Arc<Scanner>,
    /// A possible partial match at the end of the text so far, unmasked.
    tail: Vec<u8>,
    /// How much of `tail` has been sent on.
    sent: usize,
    /// How much of `tail` belongs to a match that began before it.
    owed: usize,
    pub has_masked: bool,
}

impl Masker {
    pub fn new(scanner: Arc<Scanner>) -> Self {
        Self { scanner, tail: Vec::new(), sent: 0, owed: 0, has_masked: false }
    }

    /// Like `push`, but copies none of `chunk`. `None`, with nothing changed, if there is or may
    /// be something to mask. Otherwise returns what was held back of earlier chunks, and how much
    /// of `chunk` may follow that.
    pub fn pass_if_clean(&mut self, chunk: &[u8], last: bool) -> Option<(Vec<u8>, usize)> {
        if !self.tail.is_empty() {
            let seam = [&self.tail, chunk.get(..self.scanner.reach())?].concat();
            if self.owed > 0 || !self.scanner.find(&seam).is_empty() {
                return None;
            }
        }
        if !self.scanner.find(chunk).is_empty() {
            return None;
        }
        let Settled { send, forget } = self.settled(chunk, last);
        let mut held = std::mem::replace(&mut self.tail, chunk[forget..].to_vec());
        held.drain(..std::mem::replace(&mut self.sent, send - forget));
        Some((held, send))
    }

    fn settled(&self, text: &[u8], last: bool) -> Settled {
        match last {
            true => Settled { send: text.len(), forget: text.len() },
            false => self.scanner.settled(text),
        }
    }

    /// Takes the next chunk, and returns what may be sent on now.
    pub fn push(&mut self, chunk: Bytes, last: bool) -> Bytes {
        let text: Bytes =
            if self.tail.is_empty() { chunk } else { [&self.tail[..], &chunk].concat().into() };
        let mut found = self.scanner.find(&text);
        found.extend((self.owed > 0).then_some(0..self.owed));
        let Settled { send, forget } = self.settled(&text, last);
        let unsent = self.sent..send.max(self.sent);
        self.tail = text[forget..].to_vec();
        self.sent = unsent.end - forget;
        if found.is_empty() {
            return text.slice(unsent);
        }
        let straddling = found.iter().filter(|range| range.start < forget || range.start == 0);
        self.owed = straddling.map(|range| range.end.saturating_sub(forget)).max().unwrap_or(0);
        self.has_masked = true;
        Bytes::from(scanner::masked(&text[..unsent.end], &found)).slice(unsent)
    }
}
