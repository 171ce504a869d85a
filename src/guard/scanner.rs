//! Searching text for all the forms of a route's secrets at once.
//!
//! The sieve reads samples of the text in place. The anchor search then runs on the few parts that
//! the sieve could not rule out.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::anchors::AnchorSearch;
use super::form::{EchoForm, FOLD, IN_BYTE_LISTS, MAX_NULS, Match, Radix};
use super::sieve::Sieve;
use super::{SHORTEST_BARE, charset, form};

/// The first few characters of a form, which is all that holding text back can reveal of it.
struct Opening {
    form: EchoForm,
    /// The bytes that can start it, case-folded.
    starts: [bool; 256],
    /// Whether it opens the secret as sent, and not an encoding of the secret.
    is_plain: bool,
}

/// The forms of some secrets, ready to be searched for.
#[derive(Default)]
struct Patterns {
    forms: Vec<EchoForm>,
    openings: Vec<Opening>,
    /// The last of `forms` are lists of bytes, and these are their first two numbers.
    list_openings: Vec<EchoForm>,
    sieve: Option<Sieve>,
    /// Built at first use, because the sieve rules out all the text of most routes.
    anchors: OnceLock<AnchorSearch>,
}

impl Patterns {
    fn new(secrets: &[&str], has_lists: bool) -> Self {
        let mut patterns = Self::default();
        // Each opening stands for two bytes of the secret. With less, words would often be held.
        for secret in secrets {
            // The start of `sk-…` is no secret, and without its dash it stands in many words.
            let has_prefix =
                matches!(secret.as_bytes(), [b'a'..=b'z', b'a'..=b'z', b'-' | b'_', ..]);
            let opening: String = secret.chars().take(2 + usize::from(has_prefix)).collect();
            patterns.add(EchoForm::new(secret), EchoForm::new(&opening), true);
            for encoded in charset::encodings_of(secret) {
                let [whole, opening] =
                    [*secret, &opening].map(|text| EchoForm::in_charset(text, &encoded));
                patterns.add(whole, opening, true);
            }
            if secret.len() >= SHORTEST_BARE {
                form::in_base64(secret).for_each(|text| patterns.add_encoded(&text, 3));
                patterns.add_encoded(&hex::encode(secret), 4);
            }
        }
        for secret in secrets.iter().filter(|secret| has_lists && secret.len() >= SHORTEST_BARE) {
            for radix in [Radix::Hex, Radix::Decimal] {
                patterns.forms.push(EchoForm::listed(secret.as_bytes(), radix));
                patterns.list_openings.push(EchoForm::listed(&secret.as_bytes()[..2], radix));
            }
        }
        patterns.sieve = Sieve::new(patterns.forms.iter());
        patterns
    }

    /// `text` is an encoding of a secret, in ASCII.
    fn add_encoded(&mut self, text: &str, opening_length: usize) {
        self.add(EchoForm::new(text), EchoForm::new(&text[..opening_length]), false);
    }

    fn add(&mut self, whole: EchoForm, opening: EchoForm, is_plain: bool) {
        let mut starts = [false; 256];
        opening.first_bytes().for_each(|byte| starts[usize::from(byte | FOLD)] = true);
        self.openings.push(Opening { form: opening, starts, is_plain });
        self.forms.push(whole);
    }

    fn find_by_anchors(&self, text: &[u8]) -> Vec<Range<usize>> {
        self.anchors.get_or_init(|| AnchorSearch::new(&self.forms)).find(&self.forms, text)
    }

    /// Adds every whole match in `text` to `found`. No match is longer than `reach`.
    fn find(&self, text: &[u8], reach: usize, found: &mut Vec<Range<usize>>) {
        let Some(sieve) = &self.sieve else { return found.extend(self.find_by_anchors(text)) };
        // A header's value has too few samples to be worth a search for NULs.
        let has_nuls = text.len() < 256 || memchr::memchr(0, text).is_some();
        let mut from = 0;
        while let Some(suspect) = sieve.next_suspect(text, from, has_nuls) {
            // Each search covers the starts of a whole `reach`, so no byte is searched more than
            // about twice, however many suspects the text has.
            let start = suspect.start;
            from = suspect.end + reach;
            let matches = self.find_by_anchors(&text[start..text.len().min(from + reach)]);
            let matches = matches.into_iter().map(|own| start + own.start..start + own.end);
            found.extend(matches.filter(|own| own.start < from));
        }
    }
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
#[derive(Clone)]
pub struct Scanner {
    patterns: Vec<Arc<Patterns>>,
    shortest: usize,
    /// No match is longer, NULs apart. It is rounded up, so as not to tell a secret's length.
    window: usize,
    /// The same for a list of bytes. `inside` and `starts` leave those out too.
    list_window: usize,
    /// The bytes that can be part of a match.
    inside: [bool; 256],
    /// The bytes that can start a match, case-folded.
    starts: [bool; 256],
}

impl Scanner {
    /// `None` if there is nothing to look for.
    pub fn new<'a>(secrets: impl IntoIterator<Item = &'a str>) -> Option<Self> {
        let empty = Self {
            patterns: Vec::new(),
            shortest: usize::MAX,
            window: 0,
            list_window: 0,
            inside: std::array::from_fn(|byte| byte == 0 || byte > 0x20),
            starts: [false; 256],
        };
        empty.extended(secrets, true)
    }

