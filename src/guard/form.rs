//! One form in which a secret may be echoed, and the exact comparison of it with text.
//!
//! A form matches in any letter case, with its punctuation escaped in any usual way, and with the
//! NULs between its bytes that UTF-16 and UTF-32 put there.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use smallvec::SmallVec;

/// The most NULs between two bytes of a match.
pub const MAX_NULS: usize = 3;

/// Setting this bit in a byte makes a letter lower case, and leaves a digit as it is.
pub const FOLD: u8 = 0x20;

/// Enough of a run to make a chance hit rare.
const ANCHOR_LENGTH: usize = 8;

#[derive(Clone)]
enum FormPiece {
    /// Letters and digits.
    Run(Vec<u8>),
    /// Any other character, as each of its spellings.
    Odd(Vec<Vec<u8>>),
    /// What stands between two numbers in a list of bytes.
    Separator(&'static [Vec<u8>]),
}

/// How a list of bytes is written.
#[derive(Clone, Copy)]
pub enum Radix {
    /// As in S3's `46 77 6f`, C's `0x46, 0x77` and Python's `\x46\x77`.
    Hex,
    /// As in Go's `70 119 111` and Java's `70, 119, 111`.
    Decimal,
}

/// Every byte that a list of bytes can hold, letter case apart.
pub const IN_BYTE_LISTS: &[u8] = b"0123456789abcdefABCDEF ,:-%\\xX\0";

static SEPARATORS: LazyLock<[Vec<u8>; 11]> = LazyLock::new(|| {
    [" ", ",", ", ", ":", "-", "%", "\\x", "\\\\x", " 0x", ",0x", ", 0x"].map(Vec::from)
});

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
        // Base64 for URLs.
        ('/', "_"),
        ('+', "-"),
    ];
    all.extend(named.iter().filter(|(own, _)| *own == char).map(|(_, name)| name.to_string()));
    if char.is_ascii() {
        return all.into_iter().map(String::into_bytes).collect();
    }
    // Servers that read header bytes as Latin-1 write each byte back as a character. A charset
    // that lacks the character writes a question mark.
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
            Self::Odd(all) => all,
            Self::Separator(all) => all,
        }
    }

    fn longest(&self) -> usize {
        self.spellings().iter().map(Vec::len).max().unwrap_or(0)
    }

    fn run(&self) -> &[u8] {
        match self {
            Self::Run(run) => run,
            Self::Odd(_) | Self::Separator(_) => b"",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Match {
    No,
    /// The text ran out while it still agreed.
    Cut,
    /// With the end of the longest match.
    Whole(usize),
}

fn compare(own: &[u8], text: &[u8], mut at: usize) -> Match {
    for byte in own {
        at += text[at..].iter().take(MAX_NULS).take_while(|byte| **byte == 0).count();
        match text.get(at) {
            Some(sent) if sent.eq_ignore_ascii_case(byte) => at += 1,
            Some(_) => return Match::No,
            None => return Match::Cut,
        }
    }
    Match::Whole(at)
}

pub struct EchoForm {
    pieces: Vec<FormPiece>,
    /// The start of its longest run of letters and digits, which no escaping changes.
    pub anchor: Vec<u8>,
    /// The most bytes, NULs apart, that can come before the anchor and that a match can have.
    pub lead: usize,
    pub longest: usize,
}

impl EchoForm {
    /// `text` must not be empty.
    pub fn new(text: &str) -> Self {
        Self::spelt(text, |_, char| spellings(char))
    }

    /// `text` in a charset that has `encoded` for its characters.
    pub fn in_charset(text: &str, encoded: &[Vec<u8>]) -> Self {
        Self::spelt(text, |index, char| match char.is_ascii() {
            true => spellings(char),
            false => {
                let escaped =
                    encoded[index].iter().flat_map(|byte| format!("%{byte:02x}").into_bytes());
                vec![encoded[index].clone(), escaped.collect()]
            }
        })
    }

    /// `spell` gives the spellings of a character that is no ASCII letter or digit.
    fn spelt(text: &str, spell: impl Fn(usize, char) -> Vec<Vec<u8>>) -> Self {
        let mut pieces = Vec::new();
        for (index, char) in text.chars().enumerate() {
            match (char.is_ascii_alphanumeric(), pieces.last_mut()) {
                (true, Some(FormPiece::Run(run))) => run.push(char as u8),
                (true, _) => pieces.push(FormPiece::Run(vec![char as u8])),
                (false, _) => pieces.push(FormPiece::Odd(spell(index, char))),
            }
        }
        Self::of(pieces)
    }

    /// `bytes` as a list of numbers. They must not be empty.
    pub fn listed(bytes: &[u8], radix: Radix) -> Self {
        let number = |byte: &u8| match radix {
            Radix::Hex => {
                [FormPiece::Separator(&*SEPARATORS), FormPiece::Run(format!("{byte:02x}").into())]
            }
            Radix::Decimal => {
                [FormPiece::Separator(&SEPARATORS[..3]), FormPiece::Run(byte.to_string().into())]
            }
        };
        Self::of(bytes.iter().flat_map(number).skip(1).collect())
    }

    fn of(pieces: Vec<FormPiece>) -> Self {
        let usable = |at: &usize| pieces[*at].run().len().min(ANCHOR_LENGTH);
        let at = (0..pieces.len()).rev().max_by_key(usable).unwrap_or(0);
        Self {
            anchor: pieces[at].run()[..usable(&at)].to_vec(),
            lead: pieces[..at].iter().map(FormPiece::longest).sum(),
            longest: pieces.iter().map(FormPiece::longest).sum(),
            pieces,
        }
    }

    /// No match has fewer bytes than this.
    pub fn characters(&self) -> usize {
        self.pieces.iter().map(|piece| piece.run().len().max(1)).sum()
    }

    /// For each character, the ways in which it can be written.
    pub fn spellings_by_character(&self) -> impl Iterator<Item = impl Iterator<Item = &[u8]>> {
        self.pieces.iter().flat_map(|piece| {
            (0..piece.run().len().max(1)).map(move |at| {
                let spellings = piece.spellings().iter();
                spellings.map(move |own| if piece.run().is_empty() { own } else { &own[at..=at] })
            })
        })
    }

    /// Every byte that a match can hold, letter case apart.
    pub fn bytes(&self) -> impl Iterator<Item = u8> {
        self.pieces.iter().flat_map(FormPiece::spellings).flatten().copied()
    }

    /// The bytes that a match can start with, in the letter case that it was given in.
    pub fn first_bytes(&self) -> impl Iterator<Item = u8> {
        self.pieces[0].spellings().iter().map(|spelling| spelling[0])
    }

    pub fn match_at(&self, text: &[u8], start: usize) -> Match {
        let begins = |own: &Vec<u8>| compare(own, text, start) != Match::No;
        if text[start] == 0 || !self.pieces[0].spellings().iter().any(begins) {
            return Match::No;
        }
        let mut ends = SmallVec::<[usize; 4]>::from_elem(start, 1);
        let mut verdict = Match::No;
        for piece in &self.pieces {
            let mut next = SmallVec::new();
            for (at, own) in
                ends.iter().flat_map(|at| piece.spellings().iter().map(|own| (*at, own)))
            {
                match compare(own, text, at) {
                    Match::Whole(end) if !next.contains(&end) => next.push(end),
                    Match::Cut => verdict = Match::Cut,
                    _ => {}
                }
            }
            if next.is_empty() {
                return verdict;
            }
            ends = next;
        }
        ends.into_iter().max().map_or(verdict, Match::Whole)
    }
}

/// The base64 characters that `secret` alone decides, for each of the three places that it can have
/// in a longer text.
pub fn in_base64(secret: &str) -> impl Iterator<Item = String> {
    (0..3).map(move |offset: usize| {
        let encoded =
            BASE64_STANDARD_NO_PAD.encode([&[0; 2][..offset], secret.as_bytes()].concat());
        encoded[(offset * 8).div_ceil(6)..(offset + secret.len()) * 8 / 6].to_owned()
    })
}
