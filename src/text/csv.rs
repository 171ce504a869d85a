//! Writes CSV that is safe to open in a spreadsheet.

/// A cell that a spreadsheet takes for neither a formula, a number nor a date.
pub fn csv_text(text: &str) -> String {
    let is_word = text.contains(|char: char| char.is_alphabetic() && !"eE".contains(char));
    let is_safe = text.is_empty() || is_word && !text.starts_with(['=', '+', '-', '@', '\t', '\r']);
    format!("\"{}{}\"", if is_safe { "" } else { "'" }, text.replace('"', "\"\""))
}

/// RFC 4180. Excel reads UTF-8 only after a byte order mark.
pub fn csv(titles: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let lines = std::iter::once(titles.join(",")).chain(rows.map(|row| row.join(",")));
    let text: String = lines.flat_map(|line| [line, "\r\n".into()]).collect();
    if text.is_ascii() { text } else { format!("\u{feff}{text}") }
}