    /// A scanner that also looks for `secrets`, and shares what this one has prepared. `None` if
    /// they are all empty. This runs for each request, so it leaves out the costly lists of bytes.
    pub fn with<'a>(&self, secrets: impl IntoIterator<Item = &'a str>) -> Option<Self> {
        self.extended(secrets, false)
    }

    fn extended<'a>(
        &self,
        secrets: impl IntoIterator<Item = &'a str>,
        has_lists: bool,
    ) -> Option<Self> {
        let mut secrets: Vec<&str> =
            secrets.into_iter().filter(|secret| !secret.is_empty()).collect();
        secrets.sort_unstable();
        secrets.dedup();
        let shortest = secrets.iter().map(|secret| secret.chars().count()).min()?;
        let patterns = Patterns::new(&secrets, has_lists);
        let mut wider = self.clone();
        wider.shortest = shortest.min(self.shortest);
        let (words, lists) = patterns.forms.split_at(patterns.openings.len());
        for form in lists {
            wider.list_window = wider.list_window.max(form.longest.next_power_of_two());
        }
        for form in words {
            form.bytes().for_each(|byte| wider.inside[usize::from(byte)] = true);
            form.first_bytes().for_each(|byte| wider.starts[usize::from(byte | FOLD)] = true);
            wider.window = wider.window.max(form.longest.next_power_of_two());
        }
        wider.patterns.push(patterns.into());
        Some(wider)
    }

    /// No match is longer than this.
    pub fn reach(&self) -> usize {
        self.window.max(self.list_window) * (MAX_NULS + 1)
    }

    /// Every whole match. They may overlap.
    #[inline]
    pub fn find(&self, text: &[u8]) -> Vec<Range<usize>> {
        let mut found = Vec::new();
        if text.len() >= self.shortest {
            self.patterns.iter().for_each(|own| own.find(text, self.reach(), &mut found));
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
        let (word, list) = (self.settled_word(text), self.settled_list(text));
        Settled { send: word.send.min(list.send), forget: word.forget.min(list.forget) }
    }

    /// A list of bytes has spaces in it, so it is not one word. It ends at any other character.
    fn settled_list(&self, text: &[u8]) -> Settled {
        let tail = text.iter().rev().take(self.reach());
        let length = tail.take_while(|byte| IN_BYTE_LISTS.contains(byte)).count();
        let mut forget = text.len();
        for start in text.len() - length..text.len() {
            for opening in self.patterns.iter().flat_map(|own| &own.list_openings) {
                match opening.match_at(text, start) {
                    Match::No => {}
                    Match::Cut => forget = forget.min(start),
                    Match::Whole(_) => return Settled { send: start, forget: forget.min(start) },
                }
            }
        }
        Settled { send: text.len(), forget }
    }

    fn settled_word(&self, text: &[u8]) -> Settled {
        let is_wide = text[text.len().saturating_sub(self.window)..].contains(&0);
        let window = text.len().saturating_sub(if is_wide { self.reach() } else { self.window });
        let outside = text[window..].iter().rposition(|byte| !self.inside[usize::from(*byte)]);
        let word = outside.map_or(window, |at| window + at + 1);
        let mut forget = text.len();
        for start in (word..text.len()).filter(|at| self.starts[usize::from(text[*at] | FOLD)]) {
            let openings = self.patterns.iter().flat_map(|own| &own.openings);
            let openings = openings.filter(|own| own.starts[usize::from(text[start] | FOLD)]);
            for Opening { form: opening, is_plain, .. } in openings {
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

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    /// One of `forms`, in random spellings and letter case, with NULs and perhaps cut short.
    fn echo(forms: &[EchoForm], random: &mut fastrand::Rng) -> Vec<u8> {
        let form = &forms[random.usize(..forms.len())];
        let nuls = [0, 0, 1, 3][random.usize(..4)];
        let mut out = Vec::new();
        for spellings in form.spellings_by_character() {
            for byte in random.choice(spellings.collect::<Vec<_>>()).unwrap() {
                out.push(if random.bool() { byte.to_ascii_uppercase() } else { *byte });
                let nuls = if random.u8(..50) == 0 { random.usize(..5) } else { nuls };
                out.extend(std::iter::repeat_n(0, nuls));
            }
        }
        out.truncate(if random.u8(..4) == 0 { random.usize(..out.len()) } else { out.len() });
        out
    }

    #[test]
    fn the_sieve_rules_out_ordinary_text() {
        let patterns = Patterns::new(&["tR7q-Xw2mK9z-Pd4vHs8"], true);
        let mut random = fastrand::Rng::with_seed(1);
        let text: Vec<u8> = (0..1 << 20).map(|_| random.alphanumeric() as u8).collect();
        assert_eq!(patterns.sieve.unwrap().next_suspect(&text, 0, false), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 256, ..crate::seeded() })]

        #[test]
        fn the_sieve_changes_no_result_of_the_anchor_search(
            secrets in prop::collection::vec("[a-d0-3]{0,40}[ab/+&% é😀-]{4,14}[a-d]{5,20}", 1..3),
            seed: u64,
        ) {
            let scanner = Scanner::new(secrets.iter().map(String::as_str)).unwrap();
            let patterns = &scanner.patterns[0];
            prop_assert!(patterns.sieve.is_some());
            let mut random = fastrand::Rng::with_seed(seed);
            let mut text = Vec::new();
            let has_nuls = random.bool();
            for _ in 0..random.usize(1..5) {
                let gap = [0, 3, 70, 2 * scanner.reach()][random.usize(..4)];
                text.extend((0..random.usize(..=gap)).map(|_| b"ab0%- \0z"[random.usize(..8)]));
                text.extend(echo(&patterns.forms, &mut random));
            }
            text.retain(|byte| has_nuls || *byte != 0);
            let set = |found: Vec<Range<usize>>| {
                found.into_iter().map(|own| (own.start, own.end)).collect::<BTreeSet<_>>()
            };
            prop_assert_eq!(set(scanner.find(&text)), set(patterns.find_by_anchors(&text)));
        }
    }
}
