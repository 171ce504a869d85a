//! A SQLite store and a Redis store that are used as one. Every method panics if they disagree.

use std::fmt::Debug;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::clock::{self, Now};
use crate::secret::{Digest, Secret};
use crate::store::*;

/// A `redis-server` on loopback, which is killed when this is dropped.
pub struct RedisServer {
    process: Child,
    port: u16,
}

impl RedisServer {
    pub fn start() -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let process = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()])
            .stdout(Stdio::null())
            .spawn()
            .expect("redis-server is missing; `make test` installs it");
        let (server, started) = (Self { process, port }, Instant::now());
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            assert!(started.elapsed() < Duration::from_secs(25), "Redis did not start");
            std::thread::sleep(Duration::from_millis(10));
        }
        server
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

pub struct Pair {
    /// The SQLite store and then the Redis store. Each comes with the position up to which its feed
    /// (log of changes) has been compared.
    stores: [(Box<dyn Store>, Cursor); 2],
    /// The time that writes are made at. It moves only when a test moves it.
    pub now: Now,
    _folder: TempDir,
}

/// Everything in a store, in an order that does not depend on the kind of store.
fn content(store: &mut dyn Store) -> (Vec<Record>, Cursor) {
    let mut records = Vec::new();
    let cursor = store.snapshot(true, &mut |record| records.push(record)).unwrap();
    // The sort is stable, so grants, tokens and audit entries keep the order that they were made
    // in.
    records.sort_by_cached_key(|record| match record {
        Record::Counter(_) | Record::Usage(_) => Some(to_json(record)),
        _ => None,
    });
    (records, cursor)
}

fn without_positions<T>(page: Result<Page<T>>) -> Vec<T> {
    page.unwrap().into_iter().map(|(_, record)| record).collect()
}

impl Pair {
    /// Opens two empty stores.
    pub fn open(server: &RedisServer) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let redis = RedisSettings {
            url: Secret::new(format!("redis://127.0.0.1:{}", server.port)),
            sentinels: Vec::new(),
            ca: None,
            prefix: format!("{}:", folder.path().display()),
            replicas: 0,
        };
        let locations = [
            StoreLocation::Sqlite(folder.path().join("store.db")),
            StoreLocation::Redis(redis.into()),
        ];
        let stores = locations.map(|location| {
            let mut store = location.open().unwrap();
            let (_, cursor) = content(&mut *store);
            (store, cursor)
        });
        let start = clock::parse_instant("2027-01-30T12:00:00Z").unwrap();
        Self { stores, now: Now { wall: start, steady: start }, _folder: folder }
    }

    pub fn wait(&mut self, millis: u64) {
        self.now = Now { wall: self.now.wall + millis, steady: self.now.steady + millis };
    }

    /// Runs `operation` on both stores, and returns the result that they share.
    #[track_caller]
    pub fn both<T: PartialEq + Debug>(&mut self, operation: impl Fn(&mut dyn Store) -> T) -> T {
        let [sqlite, redis] = self.stores.each_mut().map(|(store, _)| operation(&mut **store));
        assert_eq!(sqlite, redis, "SQLite is on the left and Redis on the right");
        sqlite
    }

    /// Commits `writes` together. Returns `None` if both stores refuse them.
    pub fn try_write(&mut self, writes: &[Write]) -> Option<Vec<Outcome>> {
        let now = self.now;
        let outcomes = self.both(|store| store.write(writes, now).ok());
        self.compare();
        outcomes
    }

    pub fn write(&mut self, write: Write) -> Outcome {
        self.try_write(&[write]).expect("the write failed")[0]
    }

    /// Repeats `sweep` until nothing is left to drop, as a worker does. The stores may need
    /// different numbers of rounds, because they drop records in batches of different shapes.
    pub fn sweep(&mut self, sweep: Write) {
        let now = self.now;
        self.both(|store| {
            let mut outcomes =
                std::iter::repeat_with(|| store.write(std::slice::from_ref(&sweep), now).unwrap());
            assert!(outcomes.by_ref().take(1000).any(|outcome| outcome != [Outcome::More]));
            store.swept_until().unwrap()
        });
        self.compare();
    }

    /// Imports `records` into both stores, and returns whether the import succeeded.
    pub fn import(&mut self, records: &[Record], replace: bool) -> bool {
        let is_done = self.both(|store| store.import(records, replace).is_ok());
        for (store, cursor) in self.stores.iter_mut().filter(|_| is_done) {
            *cursor = content(&mut **store).1;
        }
        self.compare();
        is_done
    }

    pub fn records(&mut self) -> Vec<Record> {
        self.both(|store| content(store).0)
    }

    /// Compares the new feed entries, the whole content, and the listings of each grant.
    fn compare(&mut self) {
        let [sqlite, redis] = self.stores.each_mut().map(|(store, cursor)| {
            let Feed::Changes { changes, cursor: next, .. } = store.changes(cursor).unwrap() else {
                panic!("the feed lost its place")
            };
            *cursor = next;
            changes
        });
        assert_eq!(sqlite, redis, "SQLite's feed is on the left and Redis's on the right");
        self.both(|store| store.due_jobs(crate::quantity::LARGEST_SUM, 2).unwrap());
        for record in self.records() {
            let Record::Grant(grant) = record else { continue };
            self.both(|store| {
                let grant = Some(grant.id.as_str());
                let mut usage = Vec::new();
                let range = UsageRange { grant, ..UsageRange::all(Grain::Day) };
                store.usage(&range, &mut |row| usage.push(to_json(&row))).unwrap();
                usage.sort();
                let tokens = without_positions(store.tokens(grant, Seek::NEWEST, 3));
                (tokens, without_positions(store.audit(grant, Seek::NEWEST, 3)), usage)
            });
        }
    }
}

pub fn grant_id(number: u8) -> String {
    format!("g_{number}")
}

pub fn digest(number: usize) -> Digest {
    Digest::of(&number.to_le_bytes())
}

/// A grant that has just been made. Its URL has the secret `digest(0)`.
pub fn new_grant(number: u8, terms: Terms) -> Box<Grant> {
    Box::new(Grant {
        id: grant_id(number),
        terms,
        secret: digest(0),
        previous: None,
        used: 0,
        revoked_at: None,
        last_used_at: None,
    })
}
