//! The store in one SQLite file, shared by every process on the machine.

mod counters;
mod disk_reserve;
mod jobs;
mod open;
mod read;
mod usage;
mod write;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode, TransactionBehavior};

use self::disk_reserve::{DiskReserve, SPARE};
use super::*;

const CHECKPOINT_WITHIN: Duration = Duration::from_secs(5);

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure | ErrorCode::CannotOpen) => {
                Self::NoSpace(error.to_string())
            }
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

pub struct Sqlite {
    db: Connection,
    path: PathBuf,
    inode: Option<u64>,
    /// Whether the connection is currently set to flush each commit to the disk.
    durable: bool,
}

fn inode(path: &Path) -> Option<u64> {
    path.metadata().ok().map(|file| file.ino())
}

impl Sqlite {
    pub fn open(path: &Path) -> Result<Self> {
        // Opening can need disk space, because SQLite then creates its `-wal` and `-shm` files.
        let db = match open::open(path) {
            Err(StoreError::NoSpace(_)) => DiskReserve::beside(path).spend(|| open::open(path)),
            opened => opened,
        }?;
        Ok(Self { db, path: path.into(), inode: inode(path), durable: true })
    }

    /// Moves the whole write-ahead log into the database file. SQLite does this when its last
    /// connection closes, but workers exit without closing their connections.
    pub fn checkpoint(&self) -> Result<()> {
        match self.empty_log() {
            Err(StoreError::NoSpace(_)) => {
                DiskReserve::beside(&self.path).spend(|| self.empty_log())
            }
            result => result,
        }
    }

