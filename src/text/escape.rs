//! Makes untrusted text safe to show on a terminal or in a log.

use std::borrow::Cow;

/// Whether `char` could move the cursor, start a line or reverse the text around it.
pub fn is_unprintable(char: char) -> bool {
    char.is_control() || matches!(char, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Replaces each unprintable character except line feed and tab with `\uXXXX`. That notation keeps
/// JSON text valid.
pub fn escape(text: &str) -> Cow<'_, str> {
    let needs_escape = |char| is_unprintable(char) && char != '\n' && char != '\t';
    let is_plain = |byte: &u8| matches!(byte, b' '..=b'~' | b'\n');
    if text.as_bytes().iter().all(is_plain) || !text.contains(needs_escape) {
        return text.into();
    }
    let encode =
        |char| if needs_escape(char) { format!("\\u{:04x}", char as u32) } else { char.into() };
    text.chars().map(encode).collect::<String>().into()
}
