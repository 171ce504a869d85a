//! Buffers a value in a streaming body until the value is complete, because it may be a link that
//! must be rewritten.

/// The maximum length of a buffered value, in bytes. It is longer than any URL that servers accept.
const MAX_LENGTH: usize = 16 << 10;

#[derive(Default)]
pub struct LinkBuffer {
    text: Vec<u8>,
    /// The bytes with which a value may start if it is to be buffered. It is `None` while no value
    /// is open.
    first_bytes: Option<&'static [u8]>,
}

impl LinkBuffer {
    /// Starts a new value, which is buffered only if its first byte is in `first_bytes`. If
    /// `first_bytes` is empty, any value is buffered.
    pub fn open(&mut self, first_bytes: &'static [u8]) {
        self.first_bytes = Some(first_bytes);
    }

    pub fn is_open(&self) -> bool {
        self.first_bytes.is_some()
    }

    pub fn is_full(&self) -> bool {
        self.text.len() >= MAX_LENGTH
    }

    /// Buffers `byte` if the open value may still be a link. Otherwise closes the value, and writes
    /// any buffered bytes followed by `byte` to `out`.
    pub fn push(&mut self, byte: u8, out: &mut Vec<u8>) {
        let may_be_link = |first_bytes: &[u8]| {
            !self.text.is_empty() || first_bytes.is_empty() || first_bytes.contains(&byte)
        };
        if self.first_bytes.is_some_and(may_be_link) && !self.is_full() {
            return self.text.push(byte);
        }
        if self.is_open() {
            out.extend(self.close());
        }
        out.push(byte);
    }

    /// Ends the value, and returns the buffered bytes unchanged.
    pub fn close(&mut self) -> std::vec::Drain<'_, u8> {
        self.first_bytes = None;
        self.text.drain(..)
    }

    /// Ends the value and writes it to `out`. The value is replaced by the result of `map`, or is
    /// written unchanged if `map` returns `None`.
    ///
    /// `map` receives the value without surrounding whitespace, and with each escape sequence in
    /// `slashes` decoded to `/`.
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

/// Decodes the escape sequences in `slashes` to `/`, and leaves all other escape sequences
/// unchanged.
fn unescape(mut text: &[u8], slashes: &[&[u8]]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    while let Some(at) = memchr::memchr2(b'\\', b'&', text) {
        plain.extend(&text[..at]);
        text = &text[at..];
        let is_next = |escape: &&&[u8]| {
            text.get(..escape.len()).is_some_and(|next| next.eq_ignore_ascii_case(escape))
        };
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
