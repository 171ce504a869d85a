//! Searching text for all the forms of a route's secrets at once.
//!
//! One vectorised pass looks for every form's anchor. The slow, exact comparison runs only around
//! its hits.

use std::ops::Range;

use aho_corasick::Span;
use aho_corasick::packed::{Config, Searcher};

use super::form::{Form, MAX_NULS, Match};
use super::{SHORTEST_BARE, form};

/// With more anchors in one pass, chance hits would cost more than a second pass.
const ANCHORS_A_PASS: usize = 32;

/// Bytes to a character in UTF-16 and UTF-32.
const WIDTHS: [usize; 2] = [2, MAX_NULS + 1];

/// Setting this bit in every byte makes letters small, and leaves digits as they are.
const SMALL: u8 = 0x20;

struct Pattern {
    form: Form,
    /// Its first few characters, which is all that holding text back can reveal of it.
    opening: Form,
    /// Whether it is the secret as sent, and not an encoding of that.
    is_plain: bool,
}

impl Pattern {
    fn new(text: &str, opening: usize, is_plain: bool) -> Self {
        let opening = Form::new(&text.chars().take(opening).collect::<String>());
        Self { form: Form::new(text), opening, is_plain }
    }

    /// Each opening stands for two bytes of the secret. With less, words would often be held.
    fn all_of(secret: &str) -> Vec<Self> {
        // The start of `sk-…` is no secret, and without its dash it stands in many words.
        let has_prefix = matches!(secret.as_bytes(), [b'a'..=b'z', b'a'..=b'z', b'-' | b'_', ..]);
        let mut all = vec![Self::new(secret, 2 + usize::from(has_prefix), true)];
        if secret.len() >= SHORTEST_BARE {
            all.extend(form::in_base64(secret).map(|text| Self::new(&text, 3, false)));
            all.push(Self::new(&hex::encode(secret), 4, false));
        }
        all
    }
}

/// Some patterns' anchors at one width of character.
struct Pass {
    patterns: Range<usize>,
    width: usize,
    anchors: Vec<Vec<u8>>,
    /// `None` if an anchor is empty, or the processor has no vector instructions for it.
    searcher: Option<Searcher>,
}

impl Pass {
    fn new(all: &[Pattern], patterns: Range<usize>, width: usize) -> Self {
        let anchor = |pattern: &Pattern| {
            let small = pattern.form.anchor.iter().map(|byte| vec![byte | SMALL]);
            small.collect::<Vec<_>>().join(&vec![SMALL; width - 1][..])
        };
        let anchors: Vec<_> = all[patterns.clone()].iter().map(anchor).collect();
        let searcher =
            Config::new().heuristic_pattern_limits(false).builder().extend(&anchors).build();
        Self { patterns, width, anchors, searcher }
    }

    /// `small` is `text` in small letters.
    fn find(&self, all: &[Pattern], text: &[u8], small: &[u8], found: &mut Vec<Range<usize>>) {
        let next_hit = |start| match &self.searcher {
            Some(searcher) => {
                Some(searcher.find_in(small, Span { start, end: small.len() })?.start())
            }
            None => (start < small.len()).then_some(start),
        };
        // By pattern, where the starts end that have been tried. So none is tried twice.
        let mut tried = [0; ANCHORS_A_PASS];
        for hit in std::iter::successors(next_hit(0), |hit| next_hit(hit + 1)) {
            let patterns = all[self.patterns.clone()].iter().zip(&self.anchors).zip(&mut tried);
            for ((Pattern { form, .. }, anchor), tried) in patterns {
                if !small[hit..].starts_with(anchor) {
                    continue;
                }
                for start in hit.saturating_sub(form.lead * self.width).max(*tried)..=hit {
                    if let Match::Whole(end) = form.match_at(text, start) {
                        found.push(start..end);
                    }
                }
                *tried = hit + 1;
            }
        }
    }
}

fn in_small_letters(text: &[u8]) -> Vec<u8> {
    const MASK: u128 = u128::from_ne_bytes([SMALL; 16]);
    let mut small = text.to_vec();
    let (words, rest) = small.as_chunks_mut();
    for word in words {
        *word = (u128::from_ne_bytes(*word) | MASK).to_ne_bytes();
    }
    rest.iter_mut().for_each(|byte| *byte |= SMALL);
    small
}

/// What may be done with the end of a text that more will follow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settled {
    /// This much can be sent on.
    pub send: usize,
    /// This much, which is no more than `send`, cannot be the start of a match.
    pub forget: usize,
}

