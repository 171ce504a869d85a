//! Opening the SQLite file: its mode, its format version and its schema.
//!
//! A file from another program or from a later release is refused before anything is written to it.

use std::fs::OpenOptions;
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

use super::write::announce;
use crate::store::{FIRST_FORMAT, FORMAT, Result, StoreError, feed};

/// The ASCII bytes "KWRD". They are stored as SQLite's `application_id`, to mark the file as
/// Keyward's.
const APPLICATION_ID: u32 = 0x4b57_5244;

/// How long to wait for another process to release its lock on the database. This is far longer
/// than Keyward's own transactions take, but short enough that a waiting client gets a timely
/// error.
const LOCK_WAIT: Duration = Duration::from_secs(2);

pub fn open(path: &Path) -> Result<Connection> {
    let named = |why| format!("{}: {why}", path.display());
    create_private(path).and_then(|()| connect(path)).map_err(|error| match error {
        StoreError::Unavailable(why) => StoreError::Unavailable(named(why)),
        StoreError::NoSpace(why) => StoreError::NoSpace(named(why)),
        other => other,
    })
}

/// Creates the database file with mode 0600, which SQLite then copies to its `-wal` and `-shm`
/// files. An existing file must not be opened here, because closing it would release the POSIX
/// locks of this process's other connections.
fn create_private(path: &Path) -> Result<()> {
    match OpenOptions::new().write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => {
            Err(StoreError::Unavailable(error.to_string()))
        }
        _ => Ok(()),
    }
}

fn connect(path: &Path) -> Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let mut db = Connection::open_with_flags(path, flags)?;
    db.busy_timeout(LOCK_WAIT)?;
    db.set_prepared_statement_cache_capacity(64);
    let needs_set_up = is_new(&db)? || lacks_additions(&db)? || !db.table_exists(None, "jobs")?;
    use_wal(&db)?;
    // `wal_autocheckpoint` is raised so that SQLite moves its write-ahead log into the file less
    // often. An index page that changes often is then written once instead of many times.
    db.execute_batch(
        "PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 8000;
         PRAGMA journal_size_limit = 67108864; PRAGMA temp_store = MEMORY;",
    )?;
    if needs_set_up {
        set_up(&mut db)?;
    }
    Ok(db)
}

fn is_new(db: &Connection) -> Result<bool> {
    let (owner, format, tables): (i64, i64, i64) = db.query_row(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
         FROM pragma_application_id, pragma_user_version",
        [],
        |row| row.try_into(),
    )?;
    if owner != i64::from(APPLICATION_ID) && tables > 0 {
        return Err(StoreError::Unavailable("this database belongs to another program".into()));
    }
    if format > FORMAT.into() {
        return Err(StoreError::Newer(format as u32));
    }
    Ok(tables == 0)
}

/// Switches the database to write-ahead logging. This function has its own retry loop, because
/// SQLite ignores the busy timeout when two processes switch at once.
fn use_wal(db: &Connection) -> Result<()> {
    let started = Instant::now();
    loop {
        match db.execute_batch("PRAGMA journal_mode = WAL") {
            Err(error)
                if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
                    && started.elapsed() < LOCK_WAIT =>
            {
                std::thread::sleep(Duration::from_millis(5));
            }
            result => return Ok(result?),
        }
    }
}

fn lacks_additions(db: &Connection) -> Result<bool> {
    Ok(!db.column_exists(None, "grants", "current")?)
}

/// Creates the missing tables in one transaction, so a process that is killed leaves the file
/// unchanged.
fn set_up(db: &mut Connection) -> Result<()> {
    let tx = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
    if is_new(&tx)? {
        tx.execute_batch(include_str!("schema.sql"))?;
        tx.pragma_update(None, "application_id", APPLICATION_ID)?;
        tx.pragma_update(None, "user_version", FIRST_FORMAT)?;
        announce(&tx, feed::GENESIS)?;
    }
    if lacks_additions(&tx)? {
        tx.execute_batch(include_str!("additions.sql"))?;
    }
    tx.execute_batch(include_str!("metering.sql"))?;
    Ok(tx.commit()?)
}
