//! Running statements, and reading rows out of SQLite.

use rusqlite::{Connection, Params, Row};

use crate::secret::Digest;
use crate::store::*;

const GRANT: &str = "SELECT seq, id, terms, secret, previous, previous_until, used, revoked_at,
                     last_used_at, current FROM grants";
const AUDIT: &str = "SELECT seq, at, event, grant_id, client, token, origin, changes FROM audit";
const TOKEN: &str = "SELECT seq, digest, grant_id, issued_at, expires_at FROM tokens";

pub fn rows<T>(
    db: &Connection,
    sql: &str,
    params: impl Params,
    read: impl FnMut(&Row) -> Result<T>,
) -> Result<Vec<T>> {
    db.prepare_cached(sql)?.query_and_then(params, read)?.collect()
}

/// Runs a statement, and returns how many rows it changed.
pub fn run(db: &Connection, sql: &str, params: impl Params) -> Result<u64> {
    Ok(db.prepare_cached(sql)?.execute(params)? as u64)
}

/// Returns the SQL that ends a query for one page of records, and the position to bind to the first
/// `?` in that SQL.
fn page_clause(from: Seek) -> (&'static str, u64) {
    match from {
        Seek::After(position) => ("seq > ? ORDER BY seq LIMIT ?", position),
        Seek::Before(position) => ("seq < ? ORDER BY seq DESC LIMIT ?", position),
    }
}

fn grant_row(row: &Row) -> Result<(u64, Grant)> {
    let previous: Option<[u8; 32]> = row.get(4)?;
    let stored = StoredTerms { terms: row.get(2)?, current: row.get(9)?, revoked_at: row.get(7)? };
    let (terms, revoked_at) = stored.read()?;
    let grant = Grant {
        id: row.get(1)?,
        terms,
        secret: Digest(row.get(3)?),
        previous: previous.map(Digest).zip(row.get(5)?),
        used: row.get(6)?,
        revoked_at,
        last_used_at: row.get(8)?,
    };
    Ok((row.get(0)?, grant))
}

fn token_row(row: &Row) -> Result<(u64, Token)> {
    let token = Token {
        digest: Digest(row.get(1)?),
        grant: row.get(2)?,
        issued_at: row.get(3)?,
        expires_at: row.get(4)?,
    };
    Ok((row.get(0)?, token))
}

fn counter_row(row: &Row) -> Result<Counter> {
    Ok(Counter { key: row.get(0)?, used: row.get(1)?, ends_at: row.get(2)? })
}

pub fn grant(db: &Connection, id: &str) -> Result<Option<Grant>> {
    let mut found = rows(db, &format!("{GRANT} WHERE id = ?"), [id], grant_row)?;
    Ok(found.pop().map(|(_, grant)| grant))
}

pub fn grants(db: &Connection, from: Seek, limit: usize) -> Result<Page<Grant>> {
    let (page, position) = page_clause(from);
    rows(db, &format!("{GRANT} WHERE {page}"), (position, limit), grant_row)
}

pub fn tokens(
    db: &Connection,
    grant: Option<&str>,
    from: Seek,
    limit: usize,
) -> Result<Page<Token>> {
    let filter = if grant.is_some() { "grant_id = ?" } else { "? IS NULL" };
    let live = "NOT EXISTS (SELECT 1 FROM grants WHERE id = grant_id AND revoked_at > 0)";
    let (page, position) = page_clause(from);
    let sql = format!("{TOKEN} WHERE {filter} AND {live} AND {page}");
    rows(db, &sql, (grant, position, limit), token_row)
}

pub fn counter(db: &Connection, key: &str) -> Result<Option<Counter>> {
    Ok(rows(db, "SELECT key, used, ends_at FROM counters WHERE key = ?", [key], counter_row)?.pop())
}

pub fn counters(db: &Connection) -> Result<Vec<Counter>> {
    rows(db, "SELECT key, used, ends_at FROM counters", [], counter_row)
}

pub fn sealed(db: &Connection) -> Result<Vec<Sealed>> {
    if !db.table_exists(None, "sealed")? {
        return Ok(Vec::new());
    }
    rows(db, "SELECT key, version, data FROM sealed ORDER BY key", [], |row| {
        Ok(Sealed { key: Digest(row.get(0)?), version: row.get(1)?, data: row.get(2)? })
    })
}

pub fn audit(
    db: &Connection,
    grant: Option<&str>,
    from: Seek,
    limit: usize,
) -> Result<Page<AuditEntry>> {
    let (page, position) = page_clause(from);
    let sql = format!("{AUDIT} WHERE (?1 IS NULL OR grant_id = ?1) AND {page}");
    rows(db, &sql, (grant, position, limit), |row| {
        let (seq, at, event, grant, client, token, from, changes) = row.try_into()?;
        Ok((seq, AuditEntry { at, event, grant, client, token, from, changes }))
    })
}

pub fn last_cursor(db: &Connection) -> Result<Cursor> {
    let sql = "SELECT seq || ' ' || nonce FROM feed ORDER BY seq DESC LIMIT 1";
    Ok(Cursor(db.query_row(sql, [], |row| row.get(0))?))
}

/// Reads a batch of the feed (the log of changes), starting with the entry at `cursor` itself. Each
/// entry is returned as its cursor and its text.
pub fn feed_from(db: &Connection, cursor: &Cursor) -> Result<Vec<(String, String)>> {
    // Without the cast, SQLite would compile the statement again each time that LIMIT is bound.
    let sql = "SELECT seq || ' ' || nonce, entry FROM feed
               WHERE seq >= CAST(? AS INTEGER) ORDER BY seq LIMIT CAST(? AS INTEGER)";
    rows(db, sql, (&cursor.0, feed::BATCH), |row| Ok(row.try_into()?))
}
