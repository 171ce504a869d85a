//! Prints a command's output, as tables for people or as JSON for scripts.

use std::io::{ErrorKind, Write};

use tabwriter::TabWriter;

use crate::process::failure::Result;
use crate::text::{escape, is_unprintable};

/// Prints a line to standard output. A closed pipe, as when the output goes to `head`, is not an
/// error.
pub fn print(text: impl std::fmt::Display) -> Result<()> {
    match writeln!(std::io::stdout().lock(), "{}", escape(&text.to_string())) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Prints a line to standard error, so that it stays out of the output that a script reads.
pub fn remark(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr().lock(), "{}", escape(&text.to_string()));
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| remark(format_args!("warning: {warning}")));
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

/// Prints `rows` in aligned columns. Unprintable characters become spaces, so that a cell cannot
/// move the cursor or start a new line.
pub fn table(rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>) -> Result<()> {
    let mut columns = TabWriter::new(Vec::new()).minwidth(0);
    for row in rows {
        let cells: Vec<_> = row.into_iter().map(|cell| cell.replace(is_unprintable, " ")).collect();
        writeln!(columns, "{}", cells.join("\t"))?;
    }
    let text =
        columns.into_inner().map_err(|_| std::io::Error::other("cannot lay out the table"))?;
    print(String::from_utf8_lossy(&text).lines().map(str::trim_end).collect::<Vec<_>>().join("\n"))
}

pub fn table_with_titles<const N: usize>(
    titles: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    table(std::iter::once(titles.map(String::from)).chain(rows))
}
