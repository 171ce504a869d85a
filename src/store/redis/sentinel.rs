//! Asks the Sentinels (Redis's failover monitors) which Redis server is the primary.
//!
//! A background thread polls the Sentinels, so reads and writes never wait for a Sentinel. While no
//! Sentinel answers, no failover can happen, so the last known primary stays in use. Its address is
//! also saved in a file, for commands and workers that start during such an outage.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use redis::Connection;

use super::connect::{HostPort, RedisSettings, TIMEOUT, connect, parse_url};
use crate::process::atomic_file::AtomicFile;
use crate::process::{runtime_dir, vital};
use crate::secret::Digest;
use crate::store::{Result, StoreError};

const ASK_EVERY: Duration = Duration::from_millis(100);

/// How long a new process waits for a Sentinel to name the primary. After that it tries the address
/// that an earlier process saved in a file.
const FIRST_WAIT: Duration = Duration::from_millis(300);

#[derive(Default)]
struct Shared {
    /// The primary's address as a Sentinel last reported it, or an error if no Sentinel has ever
    /// answered. It is `None` until the first round of polling ends.
    primary: Mutex<Option<Result<HostPort>>>,
    known: Condvar,
}

pub struct Sentinels {
    shared: Arc<Shared>,
    /// The primary's address that an earlier process saved in a file, as read when this process
    /// started.
    saved: Option<HostPort>,
}

fn primary_name(settings: &RedisSettings) -> String {
    let url = url::Url::parse(settings.url.expose()).ok();
    url.as_ref().and_then(|url| url.host_str()).unwrap_or_default().into()
}

fn file_name(settings: &RedisSettings) -> String {
    let addresses = settings.sentinels.iter().filter_map(|url| parse_url(url.expose()).ok());
    let identity =
        addresses.fold(primary_name(settings), |all, one| format!("{all} {}", one.addr()));
    format!("{}.primary", hex::encode(&Digest::of(identity.as_bytes()).0[..8]))
}

fn load_address(name: &str) -> Option<HostPort> {
    let files = runtime_dir::all(None).map(|folder| folder.join(name));
    let newest = files.max_by_key(|file| file.metadata().and_then(|file| file.modified()).ok())?;
    serde_json::from_slice(&std::fs::read(newest).ok()?).ok()
}

fn save_address(name: &str, address: &HostPort) -> std::io::Result<()> {
    AtomicFile::create(&runtime_dir::own()?.join(name))?.save(&serde_json::to_vec(address)?)
}

impl Sentinels {
    pub fn watch(settings: &RedisSettings) -> Result<Self> {
        let shared = Arc::<Shared>::default();
        let saved = load_address(&file_name(settings));
        let watcher = Watcher { settings: settings.clone(), index: 0, connection: None };
        let weak = Arc::downgrade(&shared);
        vital::thread("store-sentinel", move || watcher.run(&weak))
            .map_err(|why| StoreError::Unavailable(why.to_string()))?;
        let mut primary = shared.primary.lock();
        shared.known.wait_while_for(&mut primary, |primary| primary.is_none(), FIRST_WAIT);
        drop(primary);
        Ok(Self { shared, saved })
    }

    /// Returns the primary's last known address: from a Sentinel if one has answered, and otherwise
    /// from the saved file. If neither gives an address, it waits for the first round of polling.
    pub fn primary(&self) -> Result<HostPort> {
        let named = self.shared.primary.lock().clone().and_then(Result::ok);
        named.or_else(|| self.saved.clone()).map_or_else(|| self.answer(), Ok)
    }

    /// Returns the primary's address as a Sentinel last reported it to this process, ignoring the
    /// saved file. It waits until the first round of polling has ended.
    pub fn answer(&self) -> Result<HostPort> {
        let mut primary = self.shared.primary.lock();
        loop {
            match &*primary {
                Some(answer) => return answer.clone(),
                None => self.shared.known.wait(&mut primary),
            }
        }
    }
}

struct Watcher {
    settings: RedisSettings,
    /// The index in `settings.sentinels` of the Sentinel that answered last.
    index: usize,
    connection: Option<Connection>,
}

impl Watcher {
    fn run(mut self, shared: &Weak<Shared>) {
        let file = file_name(&self.settings);
        let mut named = None;
        let mut failing = false;
        while let Some(shared) = shared.upgrade() {
            let answer = self.ask_in_turn();
            match &answer {
                Ok(address) if named.as_ref() != Some(address) => {
                    let _ = save_address(&file, named.insert(address.clone()));
                }
                Err(error) if !failing => log::warn!("no Sentinel names the primary: {error}"),
                _ => {}
            }
            failing = answer.is_err();
            if !failing || named.is_none() {
                *shared.primary.lock() = Some(answer);
                shared.known.notify_all();
            }
            std::thread::sleep(ASK_EVERY);
        }
    }

    fn ask_in_turn(&mut self) -> Result<HostPort> {
        let count = self.settings.sentinels.len();
        let mut asked = 0;
        loop {
            let answer = self.ask();
            asked += 1;
            if answer.is_err() {
                self.index = (self.index + 1) % count;
                self.connection = None;
            }
            if answer.is_ok() || asked == count {
                return answer;
            }
        }
    }

    fn ask(&mut self) -> Result<HostPort> {
        let connection = match &mut self.connection {
            Some(connection) => connection,
            none => none.insert(connect(
                &self.settings,
                &self.settings.sentinels[self.index],
                None,
                TIMEOUT,
            )?),
        };
        let name = primary_name(&self.settings);
        let address: Option<HostPort> =
            redis::cmd("SENTINEL").arg("get-master-addr-by-name").arg(&name).query(connection)?;
        address.ok_or_else(|| {
            StoreError::Unavailable(format!("Sentinel knows no primary named {name}"))
        })
    }
}
