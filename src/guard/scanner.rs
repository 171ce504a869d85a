//! Searches text for a route's secrets in all their forms at once. A form is a secret itself or an
//! encoding of it, such as base64.
//!
//! The search has two stages. First a fast filter (`Sieve`) reads samples of the text, without
//! copying it. The exact search (`AnchorSearch`) then runs on the few regions that the filter could
//! not rule out.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::anchors::AnchorSearch;
use super::form::{EchoForm, FOLD, IN_BYTE_LISTS, MAX_NULS, Match, Radix};
use super::sieve::Sieve;
use super::{MIN_SECRET_LENGTH, charset, form};

/// The first few characters of a secret, or of an encoding of it. The scanner decides from this
/// prefix alone whether to delay the end of a chunk. So a client that watches for delays can learn
/// nothing about the rest of the secret.
struct FormPrefix {
    form: EchoForm,
    /// For each case-folded byte, whether it can start the prefix.
    start_bytes: [bool; 256],
    /// Whether this is a prefix of the secret itself, rather than of its base64 or hex encoding.
    is_plain: bool,
}

/// A set of secrets and their encodings, such as base64, prepared for searching.
#[derive(Default)]
struct Patterns {
    /// Every form to search for: each secret and each of its encodings. The byte lists, which write
    /// a secret as numbers such as `46 77 6f`, come last.
    forms: Vec<EchoForm>,
    /// The first few characters of each entry in `forms`, except the byte lists.
    prefixes: Vec<FormPrefix>,
    /// The first two numbers of each byte list (a secret written as numbers, such as `46 77 6f`).
    list_prefixes: Vec<EchoForm>,
    sieve: Option<Sieve>,
    /// The exact search. It is built on first use, because on most routes the fast filter in
    /// `sieve` rules out all the text.
    anchors: OnceLock<AnchorSearch>,
}

impl Patterns {
    fn new(secrets: &[&str], has_lists: bool) -> Self {
        let mut patterns = Self::default();
        // The end of a chunk is delayed if it contains the start of a secret, called its prefix.
        // Each prefix covers two bytes of the secret. A shorter prefix would often match ordinary
        // words, and delay them too.
        for secret in secrets {
            // Many API keys start with a type tag such as `sk-`, which is not secret. Its two
            // letters occur in many words, so the prefix includes the dash too.
            let has_type_tag =
                matches!(secret.as_bytes(), [b'a'..=b'z', b'a'..=b'z', b'-' | b'_', ..]);
            let prefix: String = secret.chars().take(2 + usize::from(has_type_tag)).collect();
            patterns.add(EchoForm::new(secret), EchoForm::new(&prefix), true);
            for encoded in charset::encodings_of(secret) {
                let [whole, prefix] =
                    [*secret, &prefix].map(|text| EchoForm::in_charset(text, &encoded));
                patterns.add(whole, prefix, true);
            }
            if secret.len() >= MIN_SECRET_LENGTH {
                form::in_base64(secret).for_each(|text| patterns.add_encoded(&text, 3));
                patterns.add_encoded(&hex::encode(secret), 4);
            }
        }
        for secret in secrets.iter().filter(|secret| has_lists && secret.len() >= MIN_SECRET_LENGTH)
        {
            for radix in [Radix::Hex, Radix::Decimal] {
                patterns.forms.push(EchoForm::byte_list(secret.as_bytes(), radix));
                patterns.list_prefixes.push(EchoForm::byte_list(&secret.as_bytes()[..2], radix));
            }
        }
        patterns.sieve = Sieve::new(patterns.forms.iter());
        patterns
    }

    /// Adds the form for `text`, which is an ASCII encoding of a secret, such as base64.
    fn add_encoded(&mut self, text: &str, prefix_length: usize) {
        self.add(EchoForm::new(text), EchoForm::new(&text[..prefix_length]), false);
    }

    fn add(&mut self, whole: EchoForm, prefix: EchoForm, is_plain: bool) {
        let mut start_bytes = [false; 256];
        prefix.first_bytes().for_each(|byte| start_bytes[usize::from(byte | FOLD)] = true);
        self.prefixes.push(FormPrefix { form: prefix, start_bytes, is_plain });
        self.forms.push(whole);
    }

    fn find_by_anchors(&self, text: &[u8]) -> Vec<Range<usize>> {
        self.anchors.get_or_init(|| AnchorSearch::new(&self.forms)).find(&self.forms, text)
    }

