//! Finding a secret in text, however its punctuation has been escaped.
//!
//! Escaping leaves letters and digits alone, so one vectorised search for a secret's longest run
//! of them finds every spelling. The slow, exact comparison runs only around its hits.

use std::ops::Range;

use memchr::memmem::Finder;

/// All that holding back can reveal of a secret. With fewer, ordinary words would often be held.
const OPENING: usize = 2;

enum Piece {
    /// Letters and digits.
    Run(Vec<u8>),
    /// Any other character, as each of its spellings.
    Odd(Vec<String>),
}

fn spellings(char: char) -> Vec<String> {
    let code = u32::from(char);
    let bytes =
        |escape: &str| char.to_string().bytes().map(|byte| format!("{escape}{byte:02x}")).collect();
    let units = |escape: &str| {
        char.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("{escape}{unit:04x}")).collect()
    };
    let mut all = vec![
        char.to_string(),
        bytes("%"),
        bytes("%25"),
        bytes("\\x"),
        units("\\u"),
        units("\\\\u"),
    ];
    all.extend([format!("\\{char}"), format!("\\\\\\{char}")]);
    all.extend([format!("&#{code};"), format!("&#0{code};"), format!("&#x{code:x};")]);
    if !char.is_ascii() {
        // Servers that read header bytes as Latin-1 write each byte back as a character.
        all.extend([bytes("\\u00"), char.to_string().bytes().map(char::from).collect()]);
    }
    let named = [
        (' ', "+"),
        ('&', "&amp;"),
        ('<', "&lt;"),
        ('>', "&gt;"),
        ('"', "&quot;"),
        ('\'', "&apos;"),
        ('/', "&sol;"),
        ('+', "&plus;"),
        ('=', "&equals;"),
    ];
    all.extend(named.iter().filter(|(own, _)| *own == char).map(|(_, name)| name.to_string()));
    all
}

impl Piece {
    fn longest(&self) -> usize {
        match self {
            Self::Run(run) => run.len(),
            Self::Odd(spellings) => spellings.iter().map(String::len).max().unwrap_or(0),
        }
    }

    fn run(&self) -> &[u8] {
        match self {
            Self::Run(run) => run,
            Self::Odd(_) => b"",
        }
    }
}

struct Needle {
    pieces: Vec<Piece>,
    anchor: Finder<'static>,
    /// The most bytes that can come before the anchor, and that a whole match can have.
    lead: usize,
    longest: usize,
    /// The bytes that a match can start with.
    starts: [bool; 256],
}

impl Needle {
    fn new(secret: &str) -> Self {
        let mut pieces = Vec::new();
        for char in secret.chars() {
            match (char.is_ascii_alphanumeric(), pieces.last_mut()) {
                (true, Some(Piece::Run(run))) => run.push(char as u8),
                (true, _) => pieces.push(Piece::Run(vec![char as u8])),
                (false, _) => pieces.push(Piece::Odd(spellings(char))),
            }
        }
        let mut starts = [false; 256];
        match &pieces[0] {
            Piece::Run(run) => starts[usize::from(run[0])] = true,
            Piece::Odd(all) => {
                all.iter().for_each(|text| starts[usize::from(text.as_bytes()[0])] = true)
            }
        }
        let at = (0..pieces.len()).max_by_key(|at| pieces[*at].run().len()).unwrap_or(0);
        Self {
            anchor: Finder::new(pieces[at].run()).into_owned(),
            lead: pieces[..at].iter().map(Piece::longest).sum(),
            longest: pieces.iter().map(Piece::longest).sum(),
            pieces,
            starts,
        }
    }

