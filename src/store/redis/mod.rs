//! The store on Redis, shared by several machines.
//!
//! Every write runs inside `write.lua`, so a write and its entry in the feed (the log of changes
//! that workers follow) are atomic.
//!
//! The table lists the Redis keys, without their prefix. A position is a number that orders records
//! by their creation. A hold is a running call's reservation against a budget. The sweep is the
//! periodic deletion of expired records. A sealed value is an encrypted value that all nodes share.
//!
//! | Key | Type | Holds |
//! |---|---|---|
//! | `format`, `seq` | string | the format version; the latest position |
//! | `grants`, `grant:ID` | sorted set, hash | grant ids by position; one grant |
//! | `tokens` | hash | tokens by id |
//! | `order`, `expiry`, `live:ID` | sorted sets | token ids by position, by expiry, and of one grant |
//! | `revoked` | set | revoked grants whose tokens the sweep has yet to remove |
//! | `counters`, `windows` | hash, sorted set | rate, quota and budget counts; their keys by window end |
//! | `holds:ID`, `leases:ID` | hash, sorted set | a grant's holds and their sums; its unexpired holds, by expiry |
//! | `hold_expiry` | sorted set | every grant's holds, by when they expire, for the sweep |
//! | `jobs`, `deadlines` | hash, sorted set | uncharged background jobs by id; their ids by deadline |
//! | `audit` | sorted set | entries by position |
//! | `sealed` | hash | the version and the data of each sealed value |
//! | `usage:GRAIN`, `usage:GRAIN:START` | sorted set, hash | the hours or days that have usage; the tallies of one hour or day, by grant and route |
//! | `usage:GRAIN:START:unpriced` | hash | the calls of one hour or day that had no price |
//! | `used:ID`, `sender:NAME` | set, string | the routes that a grant has usage on; a worker's last batch of usage |
//! | `receipt:SENDER` | string | the outcomes of a process's last batch, for an hour |
//! | `swept` | string | the date of the last sweep |
//! | `feed` | stream | the latest changes |

mod codec;
mod connect;
mod import;
mod link;
mod risks;
mod sentinel;
mod usage;
mod write;

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use ::redis::{self, FromRedisValue};

pub use self::connect::{RedisSettings, parse_url};
use self::link::PrimaryLink;
use super::*;

const SET_UP: &str = "if redis.call('SETNX', KEYS[1], ARGV[1]) == 1 then
                          redis.call('XADD', KEYS[2], '*', 'e', ARGV[2])
                      end
                      return redis.call('GET', KEYS[1])";

/// How long a write is retried while a client waits. Including the timeout of the last try, the
/// client waits at most 3 s.
const SHORT_RETRY: Duration = Duration::from_millis(1500);
/// How long a revocation, or opening the store, is retried. Including the timeout of the last try,
/// the operation ends within 8 s.
const LONG_RETRY: Duration = Duration::from_millis(3500);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

type StreamEntry = (String, (String, String));

pub struct Redis {
    link: PrimaryLink,
    sender: write::BatchSender,
}

impl Redis {
    pub fn open(settings: RedisSettings) -> Result<Self> {
        let mut store =
            Self { link: PrimaryLink::new(settings)?, sender: write::BatchSender::new() };
        store.retry(LONG_RETRY, Self::ready)?;
        Ok(store)
    }

    /// Repeats `attempt` until Redis answers. No new try starts once `within` has elapsed.
    fn retry<T>(
        &mut self,
        within: Duration,
        attempt: impl Fn(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let started = Instant::now();
        loop {
            match attempt(self) {
                Err(StoreError::Silent(_)) if started.elapsed() < within => {
                    std::thread::sleep(RETRY_PAUSE)
                }
                result => return result,
            }
        }
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.link.settings().prefix)
    }

    fn query<T: FromRedisValue>(&mut self, command: &redis::Cmd) -> Result<T> {
        self.link.run(|redis| command.query(redis))
    }

    /// Checks the connection before every operation. After a reconnect it checks the store's format
    /// too, because Redis may have been emptied or upgraded meanwhile.
    fn ready(&mut self) -> Result<()> {
        if self.link.verify()? { self.set_up() } else { Ok(()) }
    }

