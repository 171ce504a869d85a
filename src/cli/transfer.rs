//! The `store export` and `store import` commands.

use std::fs::File;
use std::io::{BufReader, BufWriter, stdin, stdout};
use std::path::Path;
use std::time::{Duration, Instant};

use super::output;
use super::output::remark;
use crate::access::validate;
use crate::clock;
use crate::config::Config;
use crate::process::atomic_file::AtomicFile;
use crate::process::failure::{Failure, Result};
use crate::store::{AuditEntry, Record, StoreLocation, archive};

#[derive(Default, serde::Serialize)]
struct RecordCounts {
    grants: u64,
    tokens: u64,
    counters: u64,
    audit_entries: u64,
    usage_rows: u64,
    /// The start of the one-second wait before the next progress line.
    #[serde(skip)]
    progress_timer: Option<Instant>,
}

impl RecordCounts {
    /// Counts `record`, and prints a progress line at most once a second.
    fn add(&mut self, record: &Record) {
        *match record {
            Record::Grant(_) => &mut self.grants,
            Record::Token(_) => &mut self.tokens,
            Record::Counter(_) => &mut self.counters,
            Record::Audit(_) => &mut self.audit_entries,
            Record::Usage(_) => &mut self.usage_rows,
            Record::Sealed(_) => return,
        } += 1;
        if self.progress_timer.get_or_insert_with(Instant::now).elapsed() >= Duration::from_secs(1)
        {
            remark(format!("… {}", self.summary()));
            self.progress_timer = None;
        }
    }

    fn summary(&self) -> String {
        let Self { grants, tokens, counters, audit_entries, usage_rows, .. } = self;
        format!(
            "grants: {grants}, tokens: {tokens}, counters: {counters}, audit entries: \
             {audit_entries}, usage rows: {usage_rows}"
        )
    }

    fn report(&self, verb: &str, json: bool) -> Result<()> {
        remark(format!("{verb} {}.", self.summary()));
        if json { output::json(self) } else { Ok(()) }
    }
}

/// Returns a function that prefixes an I/O error with the path of `file`.
fn with_path(file: &Path) -> impl Fn(std::io::Error) -> Failure {
    move |why| Failure::new(format!("{}: {why}", file.display()))
}

pub fn export(config: &Config, file: &Path, json: bool) -> Result<()> {
    let mut counts = RecordCounts::default();
    if let StoreLocation::Sqlite(path) = &config.store {
        // Fail if the store does not exist. Otherwise a mistyped path would produce an empty
        // archive that looks like a valid backup.
        path.metadata().map_err(with_path(path))?;
    }
    if file == Path::new("-") {
        archive::write(
            &mut *super::open_store(config)?,
            &mut BufWriter::new(stdout().lock()),
            |record| counts.add(record),
        )?;
        return counts.report("Exported", false);
    }
    let is_archive = || File::open(file).is_ok_and(archive::has_header);
    if file.metadata().is_ok_and(|old| !old.is_file() || old.len() > 0 && !is_archive()) {
        return Err(Failure::usage(
            "that file exists and is not an archive; name another file, or - for standard output",
        ));
    }
    let folder = std::path::absolute(file)?.with_file_name("");
    folder.metadata().map_err(with_path(&folder))?;
    let mut archive_file = AtomicFile::create(file).map_err(with_path(&folder))?;
    let owner = super::AsStoreOwner::switch(config)?;
    archive::write(&mut *config.store.open()?, &mut BufWriter::new(&mut archive_file), |record| {
        counts.add(record)
    })?;
    drop(owner);
    archive_file.commit().map_err(with_path(file))?;
    counts.report("Exported", json)
}

pub fn import(config: &Config, file: &Path, replace: bool, json: bool) -> Result<()> {
    let mut counts = RecordCounts::default();
    let accept = |record: &Record| {
        counts.add(record);
        validate::record(record).map_err(|(field, why)| format!("{field}: {why}"))
    };
    let mut records = match file == Path::new("-") {
        true => archive::read(stdin().lock(), accept)?,
        false => archive::read(BufReader::new(File::open(file).map_err(with_path(file))?), accept)?,
    };
    records.push(Record::Audit(AuditEntry {
        at: clock::now(),
        event: "imported".into(),
        grant: String::new(),
        client: String::new(),
        token: None,
        from: super::operator_name(),
        changes: None,
    }));
    remark(format!("Read a valid archive of {}.", counts.summary()));
    super::open_store(config)?.import(&records, replace)?;
    counts.report("Imported", json)
}
