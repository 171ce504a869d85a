//! Adds, reads and deletes rows of usage in SQLite.

use std::sync::LazyLock;

use rusqlite::{Connection, ToSql, params_from_iter};

use super::read::{rows, run};
use crate::clock::{DAY, Millis};
use crate::quantity::LARGEST_SUM;
use crate::store::*;

const NUMBERS: &str =
    "calls, refused, errors, bytes_in, bytes_out, units, estimated, millionths, rest";

pub fn add(db: &Connection, row: &Usage) -> Result<()> {
    static SQL: LazyLock<String> = LazyLock::new(|| {
        let sum = |name| format!("{name} = min({name} + excluded.{name}, {LARGEST_SUM})");
        let sums = NUMBERS.split(", ").map(sum).collect::<Vec<_>>().join(", ");
        format!("INSERT INTO usage VALUES (?{}) ON CONFLICT DO UPDATE SET {sums}", ", ?".repeat(12))
    });
    let key: [&dyn ToSql; 4] = [&row.grain.name(), &row.start, &row.grant, &row.route];
    if row.tally.unpriced > 0 {
        let sql = "INSERT INTO unpriced VALUES (?, ?, ?, ?, min(?, ?6))
                   ON CONFLICT DO UPDATE SET count = min(count + excluded.count, ?6)";
        run(
            db,
            sql,
            params_from_iter(key.into_iter().chain([&row.tally.unpriced as _, &LARGEST_SUM as _])),
        )?;
    }
    let numbers = row.tally.numbers();
    run(db, &SQL, params_from_iter(key.into_iter().chain(numbers.iter().map(|number| number as _))))
        .map(drop)
}

pub fn add_batch(
    db: &Connection,
    sender: &str,
    number: u64,
    rows: &[Usage],
    now: Millis,
) -> Result<()> {
    let sql = "INSERT INTO usage_senders VALUES (?1, ?2, ?3)
               ON CONFLICT DO UPDATE SET number = ?2, at = ?3 WHERE number < ?2";
    match run(db, sql, (sender, number, now))? {
        0 => Ok(()),
        _ => rows.iter().try_for_each(|row| add(db, row)),
    }
}

pub fn read(db: &Connection, range: &UsageRange, visit: &mut dyn FnMut(Usage<&str>)) -> Result<()> {
    let (index, filter) = match range.grant {
        Some(_) => ("INDEXED BY usage_by_grant", "grant_id = ?"),
        None => ("", "? IS NULL"),
    };
    let mut query = db.prepare_cached(&format!(
        "SELECT {NUMBERS}, start, grant_id, route, ifnull(count, 0) FROM usage {index}
         LEFT JOIN unpriced USING (grain, start, grant_id, route)
         WHERE {filter} AND grain = ? AND start >= ? AND start < ?"
    ))?;
    let mut rows = query.query((range.grant, range.grain.name(), range.from, range.until))?;
    while let Some(row) = rows.next()? {
        let text = |at| row.get_ref(at)?.as_str().map_err(|_| StoreError::Damaged("usage"));
        let mut numbers = [0; 9];
        for (at, number) in numbers.iter_mut().enumerate() {
            *number = row.get(at)?;
        }
        let tally = Tally::from_numbers(numbers, row.get(12)?);
        visit(Usage {
            grain: range.grain,
            start: row.get(9)?,
            grant: text(10)?,
            route: text(11)?,
            tally,
        });
    }
    Ok(())
}

/// Deletes a batch of old hourly rows and a batch of old daily rows. Returns the larger of the two
/// counts.
pub fn sweep(db: &Connection, before: [Millis; 2], now: Millis) -> Result<u64> {
    run(db, "DELETE FROM usage_senders WHERE at < ?", [now.saturating_sub(7 * DAY)])?;
    // The keys are read first, because SQLite scans the whole table for `DELETE … WHERE (key) IN
    // (…)`.
    let due = "SELECT start, grant_id, route FROM usage WHERE grain = ? AND start < ? LIMIT ?";
    let delete = "DELETE FROM usage WHERE grain = ? AND start = ? AND grant_id = ? AND route = ?";
    let mut most = 0;
    for (grain, before) in Grain::ALL.into_iter().zip(before) {
        let keys: Vec<(Millis, String, String)> =
            rows(db, due, (grain.name(), before, SWEEP_BATCH), |row| Ok(row.try_into()?))?;
        run(db, "DELETE FROM unpriced WHERE grain = ? AND start < ?", (grain.name(), before))?;
        most = most.max(keys.len() as u64);
        for (start, grant, route) in keys {
            run(db, delete, (grain.name(), start, grant, route))?;
        }
    }
    Ok(most)
}
