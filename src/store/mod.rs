//! The durable truth about grants and tokens: one trait, on SQLite or on Redis.
//!
//! Every call here blocks, so a worker makes them only on threads of their own. A write that
//! returns has been made durable, and has entered the feed in the same atomic step.

#[cfg(test)]
mod agreement;
pub mod archive;
mod counter_key;
mod feed;
mod format;
mod grant;
mod hold;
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
pub use self::page::{Page, Seek, each};
pub use self::records::{AuditEntry, Counter, Record, Sealed, Token};
pub use self::redis::{RedisSettings, parse_url as parse_redis_url};
pub use self::usage::{Grain, Tally, Usage, UsageRange};
pub use self::writer::Writer;
pub use self::writes::{Claim, Outcome, Write};
use crate::clock::{Millis, Now};
use crate::process::failure::Failure;

/// Rows that one sweep drops of each kind, so that it never holds up other writes for long.
const SWEEP_BATCH: u64 = 2000;

pub type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// A file could not be made or written, which a full disk can cause.
    #[error("the store is unavailable: {0}")]
    NoSpace(String),
    /// What was asked of it may have been done.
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

    /// Takes back what failed writes may have cost. Returns false if that has to be tried again.
    fn recover(&mut self) -> bool {
        true
    }

    fn grant(&mut self, id: &str) -> Result<Option<Grant>>;

    fn counter(&mut self, key: &str) -> Result<Option<Counter>>;

    fn counters(&mut self) -> Result<Vec<Counter>>;

    /// About the date of the last sweep. `None` if none has been noted.
    fn swept_until(&mut self) -> Result<Option<Millis>>;

    fn sealed(&mut self) -> Result<Vec<Sealed>>;

    fn grants(&mut self, from: Seek, limit: usize) -> Result<Page<Grant>>;

    /// Includes tokens that have expired and are not yet swept, but none of a revoked grant.
    fn tokens(&mut self, grant: Option<&str>, from: Seek, limit: usize) -> Result<Page<Token>>;

    fn audit(&mut self, grant: Option<&str>, from: Seek, limit: usize) -> Result<Page<AuditEntry>>;

    fn usage(&mut self, range: &UsageRange, visit: &mut dyn FnMut(Usage<&str>)) -> Result<()>;

    fn changes(&mut self, after: &Cursor) -> Result<Feed>;

    /// Visits every grant, then every token, in the order they were made; with `history`, the
    /// counters, the audit trail, usage and sealed values too. The feed after the returned cursor has all that the
    /// visit may have missed.
    fn snapshot(&mut self, history: bool, visit: &mut dyn FnMut(Record)) -> Result<Cursor>;

    /// Makes `records` the whole content, in one atomic step, and begins a new feed. Only a sealed
    /// value that is newer than the archive's stays: an older refresh token would not work.
    fn import(&mut self, records: &[Record], replace: bool) -> Result<()>;

    /// Settings of the store that put Keyward's guarantees at risk.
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

    /// `None` for Redis.
    pub fn file(&self) -> Option<&Path> {
        match self {
            Self::Sqlite(path) => Some(path),
            Self::Redis(_) => None,
        }
    }
}

/// Moves all recent writes into the SQLite `file`, if that exists.
pub fn make_whole(file: &Path) -> Result<()> {
    if file.exists() { sqlite::Sqlite::open(file)?.checkpoint() } else { Ok(()) }
}

fn to_json(record: &impl serde::Serialize) -> String {
    serde_json::to_string(record).expect("records hold only text and numbers")
}
