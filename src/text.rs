//! Other people's text: showing it on a terminal or in a log, and matching it.

use std::borrow::Cow;

/// Whether `char` could move the cursor, start a line or reverse the text around it.
pub fn is_unprintable(char: char) -> bool {
    char.is_control() || matches!(char, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with all that is unprintable but line ends and tabs as `\uXXXX`, so JSON stays JSON.
pub fn escape(text: &str) -> Cow<'_, str> {
    let needs_escape = |char| is_unprintable(char) && char != '\n' && char != '\t';
    let is_plain = |byte: &u8| matches!(byte, b' '..=b'~' | b'\n');
    if text.as_bytes().iter().all(is_plain) || !text.contains(needs_escape) {
        return text.into();
    }
    let spell =
        |char| if needs_escape(char) { format!("\\u{:04x}", char as u32) } else { char.into() };
    text.chars().map(spell).collect::<String>().into()
}

/// Whether `text` is these pieces in order, with anything between one and the next.
pub fn has_pieces(pieces: &[impl AsRef<[u8]>], text: &[u8]) -> bool {
    let [first, middle @ .., last] = pieces else {
        return pieces.first().is_some_and(|only| only.as_ref() == text);
    };
    let inner = text.strip_prefix(first.as_ref()).and_then(|rest| rest.strip_suffix(last.as_ref()));
    let skip = |rest: &[u8], piece: &[u8]| Some(memchr::memmem::find(rest, piece)? + piece.len());
    inner.is_some_and(|inner| {
        middle
            .iter()
            .try_fold(0, |at, piece| Some(at + skip(&inner[at..], piece.as_ref())?))
            .is_some()
    })
}

/// A star in `pattern` stands for any text.
pub fn matches(pattern: &str, text: &str) -> bool {
    has_pieces(&pattern.split('*').collect::<Vec<_>>(), text.as_bytes())
}