    /// The end of the longest match at `start`, and whether the text ran out inside another.
    fn match_at(&self, text: &[u8], start: usize) -> (Option<usize>, bool) {
        if !self.starts[usize::from(text[start])] {
            return (None, false);
        }
        let (mut ends, mut cut) = (vec![start], false);
        for piece in &self.pieces {
            let mut next = Vec::new();
            for at in ends {
                let mut compare = |own: &[u8], same: fn(&[u8], &[u8]) -> bool| {
                    let length = own.len().min(text.len() - at);
                    if same(&own[..length], &text[at..at + length]) {
                        if length == own.len() { next.push(at + length) } else { cut = true }
                    }
                };
                match piece {
                    Piece::Run(run) => compare(run, |a, b| a == b),
                    Piece::Odd(all) => all
                        .iter()
                        .for_each(|own| compare(own.as_bytes(), <[u8]>::eq_ignore_ascii_case)),
                }
            }
            next.sort_unstable();
            next.dedup();
            ends = next;
            if ends.is_empty() {
                break;
            }
        }
        (ends.last().copied(), cut)
    }

    fn find(&self, text: &[u8], found: &mut Vec<Range<usize>>) {
        let mut tried = 0;
        while let Some(hit) =
            self.anchor.find(&text[tried..]).map(|hit| tried + hit).filter(|hit| *hit < text.len())
        {
            for start in hit.saturating_sub(self.lead).max(tried)..=hit {
                found.extend(self.match_at(text, start).0.map(|end| start..end));
            }
            tried = hit + 1;
        }
    }
}

/// The secrets that one route's replies must not reveal.
pub struct Needles {
    all: Vec<Needle>,
    /// The first `OPENING` characters of each.
    openings: Vec<Needle>,
    shortest: usize,
    /// The most that is ever held back.
    window: usize,
    /// A byte below this ends any match: a control character, or a space if no secret has one.
    lowest: u8,
}

impl Needles {
    /// `None` if there is nothing to look for.
    pub fn new<'a>(secrets: impl IntoIterator<Item = &'a str>) -> Option<Self> {
        let secrets: Vec<&str> = secrets.into_iter().filter(|secret| !secret.is_empty()).collect();
        let shortest = secrets.iter().map(|secret| secret.len()).min()?;
        let all: Vec<_> = secrets.iter().copied().map(Needle::new).collect();
        let opening =
            |secret: &&str| Needle::new(&secret.chars().take(OPENING).collect::<String>());
        Some(Self {
            openings: secrets.iter().map(opening).collect(),
            shortest,
            window: all.iter().map(|needle| needle.longest).max()?.next_power_of_two(),
            lowest: if secrets.iter().any(|secret| secret.contains(' ')) { b' ' } else { b'!' },
            all,
        })
    }

    /// Every whole match. They may overlap.
    pub fn find(&self, text: &[u8]) -> Vec<Range<usize>> {
        let mut found = Vec::new();
        if text.len() >= self.shortest {
            self.all.iter().for_each(|needle| needle.find(text, &mut found));
        }
        found
    }

    /// How much of `text` cannot be the start of a match that more text would complete.
    ///
    /// A client can see what is held back, and can often choose how a chunk ends. Holding exactly
    /// the prefixes of a secret would let it find the secret a character at a time. So a last word
    /// is held from wherever a secret's opening stands in it, whatever follows that.
    pub fn settled(&self, text: &[u8]) -> usize {
        let window = text.len().saturating_sub(self.window);
        let word = text[window..]
            .iter()
            .rposition(|byte| *byte < self.lowest)
            .map_or(window, |at| window + at + 1);
        let opens = |start: &usize| {
            self.openings.iter().any(|opening| opening.match_at(text, *start) != (None, false))
        };
        (word..text.len()).find(opens).unwrap_or(text.len())
    }

    /// `text` with its matches masked, if it has any.
    pub fn mask(&self, text: &[u8]) -> Option<Vec<u8>> {
        let found = self.find(text);
        (!found.is_empty()).then(|| masked(text, &found))
    }
}

/// `text` with stars over those parts of `ranges` that lie inside it.
pub fn masked(text: &[u8], ranges: &[Range<usize>]) -> Vec<u8> {
    let mut out = text.to_vec();
    for range in ranges {
        out[range.start.min(text.len())..range.end.min(text.len())].fill(b'*');
    }
    out
}
