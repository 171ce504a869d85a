//! Printing: tables for people, JSON for scripts.

use std::io::{ErrorKind, Write};

use tabwriter::TabWriter;

use crate::process::failure::Result;
use crate::text::{escape, is_unprintable};

/// Prints a line. A reader that has had enough, such as `head`, is no failure.
pub fn print(text: impl std::fmt::Display) -> Result<()> {
    match writeln!(std::io::stdout().lock(), "{}", escape(&text.to_string())) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Says something to the person, outside what a script reads.
pub fn remark(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr().lock(), "{}", escape(&text.to_string()));
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| remark(format_args!("warning: {warning}")));
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

/// Aligned columns. No cell can move the cursor or start a line.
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