    /// Adds every complete match in `text` to `found`. `reach` is the maximum length of a match.
    fn find(&self, text: &[u8], reach: usize, found: &mut Vec<Range<usize>>) {
        let Some(sieve) = &self.sieve else { return found.extend(self.find_by_anchors(text)) };
        // A short text, such as a header's value, is assumed to contain NUL bytes. The sieve reads
        // so few samples of it that checking each sample for a NUL is cheaper than first searching
        // the whole text for one.
        let has_nuls = text.len() < 256 || memchr::memchr(0, text).is_some();
        let mut from = 0;
        while let Some(candidate) = sieve.next_candidate(text, from, has_nuls) {
            // Each exact search covers the candidate, and also any match that starts in the `reach`
            // bytes after it. So no byte is searched more than about twice, however many candidates
            // the sieve reports.
            let start = candidate.start;
            from = candidate.end + reach;
            let matches = self.find_by_anchors(&text[start..text.len().min(from + reach)]);
            let matches = matches.into_iter().map(|range| start + range.start..start + range.end);
            found.extend(matches.filter(|range| range.start < from));
        }
    }
}

/// How much of a streamed text can be sent to the client, and how much the scanner can forget,
/// given that a secret may continue in the next chunk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SafeLengths {
    /// The number of leading bytes that can be sent to the client.
    pub send: usize,
    /// The number of leading bytes in which no unfinished match can start. They need not be kept
    /// for the next search. This is never more than `send`.
    pub discard: usize,
}

/// Finds the secrets that one route's responses must not reveal.
#[derive(Clone)]
pub struct Scanner {
    patterns: Vec<Arc<Patterns>>,
    /// The length of the shortest secret, in characters.
    shortest: usize,
    /// An upper bound on the length of a match in bytes, not counting the NULs of UTF-16 or UTF-32.
    /// It is rounded up to a power of two, so that it does not reveal a secret's length. It does
    /// not cover byte lists, which have `list_window`.
    window: usize,
    /// An upper bound on the length in bytes of a byte list (a secret written as numbers, such as
    /// `46 77 6f`). It does not count NULs, and is rounded up to a power of two.
    list_window: usize,
    /// For each byte value, whether it can be part of a match. Secrets written as lists of numbers
    /// are not considered.
    match_bytes: [bool; 256],
    /// For each case-folded byte value, whether it can start a match. Secrets written as lists of
    /// numbers are not considered.
    start_bytes: [bool; 256],
}

