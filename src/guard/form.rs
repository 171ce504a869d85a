//! One form in which a secret may be echoed, and the exact comparison of that form with text.
//!
//! A form is the secret itself or an encoding of it, such as base64. It matches in any letter case,
//! and with its punctuation escaped in any common way. Each way to write a character is called a
//! spelling. A match may also have NULs between its bytes, as UTF-16 and UTF-32 text does.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use smallvec::SmallVec;

/// The maximum number of NULs between two bytes of a match. UTF-32 puts three there.
pub const MAX_NULS: usize = 3;

/// The bit that folds case. Setting it makes an ASCII letter lower case, and does not change a
/// digit.
pub const FOLD: u8 = 0x20;

/// The maximum length in bytes of an anchor, the piece of a secret that the fast substring search
/// looks for. This is long enough to make chance hits rare.
const ANCHOR_LENGTH: usize = 8;

#[derive(Clone)]
enum FormPiece {
    /// A run of ASCII letters and digits.
    Run(Vec<u8>),
    /// One character that is not an ASCII letter or digit. The value lists every way to write it,
    /// such as `/`, `%2f` and `\/`.
    Special(Vec<Vec<u8>>),
    /// The separator between two numbers when a secret is written as a list such as `46 77 6f`. The
    /// value lists every separator that is accepted.
    Separator(&'static [Vec<u8>]),
}

/// The number base of a byte list, which is a secret written as one number for each byte.
#[derive(Clone, Copy)]
pub enum Radix {
    /// Hexadecimal numbers, as in S3's `46 77 6f`, C's `0x46, 0x77` and Python's `\x46\x77`.
    Hex,
    /// Decimal numbers, as in Go's `70 119 111` and Java's `70, 119, 111`.
    Decimal,
}

/// Every byte that can occur in a byte list (a secret written as numbers, such as `46 77 6f`).
pub const IN_BYTE_LISTS: &[u8] = b"0123456789abcdefABCDEF ,:-%\\xX\0";

/// The separators between the numbers of a secret that is written as a list, such as `46 77 6f`. A
/// decimal list uses only the first three.
static SEPARATORS: LazyLock<[Vec<u8>; 11]> = LazyLock::new(|| {
    [" ", ",", ", ", ":", "-", "%", "\\x", "\\\\x", " 0x", ",0x", ", 0x"].map(Vec::from)
});

/// Returns every way in which a response may write `char`: as itself, percent-encoded, or with a
/// backslash, JSON, CSV or HTML escape.
fn spellings(char: char) -> Vec<Vec<u8>> {
    let code = u32::from(char);
    let utf16 = char.encode_utf16(&mut [0; 2]).to_vec();
    let bytes =
        |escape: &str| char.to_string().bytes().map(|byte| format!("{escape}{byte:02x}")).collect();
    let units = |escape: &str| utf16.iter().map(|unit| format!("{escape}{unit:04x}")).collect();
    let mut all: Vec<String> = vec![char.to_string(), bytes("%"), bytes("%25"), bytes("\\x")];
    all.extend([units("\\u"), units("\\\\u"), format!("\\{char}"), format!("\\\\\\{char}")]);
    all.extend([format!("&#{code};"), format!("&#0{code};"), format!("&#x{code:x};")]);
    let named = [
        (' ', "+"),
        ('&', "&amp;"),
        ('<', "&lt;"),
        ('>', "&gt;"),
        ('"', "&quot;"),
        ('"', "\"\""),
        ('\'', "&apos;"),
        ('\'', "''"),
        ('/', "&sol;"),
        ('+', "&plus;"),
        ('=', "&equals;"),
        // URL-safe base64 writes `/` as `_`, and `+` as `-`.
        ('/', "_"),
        ('+', "-"),
    ];
    all.extend(named.iter().filter(|(plain, _)| *plain == char).map(|(_, name)| name.to_string()));
    if char.is_ascii() {
        return all.into_iter().map(String::into_bytes).collect();
    }
    // A server that reads header bytes as Latin-1 writes each byte back as a separate character. A
    // server whose charset lacks the character writes a question mark.
    all.extend([bytes("\\u00"), char.to_string().bytes().map(char::from).collect(), "?".into()]);
    let wide = |order: fn(u16) -> [u8; 2]| {
        utf16.iter().copied().flat_map(order).filter(|byte| *byte != 0).collect()
    };
    let wide = [wide(u16::to_le_bytes), wide(u16::to_be_bytes)];
    all.into_iter().map(String::into_bytes).chain(wide).collect()
}

impl FormPiece {
    fn spellings(&self) -> &[Vec<u8>] {
        match self {
            Self::Run(run) => std::slice::from_ref(run),
            Self::Special(all) => all,
            Self::Separator(all) => all,
        }
    }

