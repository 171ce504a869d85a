//! Showing other people's text on a terminal or in a log.

/// Whether `char` could move the cursor, start a line or reverse the text around it.
pub fn is_unprintable(char: char) -> bool {
    char.is_control() || matches!(char, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
