//! Writes CSV that is safe to open in a spreadsheet.

/// Quotes `text` as a CSV cell. A leading apostrophe is added if a spreadsheet could interpret the
/// text as a formula, a number or a date.
pub fn csv_text(text: &str) -> String {
    let is_word = text.contains(|char: char| char.is_alphabetic() && !"eE".contains(char));
    let is_safe = text.is_empty() || is_word && !text.starts_with(['=', '+', '-', '@', '\t', '\r']);
    format!("\"{}{}\"", if is_safe { "" } else { "'" }, text.replace('"', "\"\""))
}

/// Joins already quoted cells into a CSV document (RFC 4180). Non-ASCII output starts with a byte
/// order mark, which Excel needs to read it as UTF-8.
pub fn csv(titles: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let lines = std::iter::once(titles.join(",")).chain(rows.map(|row| row.join(",")));
    let text: String = lines.flat_map(|line| [line, "\r\n".into()]).collect();
    if text.is_ascii() { text } else { format!("\u{feff}{text}") }
}
