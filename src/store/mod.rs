//! Durable storage for grants, tokens, counters, usage and the audit trail, on SQLite or on Redis.
//!
//! Every method of `Store` blocks, so a worker calls them only on dedicated threads. A write is
//! committed atomically with its entry in the feed, the log of changes that workers follow. Both
//! stores follow the same rules, and the tests in `agreement/` check that.

#[cfg(test)]
mod agreement;
pub mod archive;
mod counter_key;
mod feed;
mod format;
mod grant;
mod hold;
mod job;
mod page;
mod records;
mod redis;
mod sqlite;
mod usage;
mod writer;
mod writes;

use std::path::{Path, PathBuf};

pub use self::counter_key::{CounterKind, current_key, fraction_key, is_console_key};
pub use self::feed::{Change, Cursor, Feed};
pub use self::format::FORMAT;
use self::format::{FIRST_FORMAT, StoredTerms};
pub use self::grant::{Ended, Grant, KEY_TTL, Terms};
use self::hold::HOLD_KEPT;
pub use self::hold::{BudgetShare, BudgetShares, HOLD_LEASE, Hold};
pub use self::job::Job;
pub use self::page::{Page, Seek, each};
pub use self::records::{AuditEntry, Counter, Record, Sealed, Token};
pub use self::redis::{RedisSettings, parse_url as parse_redis_url};
pub use self::usage::{Grain, Tally, Usage, UsageRange};
pub use self::writer::Writer;
pub use self::writes::{Claim, Outcome, Write};
use crate::clock::{Millis, Now};
use crate::process::failure::Failure;

/// The maximum number of rows of each kind that one sweep (cleanup of expired records) deletes. The
/// limit keeps a sweep from delaying other writes.
const SWEEP_BATCH: u64 = 2000;

pub type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// A file could not be created or written. A full disk is the usual cause.
    #[error("the store is unavailable: {0}")]
    NoSpace(String),
    /// The store did not answer, so the operation may or may not have happened.
    #[error("the store is unavailable: {0}")]
    Silent(String),
    #[error("the store has format {0} and this release reads up to {FORMAT}: upgrade Keyward")]
    Newer(u32),
    #[error("the store holds {0} that cannot be read: restore it from a backup")]
    Damaged(&'static str),
    #[error("the store already holds grants: pass --replace to overwrite them")]
    NotEmpty,
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::new(error.to_string())
    }
}

pub trait Store: Send {
    /// Applies the writes in order, at the time `now`, with one commit for all.
    fn write(&mut self, writes: &[Write], now: Now) -> Result<Vec<Outcome>>;

    /// Undoes writes that were reported as failed but may have happened, such as a claim that used
    /// up one of a grant URL's uses. Returns false if the store is still unreachable. The caller
    /// must then try again later.
    fn recover(&mut self) -> bool {
        true
    }

    fn grant(&mut self, id: &str) -> Result<Option<Grant>>;

    fn counter(&mut self, key: &str) -> Result<Option<Counter>>;

    fn counters(&mut self) -> Result<Vec<Counter>>;

    /// Returns the date of the last sweep (cleanup of expired records), to within a minute. Returns
    /// `None` if no sweep has been recorded.
    fn swept_until(&mut self) -> Result<Option<Millis>>;

    fn sealed(&mut self) -> Result<Vec<Sealed>>;

    fn job(&mut self, id: &str) -> Result<Option<Job>>;

    /// Returns the first jobs whose deadline is at or before `until`, earliest first.
    fn due_jobs(&mut self, until: Millis, limit: usize) -> Result<Vec<Job>>;

    fn grants(&mut self, from: Seek, limit: usize) -> Result<Page<Grant>>;

    /// Lists tokens, including expired tokens that have not been deleted yet. Tokens of revoked
    /// grants are left out.
    fn tokens(&mut self, grant: Option<&str>, from: Seek, limit: usize) -> Result<Page<Token>>;

    fn audit(&mut self, grant: Option<&str>, from: Seek, limit: usize) -> Result<Page<AuditEntry>>;

    fn usage(&mut self, range: &UsageRange, visit: &mut dyn FnMut(Usage<&str>)) -> Result<()>;

    fn changes(&mut self, after: &Cursor) -> Result<Feed>;

    /// Visits every grant and then every token, in the order of their creation. If `history` is
    /// true, it also visits the counters, the audit trail, usage and the encrypted (`Sealed`)
    /// values.
    ///
    /// The store may change during the visit. To get every such change, pass the returned cursor to
    /// `changes`.
    fn snapshot(&mut self, history: bool, visit: &mut dyn FnMut(Record)) -> Result<Cursor>;

    /// Replaces the store's content with `records` in one atomic step, and starts a new feed (log
    /// of changes). If the store has a newer version of an encrypted (`Sealed`) value than
    /// `records`, the store's version is kept, because an older refresh token would no longer work.
    fn import(&mut self, records: &[Record], replace: bool) -> Result<()>;

    /// A warning for each setting of the store that puts Keyward's guarantees at risk.
    fn warnings(&mut self) -> Vec<String> {
        Vec::new()
    }

    fn write_one(&mut self, write: Write) -> Result<Outcome> {
        self.write(&[write], Now::read())?.pop().ok_or(StoreError::Damaged("a reply"))
    }
}

#[derive(Clone, Debug)]
pub enum StoreLocation {
    Sqlite(PathBuf),
    Redis(Box<redis::RedisSettings>),
}

impl StoreLocation {
    /// Opens the store, and sets it up if it is new.
    pub fn open(&self) -> Result<Box<dyn Store>> {
        Ok(match self {
            Self::Sqlite(path) => Box::new(sqlite::Sqlite::open(path)?),
            Self::Redis(settings) => Box::new(redis::Redis::open((**settings).clone())?),
        })
    }

    /// The path of a SQLite store. `None` for Redis.
    pub fn file(&self) -> Option<&Path> {
        match self {
            Self::Sqlite(path) => Some(path),
            Self::Redis(_) => None,
        }
    }
}

/// Moves the write-ahead log of the SQLite store `file` into the file itself, if the store exists.
pub fn checkpoint(file: &Path) -> Result<()> {
    if file.exists() { sqlite::Sqlite::open(file)?.checkpoint() } else { Ok(()) }
}

fn to_json(record: &impl serde::Serialize) -> String {
    serde_json::to_string(record).expect("records hold only text and numbers")
}