    fn empty_log(&self) -> Result<()> {
        // While another worker runs a checkpoint, this pragma reports "busy" at once and ignores
        // the busy timeout. So it is retried in a loop.
        let started = Instant::now();
        while self.db.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0))? {
            if started.elapsed() > CHECKPOINT_WITHIN {
                return Err(StoreError::Unavailable("another process is using the file".into()));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    /// Fails if the database file has been deleted or replaced. This connection would still use the
    /// old file while other processes use the new file, so it would miss their revocations.
    fn check_same_file(&self) -> Result<()> {
        if inode(&self.path) == self.inode {
            return Ok(());
        }
        let path = self.path.display();
        Err(StoreError::Unavailable(format!("{path} was moved or replaced: restart Keyward")))
    }

    /// How much the file will grow when the write-ahead log is moved into it.
    fn pending_growth(&self) -> Result<u64> {
        let pragma = |sql| self.db.prepare_cached(sql)?.query_row([], |row| row.get::<_, u64>(0));
        let size = pragma("PRAGMA page_count")? * pragma("PRAGMA page_size")?;
        Ok(size.saturating_sub(self.path.metadata().map_or(size, |file| file.len())))
    }

    fn apply(&mut self, writes: &[Write], now: Now, is_full: bool) -> Result<Vec<Outcome>> {
        self.commit(writes.iter().any(Write::is_durable), |db| {
            let counters = counters::Counters { db, now };
            let batch = write::WriteContext { db, now: now.wall, counters, is_full };
            writes.iter().map(|write| batch.apply(write)).collect()
        })
    }

    fn commit<T>(
        &mut self,
        durable: bool,
        change: impl FnOnce(&Connection) -> Result<T>,
    ) -> Result<T> {
        self.check_same_file()?;
        if durable != self.durable {
            self.db.pragma_update(None, "synchronous", if durable { "FULL" } else { "NORMAL" })?;
            self.durable = durable;
        }
        let tx = self.db.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let result = change(&tx)?;
        tx.commit()?;
        Ok(result)
    }
}

impl Store for Sqlite {
    fn write(&mut self, writes: &[Write], now: Now) -> Result<Vec<Outcome>> {
        self.check_same_file()?;
        let reserve = DiskReserve::beside(&self.path);
        let kept = reserve.keep(SPARE + self.pending_growth()?);
        if !writes.iter().all(Write::is_essential) {
            return kept.and_then(|()| self.apply(writes, now, false));
        }
        match self.apply(writes, now, kept.is_err()) {
            Err(StoreError::NoSpace(_)) => reserve.spend(|| {
                // After a checkpoint, SQLite overwrites the log from its start and needs no new
                // space.
                let _ = self.db.query_row("PRAGMA wal_checkpoint(RESTART)", [], |_| Ok(()));
                self.apply(writes, now, true)
            }),
            result => result,
        }
    }

    fn grant(&mut self, id: &str) -> Result<Option<Grant>> {
        read::grant(&self.db, id)
    }

    fn counter(&mut self, key: &str) -> Result<Option<Counter>> {
        read::counter(&self.db, key)
    }

    fn counters(&mut self) -> Result<Vec<Counter>> {
        read::counters(&self.db)
    }

    fn swept_until(&mut self) -> Result<Option<Millis>> {
        if !self.db.table_exists(None, "swept")? {
            return Ok(None);
        }
        Ok(self.db.query_row("SELECT max(until) FROM swept", [], |row| row.get(0))?)
    }

    fn sealed(&mut self) -> Result<Vec<Sealed>> {
        self.check_same_file()?;
        read::sealed(&self.db)
    }

    fn job(&mut self, id: &str) -> Result<Option<Job>> {
        jobs::find(&self.db, id)
    }

    fn due_jobs(&mut self, until: Millis, limit: usize) -> Result<Vec<Job>> {
        jobs::due(&self.db, until, limit)
    }

    fn grants(&mut self, from: Seek, limit: usize) -> Result<Page<Grant>> {
        read::grants(&self.db, from, limit)
    }

    fn tokens(&mut self, grant: Option<&str>, from: Seek, limit: usize) -> Result<Page<Token>> {
        read::tokens(&self.db, grant, from, limit)
    }

    fn audit(&mut self, grant: Option<&str>, from: Seek, limit: usize) -> Result<Page<AuditEntry>> {
        read::audit(&self.db, grant, from, limit)
    }

    fn usage(&mut self, range: &UsageRange, visit: &mut dyn FnMut(Usage<&str>)) -> Result<()> {
        usage::read(&self.db, range, visit)
    }

    fn changes(&mut self, after: &Cursor) -> Result<Feed> {
        self.check_same_file()?;
        feed::decode(after, read::feed_from(&self.db, after)?, |id| read::grant(&self.db, id))
    }

    fn snapshot(&mut self, history: bool, visit: &mut dyn FnMut(Record)) -> Result<Cursor> {
        let db = self.db.transaction()?;
        let cursor = read::last_cursor(&db)?;
        each(|from, n| read::grants(&db, from, n), |grant| visit(Record::Grant(grant.into())))?;
        each(|from, n| read::tokens(&db, None, from, n), |token| visit(Record::Token(token)))?;
        if history {
            read::counters(&db)?.into_iter().map(Record::Counter).for_each(&mut *visit);
            each(|from, n| read::audit(&db, None, from, n), |entry| visit(Record::Audit(entry)))?;
            for grain in Grain::ALL {
                usage::read(&db, &UsageRange::all(grain), &mut |row| {
                    visit(Record::Usage(row.owned().into()))
                })?;
            }
            read::sealed(&db)?.into_iter().map(Record::Sealed).for_each(visit);
        }
        Ok(cursor)
    }

    fn import(&mut self, records: &[Record], replace: bool) -> Result<()> {
        // The page cache is raised to 64 MiB so that it can hold the index of token ids, which an
        // import writes in random order.
        self.db.pragma_update(None, "cache_size", -65_536)?;
        self.commit(true, |db| {
            if !replace && !read::grants(db, Seek::NEWEST, 1)?.is_empty() {
                return Err(StoreError::NotEmpty);
            }
            db.execute_batch(
                "DELETE FROM grants; DELETE FROM tokens; DELETE FROM counters;
                 DELETE FROM audit; DELETE FROM feed; DELETE FROM usage; DELETE FROM unpriced;",
            )?;
            for record in records {
                match record {
                    Record::Grant(grant) => write::insert_grant(db, grant),
                    Record::Token(token) => write::insert_token(db, token),
                    Record::Counter(counter) => counters::insert_counter(db, counter),
                    Record::Audit(entry) => write::insert_audit(db, entry),
                    Record::Usage(row) => usage::add(db, row),
                    Record::Sealed(sealed) => write::seal(db, sealed).map(drop),
                }?;
            }
            write::announce(db, feed::GENESIS)
        })
    }
}