/// The secrets that one route's responses must not reveal.
pub struct Scanner {
    all: Vec<Pattern>,
    passes: Vec<Pass>,
    shortest: usize,
    /// No match is longer, NULs apart. It is rounded up, so as not to tell a secret's length.
    window: usize,
    /// The bytes that can be part of a match, and in small letters those that can start one.
    inside: [bool; 256],
    starts: [bool; 256],
}

impl Scanner {
    /// `None` if there is nothing to look for.
    pub fn new<'a>(secrets: impl IntoIterator<Item = &'a str>) -> Option<Self> {
        let mut secrets: Vec<&str> =
            secrets.into_iter().filter(|secret| !secret.is_empty()).collect();
        secrets.sort_unstable();
        secrets.dedup();
        let shortest = secrets.iter().map(|secret| secret.chars().count()).min()?;
        let all: Vec<_> = secrets.into_iter().flat_map(Pattern::all_of).collect();
        let mut passes = Vec::new();
        for start in (0..all.len()).step_by(ANCHORS_A_PASS) {
            let patterns = start..all.len().min(start + ANCHORS_A_PASS);
            let widths = [1].into_iter().chain(WIDTHS);
            passes.extend(widths.map(|width| Pass::new(&all, patterns.clone(), width)));
        }
        let mut inside = std::array::from_fn(|byte| byte == 0 || byte > 0x20);
        let mut starts = [false; 256];
        for Pattern { form, .. } in &all {
            form.bytes().for_each(|byte| inside[usize::from(byte)] = true);
            form.first_bytes().for_each(|byte| starts[usize::from(byte | SMALL)] = true);
        }
        let window = all.iter().map(|pattern| pattern.form.longest).max()?.next_power_of_two();
        Some(Self { all, passes, shortest, window, inside, starts })
    }

    /// No match is longer than this.
    pub fn reach(&self) -> usize {
        self.window * (MAX_NULS + 1)
    }

    /// Every whole match. They may overlap.
    pub fn find(&self, text: &[u8]) -> Vec<Range<usize>> {
        let mut found = Vec::new();
        if text.len() >= self.shortest {
            let small = in_small_letters(text);
            let has_nul = memchr::memchr(0, text).is_some();
            for pass in self.passes.iter().filter(|pass| pass.width == 1 || has_nul) {
                pass.find(&self.all, text, &small, &mut found);
            }
        }
        found
    }

    /// How much of `text` is safe whatever follows it.
    ///
    /// A client can see what is held back, and can often choose how a chunk ends. Holding exactly
    /// the prefixes of a secret would let it find the secret a character at a time. So a last word
    /// is held from wherever a pattern's opening stands in it, whatever follows that. Part of an
    /// opening is held only for a secret as sent, or one chunk in three would wait for the next.
    pub fn settled(&self, text: &[u8]) -> Settled {
        let is_wide = text[text.len().saturating_sub(self.window)..].contains(&0);
        let window = text.len().saturating_sub(if is_wide { self.reach() } else { self.window });
        let outside = text[window..].iter().rposition(|byte| !self.inside[usize::from(*byte)]);
        let word = outside.map_or(window, |at| window + at + 1);
        let mut forget = text.len();
        for start in (word..text.len()).filter(|at| self.starts[usize::from(text[*at] | SMALL)]) {
            for Pattern { opening, is_plain, .. } in &self.all {
                let holds = match opening.match_at(text, start) {
                    Match::No => continue,
                    Match::Cut => {
                        *is_plain && opening.first_bytes().any(|byte| byte == text[start])
                    }
                    Match::Whole(_) => true,
                };
                forget = forget.min(start);
                if holds {
                    return Settled { send: start, forget };
                }
            }
        }
        Settled { send: text.len(), forget }
    }

    /// `text` with its matches masked, if it has any.
    pub fn mask(&self, text: &[u8]) -> Option<Vec<u8>> {
        let found = self.find(text);
        (!found.is_empty()).then(|| masked(text, &found))
    }
}

/// `text` with stars over those parts of `ranges` that lie inside it. NULs stay, so that UTF-16
/// has stars too.
pub fn masked(text: &[u8], ranges: &[Range<usize>]) -> Vec<u8> {
    let mut out = text.to_vec();
    for range in ranges {
        let inside = &mut out[range.start.min(text.len())..range.end.min(text.len())];
        inside.iter_mut().filter(|byte| **byte != 0).for_each(|byte| *byte = b'*');
    }
    out
}