    fn max_length(&self) -> usize {
        self.spellings().iter().map(Vec::len).max().unwrap_or(0)
    }

    fn run(&self) -> &[u8] {
        match self {
            Self::Run(run) => run,
            Self::Special(_) | Self::Separator(_) => b"",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Match {
    No,
    /// The text matched so far, but ended before the form did.
    Partial,
    /// The whole form matched. The value is the offset at which the longest match ends.
    Whole(usize),
}

/// Compares `expected` with `text` from the offset `at`, ignoring letter case and padding NULs.
fn compare(expected: &[u8], text: &[u8], mut at: usize) -> Match {
    for byte in expected {
        at += text[at..].iter().take(MAX_NULS).take_while(|byte| **byte == 0).count();
        match text.get(at) {
            Some(actual) if actual.eq_ignore_ascii_case(byte) => at += 1,
            Some(_) => return Match::No,
            None => return Match::Partial,
        }
    }
    Match::Whole(at)
}

pub struct EchoForm {
    pieces: Vec<FormPiece>,
    /// The start of the form's longest run of letters and digits. Escaping never changes such a
    /// run, so a fast substring search can look for it.
    pub anchor: Vec<u8>,
    /// The maximum number of bytes before the anchor in a match, not counting NULs.
    pub max_before_anchor: usize,
    /// The maximum length of a match in bytes, not counting NULs.
    pub max_length: usize,
}

impl EchoForm {
    /// Builds the form that matches `text`, which must not be empty.
    pub fn new(text: &str) -> Self {
        Self::with_spellings(text, |_, char| spellings(char))
    }

    /// Builds the form that matches `text` in another charset. `encoded` holds the bytes of each
    /// character of `text` in that charset.
    pub fn in_charset(text: &str, encoded: &[Vec<u8>]) -> Self {
        Self::with_spellings(text, |index, char| match char.is_ascii() {
            true => spellings(char),
            false => {
                let escaped =
                    encoded[index].iter().flat_map(|byte| format!("%{byte:02x}").into_bytes());
                vec![encoded[index].clone(), escaped.collect()]
            }
        })
    }

    /// Splits `text` into the pieces of a form. `spell` is called with the index and value of each
    /// character that is not an ASCII letter or digit, and returns its spellings.
    fn with_spellings(text: &str, spell: impl Fn(usize, char) -> Vec<Vec<u8>>) -> Self {
        let mut pieces = Vec::new();
        for (index, char) in text.chars().enumerate() {
            match (char.is_ascii_alphanumeric(), pieces.last_mut()) {
                (true, Some(FormPiece::Run(run))) => run.push(char as u8),
                (true, _) => pieces.push(FormPiece::Run(vec![char as u8])),
                (false, _) => pieces.push(FormPiece::Special(spell(index, char))),
            }
        }
        Self::from_pieces(pieces)
    }

    /// Builds the form that matches `bytes` written as a list of numbers. `bytes` must not be
    /// empty.
    pub fn byte_list(bytes: &[u8], radix: Radix) -> Self {
        let number = |byte: &u8| match radix {
            Radix::Hex => {
                [FormPiece::Separator(&*SEPARATORS), FormPiece::Run(format!("{byte:02x}").into())]
            }
            Radix::Decimal => {
                [FormPiece::Separator(&SEPARATORS[..3]), FormPiece::Run(byte.to_string().into())]
            }
        };
        Self::from_pieces(bytes.iter().flat_map(number).skip(1).collect())
    }

    fn from_pieces(pieces: Vec<FormPiece>) -> Self {
        let usable = |at: &usize| pieces[*at].run().len().min(ANCHOR_LENGTH);
        let at = (0..pieces.len()).rev().max_by_key(usable).unwrap_or(0);
        Self {
            anchor: pieces[at].run()[..usable(&at)].to_vec(),
            max_before_anchor: pieces[..at].iter().map(FormPiece::max_length).sum(),
            max_length: pieces.iter().map(FormPiece::max_length).sum(),
            pieces,
        }
    }

    /// Returns the number of characters in the form, which is also the minimum length of a match in
    /// bytes.
    pub fn character_count(&self) -> usize {
        self.pieces.iter().map(|piece| piece.run().len().max(1)).sum()
    }

    /// Returns, for each character of the form in order, every way in which it may be written or
    /// escaped.
    pub fn spellings_by_character(&self) -> impl Iterator<Item = impl Iterator<Item = &[u8]>> {
        self.pieces.iter().flat_map(|piece| {
            (0..piece.run().len().max(1)).map(move |at| {
                let spellings = piece.spellings().iter();
                spellings.map(
                    move |spelling| {
                        if piece.run().is_empty() { spelling } else { &spelling[at..=at] }
                    },
                )
            })
        })
    }

    /// Returns every byte that can occur in a match. Matching ignores letter case, but each letter
    /// is returned only in the case in which it is stored.
    pub fn bytes(&self) -> impl Iterator<Item = u8> {
        self.pieces.iter().flat_map(FormPiece::spellings).flatten().copied()
    }

    /// Returns the bytes that can start a match. Matching ignores letter case, but each letter is
    /// returned only in the case in which it is stored.
    pub fn first_bytes(&self) -> impl Iterator<Item = u8> {
        self.pieces[0].spellings().iter().map(|spelling| spelling[0])
    }

    /// Compares the form with `text` from the offset `start`.
    pub fn match_at(&self, text: &[u8], start: usize) -> Match {
        let begins = |spelling: &Vec<u8>| compare(spelling, text, start) != Match::No;
        if text[start] == 0 || !self.pieces[0].spellings().iter().any(begins) {
            return Match::No;
        }
        // A piece of the form can be escaped in several ways, and more than one may match here. So
        // `ends` tracks every offset at which the pieces so far can end.
        let mut ends = SmallVec::<[usize; 4]>::from_elem(start, 1);
        let mut outcome = Match::No;
        for piece in &self.pieces {
            let mut next = SmallVec::new();
            for (at, spelling) in
                ends.iter().flat_map(|at| piece.spellings().iter().map(|spelling| (*at, spelling)))
            {
                match compare(spelling, text, at) {
                    Match::Whole(end) if !next.contains(&end) => next.push(end),
                    Match::Partial => outcome = Match::Partial,
                    _ => {}
                }
            }
            if next.is_empty() {
                return outcome;
            }
            ends = next;
        }
        ends.into_iter().max().map_or(outcome, Match::Whole)
    }
}

/// Returns the three ways in which `secret` can appear inside a longer base64 text, one for each
/// alignment. Characters that also depend on the neighbouring bytes are left out.
pub fn in_base64(secret: &str) -> impl Iterator<Item = String> {
    (0..3).map(move |offset: usize| {
        let encoded =
            BASE64_STANDARD_NO_PAD.encode([&[0; 2][..offset], secret.as_bytes()].concat());
        encoded[(offset * 8).div_ceil(6)..(offset + secret.len()) * 8 / 6].to_owned()
    })
}