impl Scanner {
    /// Builds a scanner for `secrets`. Returns `None` if there is nothing to search for.
    pub fn new<'a>(secrets: impl IntoIterator<Item = &'a str>) -> Option<Self> {
        let empty = Self {
            patterns: Vec::new(),
            shortest: usize::MAX,
            window: 0,
            list_window: 0,
            match_bytes: std::array::from_fn(|byte| byte == 0 || byte > 0x20),
            start_bytes: [false; 256],
        };
        empty.extended(secrets, true)
    }

    /// Returns a scanner that also searches for `secrets`, and shares this scanner's prepared
    /// patterns. Returns `None` if all of `secrets` are empty.
    ///
    /// This runs for each request, so it skips a costly step: the new secrets are not searched for
    /// as lists of numbers, such as `46 77 6f`.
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
        let mut scanner = self.clone();
        scanner.shortest = shortest.min(self.shortest);
        let (words, lists) = patterns.forms.split_at(patterns.prefixes.len());
        for form in lists {
            scanner.list_window = scanner.list_window.max(form.max_length.next_power_of_two());
        }
        for form in words {
            form.bytes().for_each(|byte| scanner.match_bytes[usize::from(byte)] = true);
            form.first_bytes()
                .for_each(|byte| scanner.start_bytes[usize::from(byte | FOLD)] = true);
            scanner.window = scanner.window.max(form.max_length.next_power_of_two());
        }
        scanner.patterns.push(patterns.into());
        Some(scanner)
    }

    /// Returns an upper bound on the length of a match in bytes, including NULs.
    pub fn max_match_length(&self) -> usize {
        self.window.max(self.list_window) * (MAX_NULS + 1)
    }

    /// Returns the range of every complete match in `text`. The ranges may overlap.
    #[inline]
    pub fn find(&self, text: &[u8]) -> Vec<Range<usize>> {
        let mut found = Vec::new();
        if text.len() >= self.shortest {
            self.patterns
                .iter()
                .for_each(|patterns| patterns.find(text, self.max_match_length(), &mut found));
        }
        found
    }

    /// Returns how much of `text` can be sent and how much can be forgotten, whatever text follows
    /// it. The rest may be the start of a secret, and is held back.
    ///
    /// A client can see what is held back, and can often choose how a chunk ends. If the echo guard
    /// held back only text that agrees with the secret so far, the client could guess the secret
    /// one character at a time. So only the secret's first few characters (a `FormPrefix`) are
    /// compared. If they occur in the last word, the word is held back from there on, whatever
    /// follows them.
    ///
    /// A text may also end partway through a `FormPrefix`. That ending is held back only if it
    /// could start the secret itself. Doing the same for encodings such as base64 would make one
    /// chunk in three wait for the next.
    pub fn safe_lengths(&self, text: &[u8]) -> SafeLengths {
        let (word, list) = (self.safe_lengths_for_word(text), self.safe_lengths_for_list(text));
        SafeLengths { send: word.send.min(list.send), discard: word.discard.min(list.discard) }
    }

    /// Checks whether `text` ends with the start of a byte list (a secret written as numbers, such
    /// as `46 77 6f`). A byte list may contain spaces, so it cannot be treated as one word. It ends
    /// at any byte that is not in `IN_BYTE_LISTS`.
    fn safe_lengths_for_list(&self, text: &[u8]) -> SafeLengths {
        let tail = text.iter().rev().take(self.max_match_length());
        let length = tail.take_while(|byte| IN_BYTE_LISTS.contains(byte)).count();
        let mut discard = text.len();
        for start in text.len() - length..text.len() {
            for prefix in self.patterns.iter().flat_map(|patterns| &patterns.list_prefixes) {
                match prefix.match_at(text, start) {
                    Match::No => {}
                    Match::Partial => discard = discard.min(start),
                    Match::Whole(_) => {
                        return SafeLengths { send: start, discard: discard.min(start) };
                    }
                }
            }
        }
        SafeLengths { send: text.len(), discard }
    }

    /// Checks whether the last word of `text` contains the start of a secret, or of an encoding of
    /// it. Secrets written as lists of numbers are left to `safe_lengths_for_list`.
    fn safe_lengths_for_word(&self, text: &[u8]) -> SafeLengths {
        let is_wide = text[text.len().saturating_sub(self.window)..].contains(&0);
        let window =
            text.len().saturating_sub(if is_wide { self.max_match_length() } else { self.window });
        let outside = text[window..].iter().rposition(|byte| !self.match_bytes[usize::from(*byte)]);
        let word = outside.map_or(window, |at| window + at + 1);
        let mut discard = text.len();
        for start in (word..text.len()).filter(|at| self.start_bytes[usize::from(text[*at] | FOLD)])
        {
            let prefixes = self.patterns.iter().flat_map(|patterns| &patterns.prefixes);
            let prefixes =
                prefixes.filter(|prefix| prefix.start_bytes[usize::from(text[start] | FOLD)]);
            for FormPrefix { form: prefix, is_plain, .. } in prefixes {
                let must_hold_back = match prefix.match_at(text, start) {
                    Match::No => continue,
                    Match::Partial => {
                        *is_plain && prefix.first_bytes().any(|byte| byte == text[start])
                    }
                    Match::Whole(_) => true,
                };
                discard = discard.min(start);
                if must_hold_back {
                    return SafeLengths { send: start, discard };
                }
            }
        }
        SafeLengths { send: text.len(), discard }
    }

    /// Returns a copy of `text` with its matches masked, or `None` if it has no match.
    pub fn mask(&self, text: &[u8]) -> Option<Vec<u8>> {
        let found = self.find(text);
        (!found.is_empty()).then(|| masked(text, &found))
    }
}

/// Returns a copy of `text` with `*` written over `ranges`, which may extend past its end. NULs are
/// kept, so that masked UTF-16 text still decodes to asterisks.
pub fn masked(text: &[u8], ranges: &[Range<usize>]) -> Vec<u8> {
    let mut out = text.to_vec();
    for range in ranges {
        let covered = &mut out[range.start.min(text.len())..range.end.min(text.len())];
        covered.iter_mut().filter(|byte| **byte != 0).for_each(|byte| *byte = b'*');
    }
    out
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    /// Writes one of `forms` with random spellings, letter case and NULs, and sometimes truncates
    /// it.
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
        assert_eq!(patterns.sieve.unwrap().next_candidate(&text, 0, false), None);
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
                let gap = [0, 3, 70, 2 * scanner.max_match_length()][random.usize(..4)];
                text.extend((0..random.usize(..=gap)).map(|_| b"ab0%- \0z"[random.usize(..8)]));
                text.extend(echo(&patterns.forms, &mut random));
            }
            text.retain(|byte| has_nuls || *byte != 0);
            let set = |found: Vec<Range<usize>>| {
                found.into_iter().map(|range| (range.start, range.end)).collect::<BTreeSet<_>>()
            };
            prop_assert_eq!(set(scanner.find(&text)), set(patterns.find_by_anchors(&text)));
        }
    }
}