    fn set_up(&mut self) -> Result<()> {
        let keys = [self.key("format"), self.key("feed")];
        // The format is read before anything is written, so that a read-only Redis can still be
        // opened.
        let format: u32 = match self.query(redis::cmd("GET").arg(&keys[0]))? {
            Some(format) => format,
            None => self.query(
                redis::cmd("EVAL")
                    .arg(SET_UP)
                    .arg(2)
                    .arg(&keys)
                    .arg(FIRST_FORMAT)
                    .arg(feed::GENESIS),
            )?,
        };
        if format > FORMAT {
            self.link.close();
            return Err(StoreError::Newer(format));
        }
        Ok(())
    }

    fn members(&mut self, index: &str, from: Seek, limit: usize) -> Result<Vec<(String, u64)>> {
        let (command, position, end) = match from {
            Seek::After(position) => ("ZRANGEBYSCORE", position, "+inf"),
            Seek::Before(position) => ("ZREVRANGEBYSCORE", position, "-inf"),
        };
        let mut range = redis::cmd(command);
        range.arg(self.key(index)).arg(format!("({position}")).arg(end);
        self.query(range.arg("WITHSCORES").arg("LIMIT").arg(0).arg(limit))
    }

    fn load_grant(&mut self, id: &str) -> Result<Option<Grant>> {
        let fields: HashMap<_, _> =
            self.query(redis::cmd("HGETALL").arg(self.key(&format!("grant:{id}"))))?;
        (!fields.is_empty()).then(|| codec::grant(id, &fields)).transpose()
    }

    /// Reads a page of records in the order of the sorted set `index`. `read` is given a batch of
    /// the set's members, and returns the record for each, or `None` to skip that member. Batches
    /// are read until the page is full or the set ends.
    fn page<T>(
        &mut self,
        index: &str,
        mut from: Seek,
        limit: usize,
        mut read: impl FnMut(&mut Self, &[&str]) -> Result<Vec<Option<T>>>,
    ) -> Result<Page<T>> {
        self.ready()?;
        let mut page = Vec::new();
        let mut run = limit.max(100);
        while page.len() < limit {
            let members = self.members(index, from, run)?;
            let Some((_, last)) = members.last() else { break };
            from = from.on_from(*last);
            run = run.max(1000);
            let names: Vec<&str> = members.iter().map(|(name, _)| name.as_str()).collect();
            let records = members.iter().zip(read(self, &names)?);
            page.extend(records.filter_map(|((_, seq), record)| Some((*seq, record?))));
        }
        page.truncate(limit);
        Ok(page)
    }
}

impl Store for Redis {
    fn write(&mut self, writes: &[Write], now: Now) -> Result<Vec<Outcome>> {
        self.write_once(writes, now)
    }

    fn recover(&mut self) -> bool {
        self.undo_unconfirmed().is_ok()
    }

    fn grant(&mut self, id: &str) -> Result<Option<Grant>> {
        self.ready()?;
        self.load_grant(id)
    }

    fn counter(&mut self, key: &str) -> Result<Option<Counter>> {
        self.ready()?;
        let text: Option<String> =
            self.query(redis::cmd("HGET").arg(self.key("counters")).arg(key))?;
        text.map(|text| codec::counter(key, &text)).transpose()
    }

    fn counters(&mut self) -> Result<Vec<Counter>> {
        self.ready()?;
        let mut all = BTreeMap::new();
        let mut cursor = 0;
        loop {
            let mut scan = redis::cmd("HSCAN");
            scan.arg(self.key("counters")).arg(cursor).arg("COUNT").arg(SWEEP_BATCH);
            let (next, some): (u64, BTreeMap<String, String>) = self.query(&scan)?;
            all.extend(some);
            cursor = next;
            if cursor == 0 {
                return all.iter().map(|(key, text)| codec::counter(key, text)).collect();
            }
        }
    }

    fn swept_until(&mut self) -> Result<Option<Millis>> {
        self.ready()?;
        self.query(redis::cmd("GET").arg(self.key("swept")))
    }

    fn sealed(&mut self) -> Result<Vec<Sealed>> {
        self.ready()?;
        let all: BTreeMap<String, String> =
            self.query(redis::cmd("HGETALL").arg(self.key("sealed")))?;
        all.iter().map(|(key, text)| codec::sealed(key, text)).collect()
    }

    fn job(&mut self, id: &str) -> Result<Option<Job>> {
        self.ready()?;
        let text: Option<String> = self.query(redis::cmd("HGET").arg(self.key("jobs")).arg(id))?;
        text.map(|text| serde_json::from_str(&text).map_err(|_| StoreError::Damaged("a job")))
            .transpose()
    }

