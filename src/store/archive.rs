//! The file that `store export` writes and `store import` reads.
//!
//! An archive is JSON lines: a header, the records, and a trailer with the SHA-256 of the lines
//! before it. `read` checks the whole file before it returns, so a damaged archive never reaches a
//! store.

use std::collections::HashSet;
use std::io::{self, BufRead, Read, Write};

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use super::{FORMAT, Record, Store, StoreError, is_console_key, to_json};
use crate::process::failure::Failure;

/// The maximum length of an archive's first line, in bytes. The limit is low, so that a file which
/// is not an archive is refused at once.
const LONGEST_HEADER: u64 = 4096;

/// The maximum length of one record's line, in bytes. This is enough for any grant made with the
/// CLI, because Linux limits a command line to 6 MiB.
const LONGEST_LINE: u64 = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ArchiveError {
    #[error("the file is not a Keyward archive")]
    Foreign,
    #[error("the archive has format {0} and this release reads up to {FORMAT}: upgrade Keyward")]
    Newer(u32),
    #[error("the archive is damaged at line {0}: {1}")]
    Damaged(u64, &'static str),
    #[error("the archive cannot be imported: line {0}: {1}")]
    Invalid(u64, String),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<ArchiveError> for Failure {
    fn from(error: ArchiveError) -> Self {
        Self::new(error.to_string())
    }
}

#[derive(Serialize, Deserialize)]
struct ArchiveHeader {
    keyward_archive: u32,
}

#[derive(Serialize, Deserialize)]
struct ArchiveTrailer {
    sha256: String,
}

/// Writes the whole store to `out`, calling `progress` with each record.
pub fn write(
    store: &mut dyn Store,
    out: &mut impl Write,
    mut progress: impl FnMut(&Record),
) -> Result<(), ArchiveError> {
    let mut hash = Sha256::new();
    let mut line = |text: String| {
        hash.update(&text);
        writeln!(out, "{text}")
    };
    let mut written = line(to_json(&ArchiveHeader { keyward_archive: FORMAT }));
    let mut grants = HashSet::new();
    store.snapshot(true, &mut |record| {
        match &record {
            Record::Grant(grant) => drop(grants.insert(grant.id.clone())),
            // A token whose grant is not in the archive is left out. This happens on Redis if the
            // grant was created during the export, after the grants had been read.
            Record::Token(token) if !grants.contains(&token.grant) => return,
            Record::Counter(counter) if is_console_key(&counter.key) => return,
            _ => {}
        }
        if written.is_ok() {
            written = line(to_json(&record));
            progress(&record);
        }
    })?;
    written?;
    writeln!(out, "{}", to_json(&ArchiveTrailer { sha256: hex::encode(hash.finalize()) }))?;
    Ok(out.flush()?)
}

/// Whether `input` starts with the header of an archive.
pub fn has_header(input: impl Read) -> bool {
    ArchiveHeader::deserialize(&mut serde_json::Deserializer::from_reader(
        input.take(LONGEST_HEADER),
    ))
    .is_ok()
}

/// Reads and checks a whole archive. `accept` validates each record, and returns the reason if the
/// record is invalid.
pub fn read(
    mut input: impl BufRead,
    mut accept: impl FnMut(&Record) -> Result<(), String>,
) -> Result<Vec<Record>, ArchiveError> {
    let mut hash = Sha256::new();
    let mut records = Vec::new();
    let mut grants = HashSet::new();
    let mut token_ids = HashSet::new();
    let mut buffer = Vec::new();
    let mut number = 0;
    loop {
        number += 1;
        let damaged = |why| Err(ArchiveError::Damaged(number, why));
        buffer.clear();
        let longest = if number == 1 { LONGEST_HEADER } else { LONGEST_LINE };
        let length = input.by_ref().take(longest).read_until(b'\n', &mut buffer)?;
        let line = buffer.trim_ascii_end();
        if number == 1 {
            let header: ArchiveHeader =
                serde_json::from_slice(line).map_err(|_| ArchiveError::Foreign)?;
            if header.keyward_archive > FORMAT {
                return Err(ArchiveError::Newer(header.keyward_archive));
            }
        } else if length == 0 {
            return damaged("it ends too soon");
        } else if let Ok(record) = serde_json::from_slice::<Record>(line) {
            match &record {
                Record::Grant(grant) if !grants.insert(grant.id.clone()) => {
                    return damaged("a grant is repeated");
                }
                Record::Token(token) if !grants.contains(&token.grant) => {
                    return damaged("a token has no grant");
                }
                Record::Token(token)
                    if !token_ids.insert(token.digest.0.first_chunk::<8>().copied()) =>
                {
                    return damaged("a token is repeated");
                }
                _ => accept(&record).map_err(|why| ArchiveError::Invalid(number, why))?,
            }
            records.push(record);
        } else {
            return match serde_json::from_slice::<ArchiveTrailer>(line) {
                Err(_) => damaged("this is not a record"),
                Ok(end) if end.sha256 != hex::encode(hash.finalize()) => {
                    damaged("the checksum differs")
                }
                Ok(_) if !input.fill_buf()?.trim_ascii().is_empty() => {
                    damaged("more follows the checksum")
                }
                Ok(_) => Ok(records),
            };
        }
        hash.update(line);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const FORMAT_1: &[u8] = include_bytes!("../../tests/fixtures/format-1.jsonl");

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_cut_or_changed_byte_is_noticed(at in 0..FORMAT_1.len() - 1, byte in b'!'..=b'~') {
            prop_assert!(read(FORMAT_1, |_| Ok(())).is_ok_and(|records| !records.is_empty()));
            prop_assert!(read(&FORMAT_1[..at], |_| Ok(())).is_err());
            let mut changed = FORMAT_1.to_vec();
            changed[at] = byte;
            prop_assert_eq!(read(&changed[..], |_| Ok(())).is_ok(), changed == FORMAT_1);
        }
    }
}
