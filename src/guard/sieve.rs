//! Rules out most of a text by reading only samples of it.
//!
//! A gram is four consecutive bytes of a text, with NULs skipped and letter case folded. The sieve
//! knows every gram that can stand in the first characters of a match, in any spelling. A match
//! therefore starts with `stride` known grams in a row, and a sample at every `stride`-th byte must
//! meet one of them. The sieve may pass innocent text, but it never drops a match.

use std::ops::Range;

use super::form::{EchoForm, FOLD, MAX_NULS};

const GRAM: usize = 4;

/// Only this many characters of a form are used. More would fill the table for little gain.
const MOST_CHARACTERS: usize = 48;

/// With fewer characters, the samples lie so close that a vectorised search is faster.
const FEWEST_CHARACTERS: usize = 9;

/// A table has 2,048 words, which is 8 KiB.
const INDEX_BITS: u32 = 11;

pub struct Sieve {
    /// A set of grams, one bit for each. Unknown grams can collide with known ones.
    table: Box<[u32; 1 << INDEX_BITS]>,
    /// The same set under another hash. It is read only after a hit, and rules out most collisions.
    second_table: Box<[u32; 1 << INDEX_BITS]>,
    stride: usize,
}

/// The word and the bit of the table that stand for `gram`.
fn place(gram: u32) -> (usize, u32) {
    let folded = gram | u32::from_ne_bytes([FOLD; GRAM]);
    ((folded.wrapping_mul(0x9e37_79b1) >> (u32::BITS - INDEX_BITS)) as usize, folded % u32::BITS)
}

/// The same for the second table.
fn second_place(gram: u32) -> (usize, u32) {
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

/// The gram that starts at `at`. `None` where no match could hold one.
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
    /// `None` if a form is too short for sampling, or holds a NUL of its own.
    pub fn new<'a>(forms: impl Iterator<Item = &'a EchoForm> + Clone) -> Option<Self> {
        let characters = forms.clone().map(EchoForm::characters).min()?.min(MOST_CHARACTERS);
        if characters < FEWEST_CHARACTERS || forms.clone().flat_map(EchoForm::bytes).any(|b| b == 0)
        {
            return None;
        }
        let mut sieve = Self {
            table: Box::new([0; _]),
            second_table: Box::new([0; _]),
            stride: characters - GRAM + 1,
        };
        forms.for_each(|form| sieve.learn(form, characters));
        Some(sieve)
    }

    /// Adds the grams of every spelling of the first `characters` characters of `form`.
    fn learn(&mut self, form: &EchoForm, characters: usize) {
        // The last three bytes of each spelling so far. NULs stand before the start.
        let mut endings = vec![0];
        for spellings in form.spellings_by_character().take(characters) {
            let mut next = Vec::new();
            for spelling in spellings {
                for mut gram in endings.iter().copied() {
                    for byte in spelling {
                        gram = shift(gram, *byte);
                        if !has_nul(gram) {
                            let (word, bit) = place(gram);
                            self.table[word] |= 1 << bit;
                            let (word, bit) = second_place(gram);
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

    fn knows(&self, gram: u32) -> bool {
        let (word, bit) = place(gram);
        self.table[word] >> bit & 1 == 1 && {
            let (word, bit) = second_place(gram);
            self.second_table[word] >> bit & 1 == 1
        }
    }

    fn knows_at(&self, text: &[u8], at: usize) -> bool {
        gram_at(text, at).is_some_and(|gram| self.knows(gram))
    }

    /// The first sample from `at` on that `is_hit`.
    fn next_sample(
        &self,
        text: &[u8],
        mut at: usize,
        is_hit: impl Fn(u32) -> bool,
    ) -> Option<usize> {
        // The bound changes nothing, but lets the compiler drop the checks inside a block.
        let stride = self.stride.min(MOST_CHARACTERS);
        let gram =
            |bytes: &[u8], at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
        while let Some(block) = text.get(at..)?.first_chunk::<{ 4 * MOST_CHARACTERS }>() {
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

    /// The first range of `text` from `from` on in which a match may start. `has_nuls` may be
    /// false only if the text has none, which spares a test of each sample.
    pub fn next_suspect(&self, text: &[u8], from: usize, has_nuls: bool) -> Option<Range<usize>> {
        let mut sample = from + self.stride - 1;
        loop {
            let at = match has_nuls {
                true => self.next_sample(text, sample, |gram| has_nul(gram) || self.knows(gram))?,
                false => self.next_sample(text, sample, |gram| self.knows(gram))?,
            };
            let known = |at: &usize| self.knows_at(text, *at);
            let end = at + (at..at + self.stride).take_while(known).count();
            // A match that this sample lies in starts in `earliest..=latest`.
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