    fn due_jobs(&mut self, until: Millis, limit: usize) -> Result<Vec<Job>> {
        self.ready()?;
        let mut due = redis::cmd("ZRANGEBYSCORE");
        let ids: Vec<String> =
            self.query(due.arg((self.key("deadlines"), 0, until, "LIMIT", 0, limit)))?;
        ids.iter().filter_map(|id| self.job(id).transpose()).collect()
    }

    fn grants(&mut self, from: Seek, limit: usize) -> Result<Page<Grant>> {
        self.page("grants", from, limit, |store, ids| {
            let mut all = redis::pipe();
            for id in ids {
                all.hgetall(store.key(&format!("grant:{id}")));
            }
            let hashes: Vec<HashMap<String, String>> = store.link.run(|redis| all.query(redis))?;
            ids.iter().zip(&hashes).map(|(id, fields)| codec::grant(id, fields).map(Some)).collect()
        })
    }

    fn tokens(&mut self, grant: Option<&str>, from: Seek, limit: usize) -> Result<Page<Token>> {
        let index = grant.map_or("order".into(), |id| format!("live:{id}"));
        self.page(&index, from, limit, |store, ids| {
            let texts: Vec<Option<String>> =
                store.query(redis::cmd("HMGET").arg(store.key("tokens")).arg(ids))?;
            let revoked: Vec<String> =
                store.query(redis::cmd("SMEMBERS").arg(store.key("revoked")))?;
            let read = |text: &Option<String>| {
                let token = text.as_deref().map(feed::decode_token).transpose()?;
                Ok(token.filter(|token| !revoked.contains(&token.grant)))
            };
            texts.iter().map(read).collect()
        })
    }

    fn audit(&mut self, grant: Option<&str>, from: Seek, limit: usize) -> Result<Page<AuditEntry>> {
        let wanted = |entry: &AuditEntry| grant.is_none_or(|id| id == entry.grant);
        self.page("audit", from, limit, |_, texts| {
            let read = |text: &&str| match text.contains(grant.unwrap_or_default()) {
                true => Ok(Some(codec::audit(text)?).filter(wanted)),
                false => Ok(None),
            };
            texts.iter().map(read).collect()
        })
    }

    fn usage(&mut self, range: &UsageRange, visit: &mut dyn FnMut(Usage<&str>)) -> Result<()> {
        self.ready()?;
        self.read_usage(range, visit)
    }

    fn changes(&mut self, after: &Cursor) -> Result<Feed> {
        self.ready()?;
        let mut range = redis::cmd("XRANGE");
        range.arg(self.key("feed")).arg(&after.0).arg("+").arg("COUNT").arg(feed::BATCH);
        let entries: Vec<(StreamEntry,)> = self.query(&range)?;
        let entries = entries.into_iter().map(|((id, (_, text)),)| (id, text)).collect();
        feed::decode(after, entries, |id| self.load_grant(id))
    }

    fn snapshot(&mut self, history: bool, visit: &mut dyn FnMut(Record)) -> Result<Cursor> {
        self.ready()?;
        self.set_up()?;
        let mut newest = redis::cmd("XREVRANGE");
        newest.arg(self.key("feed")).arg("+").arg("-").arg("COUNT").arg(1);
        let cursor = match self.query::<Vec<(StreamEntry,)>>(&newest)?.pop() {
            Some(((id, _),)) => id,
            None => self.query(
                redis::cmd("XADD").arg(self.key("feed")).arg("*").arg("e").arg(feed::GENESIS),
            )?,
        };
        each(|from, n| self.grants(from, n), |grant| visit(Record::Grant(grant.into())))?;
        each(|from, n| self.tokens(None, from, n), |token| visit(Record::Token(token)))?;
        if history {
            self.counters()?.into_iter().map(Record::Counter).for_each(&mut *visit);
            each(|from, n| self.audit(None, from, n), |entry| visit(Record::Audit(entry)))?;
            for grain in Grain::ALL {
                self.usage(&UsageRange::all(grain), &mut |row| {
                    visit(Record::Usage(row.owned().into()))
                })?;
            }
            self.sealed()?.into_iter().map(Record::Sealed).for_each(visit);
        }
        Ok(Cursor(cursor))
    }

    fn import(&mut self, records: &[Record], replace: bool) -> Result<()> {
        self.ready()?;
        self.load(records, replace)
    }

    fn warnings(&mut self) -> Vec<String> {
        self.risks()
    }
}
