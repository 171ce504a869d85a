//! A value of a body that is held back to its end, because it may be a link.

/// Longer than any URL that servers accept.
const LONGEST: usize = 16 << 10;

#[derive(Default)]
pub struct LinkBuffer {
    text: Vec<u8>,
    /// What the value must start with, to be held at all; `None` while nothing is.
    starts: Option<&'static [u8]>,
}

impl LinkBuffer {
    /// Begins a value. With no `starts`, any is held.
    pub fn open(&mut self, starts: &'static [u8]) {
        self.starts = Some(starts);
    }

    pub fn is_open(&self) -> bool {
        self.starts.is_some()
    }

    pub fn is_full(&self) -> bool {
        self.text.len() >= LONGEST
    }

    /// Holds `byte`, or else sends it on with all before it.
    pub fn push(&mut self, byte: u8, out: &mut Vec<u8>) {
        let fits =
            |starts: &[u8]| !self.text.is_empty() || starts.is_empty() || starts.contains(&byte);
        if self.starts.is_some_and(fits) && !self.is_full() {
            return self.text.push(byte);
        }
        if self.is_open() {
            out.extend(self.close());
        }
        out.push(byte);
    }

    pub fn close(&mut self) -> std::vec::Drain<'_, u8> {
        self.starts = None;
        self.text.drain(..)
    }

    /// Ends the value and sends it on: as `map` makes it, or else byte for byte. `map` sees it
    /// without the space around it, and with a slash for each of `slashes`.
    pub fn release(
        &mut self,
        slashes: &[&[u8]],
        out: &mut Vec<u8>,
        map: impl FnOnce(&[u8]) -> Option<Vec<u8>>,
    ) {
        let value = self.text.trim_ascii();
        match (!value.is_empty()).then(|| map(&unescape(value, slashes))).flatten() {
            Some(link) => {
                let end = self.text.trim_ascii_end().len();
                out.extend([&self.text[..end - value.len()], &link, &self.text[end..]].concat());
                self.close();
            }
            None => out.extend(self.close()),
        }
    }
}

fn unescape(mut text: &[u8], slashes: &[&[u8]]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    while let Some(at) = memchr::memchr2(b'\\', b'&', text) {
        plain.extend(&text[..at]);
        text = &text[at..];
        let is_next =
            |own: &&&[u8]| text.get(..own.len()).is_some_and(|next| next.eq_ignore_ascii_case(own));
        let (length, meaning) = match slashes.iter().find(is_next) {
            Some(slash) => (slash.len(), &b"/"[..]),
            None if text.starts_with(b"\\\\") => (2, &text[..2]),
            None => (1, &text[..1]),
        };
        plain.extend(meaning);
        text = &text[length..];
    }
    plain.extend(text);
    plain
}
