//! Background jobs in SQLite. The writes run inside the caller's transaction.

use rusqlite::{Connection, Params};

use super::counters::Counters;
use super::read::{rows, run};
use super::usage;
use crate::clock::Millis;
use crate::store::*;

fn read(db: &Connection, sql: &str, params: impl Params) -> Result<Vec<Job>> {
    rows(db, sql, params, |row| {
        serde_json::from_str(&row.get::<_, String>(0)?).map_err(|_| StoreError::Damaged("a job"))
    })
}

pub fn find(db: &Connection, id: &str) -> Result<Option<Job>> {
    Ok(read(db, "SELECT data FROM jobs WHERE id = ?", [id])?.pop())
}

pub fn due(db: &Connection, until: Millis, limit: usize) -> Result<Vec<Job>> {
    read(db, "SELECT data FROM jobs WHERE due_at <= ? ORDER BY due_at, id LIMIT ?", (until, limit))
}

pub fn start(counters: &Counters, job: &Job) -> Result<Outcome> {
    let db = counters.db;
    run(db, "INSERT OR IGNORE INTO jobs VALUES (?, ?, ?)", (&job.id, job.due_at, to_json(job)))?;
    let is_stored = find(db, &job.id)?.as_ref() == Some(job);
    match job.hold() {
        Some(hold) if is_stored => counters.renew(&hold, job.held_until())?,
        Some(hold) => counters.settle(&hold, &[None, None])?,
        None => Outcome::Done,
    };
    Ok(if is_stored { Outcome::Done } else { Outcome::Outdated })
}

pub fn end(
    counters: &Counters,
    job: &Job,
    shares: &BudgetShares,
    rows: &[Usage],
) -> Result<Outcome> {
    if run(counters.db, "DELETE FROM jobs WHERE id = ?", [&job.id])? == 0 {
        return Ok(Outcome::NotFound);
    }
    job.hold().map(|hold| counters.settle(&hold, shares)).transpose()?;
    rows.iter().try_for_each(|row| usage::add(counters.db, row))?;
    Ok(Outcome::Done)
}
