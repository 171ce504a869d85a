//! A fast filter that rules out most of a text by reading only samples of it.
//!
//! A gram is four consecutive bytes of a text, with NULs skipped and letter case folded. The sieve
//! stores every gram that can occur in the first characters of an echoed secret, however those
//! characters are escaped. So a stored gram begins at each of the first `stride` bytes of an echo,
//! and reading a gram at every `stride`-th byte of the text must hit one of them. The sieve may
//! report false positives, but it never misses an echo.

use std::ops::Range;

use super::form::{EchoForm, FOLD, MAX_NULS};

const GRAM: usize = 4;

/// The sieve uses at most this many leading characters of each secret or encoding of a secret. More
/// would fill its hash table for little gain.
const MAX_CHARACTERS: usize = 48;

/// The sieve is used only if every secret, and every encoding of one, has at least this many
/// characters. With fewer, the samples lie so close together that a vectorised search is faster.
const MIN_CHARACTERS: usize = 9;

/// The number of bits in an index into the sieve's hash tables. Each table has 2,048 `u32` entries,
/// which is 8 KiB.
const INDEX_BITS: u32 = 11;

pub struct Sieve {
    /// The set of grams (four-byte sequences) that occur near the start of a secret, stored as one
    /// bit for each hash value. A hash collision can make another gram appear to be in the set.
    table: Box<[u32; 1 << INDEX_BITS]>,
    /// The same four-byte sequences as in `table`, stored under a second hash function. This table
    /// is read only after a hit in `table`, and rules out most hash collisions.
    second_table: Box<[u32; 1 << INDEX_BITS]>,
    /// The distance between two samples, in bytes.
    stride: usize,
}

/// Returns where `table` stores `gram`, which is four bytes of text: the index of a `u32`, and a
/// bit within it.
fn slot(gram: u32) -> (usize, u32) {
    let folded = gram | u32::from_ne_bytes([FOLD; GRAM]);
    ((folded.wrapping_mul(0x9e37_79b1) >> (u32::BITS - INDEX_BITS)) as usize, folded % u32::BITS)
}

/// Returns where `second_table` stores `gram`, which is four bytes of text: the index of a `u32`,
/// and a bit within it.
fn second_slot(gram: u32) -> (usize, u32) {
    let hash = (gram | u32::from_ne_bytes([FOLD; GRAM])).wrapping_mul(0x85eb_ca6b) >> 16;
    ((hash / u32::BITS) as usize, hash % u32::BITS)
}

fn has_nul(gram: u32) -> bool {
    gram.wrapping_sub(0x0101_0101) & !gram & 0x8080_8080 != 0
}

/// Drops the first byte of `gram`, and appends `byte`.
fn shift(gram: u32, byte: u8) -> u32 {
    gram >> 8 | u32::from(byte) << 24
}

/// Returns the next four non-NUL bytes from the offset `at`, packed into a `u32`. Returns `None` if
/// the text ends first, or has more NULs in a row than an echoed secret can have.
fn gram_at(text: &[u8], mut at: usize) -> Option<u32> {
    let mut gram = 0;
    for _ in 0..GRAM {
        at += text.get(at..)?.iter().take(MAX_NULS + 1).position(|byte| *byte != 0)?;
        gram = shift(gram, text[at]);
        at += 1;
    }
    Some(gram)
}

impl Sieve {
    /// Builds a sieve for `forms`. Returns `None` if a form is too short for sampling, or itself
    /// contains a NUL.
    pub fn new<'a>(forms: impl Iterator<Item = &'a EchoForm> + Clone) -> Option<Self> {
        let character_count =
            forms.clone().map(EchoForm::character_count).min()?.min(MAX_CHARACTERS);
        if character_count < MIN_CHARACTERS
            || forms.clone().flat_map(EchoForm::bytes).any(|b| b == 0)
        {
            return None;
        }
        let mut sieve = Self {
            table: Box::new([0; _]),
            second_table: Box::new([0; _]),
            stride: character_count - GRAM + 1,
        };
        forms.for_each(|form| sieve.insert_form(form, character_count));
        Some(sieve)
    }

    /// Stores every four-byte sequence that can occur in the first `characters` characters of
    /// `form`, however each character is escaped.
    fn insert_form(&mut self, form: &EchoForm, characters: usize) {
        // `endings` holds the last three bytes of each way to write the characters so far. Its
        // first entry is all NULs. A four-byte `gram` that still contains a NUL is incomplete, and
        // is not stored.
        let mut endings = vec![0];
        for spellings in form.spellings_by_character().take(characters) {
            let mut next = Vec::new();
            for spelling in spellings {
                for mut gram in endings.iter().copied() {
                    for byte in spelling {
                        gram = shift(gram, *byte);
                        if !has_nul(gram) {
                            let (word, bit) = slot(gram);
                            self.table[word] |= 1 << bit;
                            let (word, bit) = second_slot(gram);
                            self.second_table[word] |= 1 << bit;
                        }
                    }
                    next.push(gram & !0xff);
                }
            }
            next.sort_unstable();
            next.dedup();
            endings = next;
        }
    }

    fn contains(&self, gram: u32) -> bool {
        let (word, bit) = slot(gram);
        self.table[word] >> bit & 1 == 1 && {
            let (word, bit) = second_slot(gram);
            self.second_table[word] >> bit & 1 == 1
        }
    }

    fn contains_at(&self, text: &[u8], at: usize) -> bool {
        gram_at(text, at).is_some_and(|gram| self.contains(gram))
    }

    /// Samples `text` at every `stride`-th byte from `at`, and returns the offset of the first
    /// sample for which `is_hit` is true.
    fn next_sample(
        &self,
        text: &[u8],
        mut at: usize,
        is_hit: impl Fn(u32) -> bool,
    ) -> Option<usize> {
        // `self.stride` is never above `MAX_CHARACTERS`, so `min` changes nothing. It tells the
        // compiler the bound, which removes the bounds checks inside each `block`.
        let stride = self.stride.min(MAX_CHARACTERS);
        let gram =
            |bytes: &[u8], at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
        while let Some(block) = text.get(at..)?.first_chunk::<{ 4 * MAX_CHARACTERS }>() {
            let mut samples = (0..4).map(|number| number * stride);
            if let Some(hit) = samples.find(|at| gram(block, *at).is_some_and(&is_hit)) {
                return Some(at + hit);
            }
            at += 4 * stride;
        }
        while !is_hit(gram(text, at)?) {
            at += stride;
        }
        Some(at)
    }

    /// Returns the first range of `text`, at or after `from`, in which a match may start.
    ///
    /// `has_nuls` may be false only if the text contains no NUL. Passing false saves a test on each
    /// sample.
    pub fn next_candidate(&self, text: &[u8], from: usize, has_nuls: bool) -> Option<Range<usize>> {
        let mut sample = from + self.stride - 1;
        loop {
            let at = match has_nuls {
                true => {
                    self.next_sample(text, sample, |gram| has_nul(gram) || self.contains(gram))?
                }
                false => self.next_sample(text, sample, |gram| self.contains(gram))?,
            };
            let known = |at: &usize| self.contains_at(text, *at);
            let end = at + (at..at + self.stride).take_while(known).count();
            // A match that contains this sample must start in `earliest..=latest`.
            let earliest = at + 1 - self.stride;
            if let Some(latest) = end.checked_sub(self.stride).filter(|latest| *latest >= earliest)
                && (latest..at).rev().all(|at| known(&at))
            {
                return Some(earliest..at + 1);
            }
            sample = at + self.stride;
        }
    }
}
