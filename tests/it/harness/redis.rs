//! Runs a real Redis or Sentinel process for a single test.

use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::Signal;

use super::{eventually, free_address, signal};

pub struct Redis {
    pub address: SocketAddr,
    program: &'static str,
    folder: tempfile::TempDir,
    process: Option<Child>,
}

impl Redis {
    /// Starts Redis with `settings` appended to its config file. `$PORT` stands for the server's
    /// port.
    pub fn start(settings: &str) -> Self {
        Self::launch(
            "redis-server",
            &format!(
                "save ''\nappendonly yes\nappendfsync always\nrepl-diskless-sync-delay 0\n{settings}"
            ),
        )
    }

    pub fn replica_of(primary: &Self) -> Self {
        let replica = Self::start(&format!("replicaof 127.0.0.1 {}", primary.address.port()));
        eventually("replication", || {
            replica.ask::<String>("INFO replication").contains("master_link_status:up")
        });
        replica
    }

    pub fn sentinel_of(primary: &Self) -> Self {
        let watch = format!("sentinel monitor main 127.0.0.1 {} 1", primary.address.port());
        Self::launch(
            "redis-sentinel",
            &format!(
                "{watch}\nsentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 3000"
            ),
        )
    }

    fn launch(program: &'static str, settings: &str) -> Self {
        let mut redis = Self {
            address: free_address(),
            program,
            folder: tempfile::tempdir().unwrap(),
            process: None,
        };
        let config = format!(
            "bind 127.0.0.1\nport $PORT\ndir {}\n{settings}\n",
            redis.folder.path().display()
        );
        std::fs::write(
            redis.path("redis.conf"),
            config.replace("$PORT", &redis.address.port().to_string()),
        )
        .unwrap();
        redis.resume();
        redis
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn resume(&mut self) {
        let process =
            Command::new(self.program).arg(self.path("redis.conf")).stdout(Stdio::null()).spawn();
        self.process =
            Some(process.unwrap_or_else(|_| {
                panic!("{} is missing; `make test` installs it", self.program)
            }));
        eventually("Redis listening", || TcpStream::connect(self.address).is_ok());
    }

    /// Kills the process with SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill().and_then(|()| process.wait());
        }
    }

    /// Suspends or resumes the process. Its connections stay open while it is suspended.
    pub fn freeze(&self, frozen: bool) {
        let which = if frozen { Signal::SIGSTOP } else { Signal::SIGCONT };
        signal(self.process.as_ref().unwrap().id(), which);
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.address)
    }

    #[track_caller]
    pub fn ask<T: redis::FromRedisValue>(&self, command: &str) -> T {
        let mut connection = redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        redis::Cmd::new()
            .arg(command.split(' ').collect::<Vec<_>>())
            .query(&mut connection)
            .unwrap()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

/// A SQLite or Redis store, which any number of nodes can share.
pub enum Store {
    Sqlite(tempfile::TempDir),
    Redis(Redis),
}

impl Store {
    pub fn sqlite() -> Self {
        Self::Sqlite(tempfile::tempdir().unwrap())
    }

    pub fn redis() -> Self {
        Self::Redis(Redis::start(""))
    }

    /// Returns the `store:` line of a config that uses this store.
    pub fn line(&self) -> String {
        match self {
            Self::Sqlite(folder) => format!("store: {}/keyward.db\n", folder.path().display()),
            Self::Redis(redis) => format!("store: {}\n", redis.url()),
        }
    }

    /// Returns everything that the store has written to disk.
    pub fn content(&self) -> String {
        let folder = match self {
            Self::Sqlite(folder) => folder.path().into(),
            Self::Redis(redis) => redis.path("appendonlydir"),
        };
        let files = std::fs::read_dir(folder)
            .unwrap()
            .map(|entry| std::fs::read(entry.unwrap().path()).unwrap());
        String::from_utf8_lossy(&files.collect::<Vec<_>>().concat()).into()
    }
}
