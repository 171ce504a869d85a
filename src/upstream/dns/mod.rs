//! Caches the addresses of an upstream's host name. Addresses are kept for their TTL, and for
//! longer while look-ups fail.

mod servers;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::sync::Mutex;

/// The minimum time for which a result is cached. A TTL of zero would cost a look-up for every
/// request.
const MIN_TTL: Duration = Duration::from_secs(1);

/// The maximum time for which a result is cached. Entries in the hosts file have no TTL, so an edit
/// to that file is seen within this time.
const MAX_TTL: Duration = Duration::from_secs(30);

/// The TTL that is assumed for the system's resolver, which does not report one.
const SYSTEM_TTL: Duration = Duration::from_secs(5);

/// How long a request waits for a new look-up when it has expired addresses to fall back on.
const MAX_WAIT: Duration = Duration::from_millis(500);

pub struct Lookup {
    pub addresses: Vec<IpAddr>,
    /// The error of the last look-up, if it failed.
    pub error: Option<String>,
    valid_until: Instant,
}

pub struct CachedName {
    name: String,
    /// The DNS servers to query. If the list is empty, the system's resolver is used.
    servers: Vec<SocketAddr>,
    answer: ArcSwap<Lookup>,
    looking_up: Arc<Mutex<()>>,
}

impl CachedName {
    pub fn new(name: &str, servers: &[SocketAddr]) -> Arc<Self> {
        let none = Lookup { addresses: Vec::new(), error: None, valid_until: Instant::now() };
        Arc::new(Self {
            name: name.into(),
            servers: servers.into(),
            answer: ArcSwap::from_pointee(none),
            looking_up: Arc::default(),
        })
    }

    /// Returns the name's addresses, and starts a new look-up if they have expired. `timeout`
    /// limits the wait when there are no older addresses to fall back on.
    pub async fn resolve(self: &Arc<Self>, timeout: Duration) -> Arc<Lookup> {
        let known = self.answer.load_full();
        if Instant::now() < known.valid_until {
            return known;
        }
        // The look-up runs in its own task, so that it continues if the request stops waiting.
        if let Ok(lookup_lock) = self.looking_up.clone().try_lock_owned() {
            let name = self.clone();
            tokio::spawn(async move {
                name.refresh().await;
                drop(lookup_lock);
            });
        }
        let wait = match (known.addresses.is_empty(), &known.error) {
            (true, _) => timeout,
            (false, None) => MAX_WAIT,
            (false, Some(_)) => return known,
        };
        let _ = tokio::time::timeout(wait, self.looking_up.lock()).await;
        self.answer.load_full()
    }

    async fn refresh(&self) {
        let old = self.answer.load_full();
        let (addresses, ttl, error) = match self.look_up(&old.addresses).await {
            Ok((mut addresses, ttl)) => {
                // IPv4 addresses go first, because more networks have a broken IPv6 route than a
                // broken IPv4 route.
                addresses.sort_by_key(|ip| (ip.is_ipv6(), *ip));
                addresses.dedup();
                (addresses, ttl.clamp(MIN_TTL, MAX_TTL), None)
            }
            Err(error) => {
                if old.error.is_none() {
                    log::warn!("cannot resolve {}: {error}", self.name);
                }
                (old.addresses.clone(), MIN_TTL, Some(error))
            }
        };
        self.answer.store(Arc::new(Lookup { addresses, error, valid_until: Instant::now() + ttl }));
    }

    async fn look_up(&self, old: &[IpAddr]) -> Result<(Vec<IpAddr>, Duration), String> {
        // Names under `.localhost` are loopback (RFC 6761, section 6.3). curl implements this rule,
        // but glibc does not.
        if self.name.ends_with(".localhost") {
            return Ok((vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()], MAX_TTL));
        }
        if !self.servers.is_empty() {
            return servers::look_up(&self.name, &self.servers, old).await;
        }
        // This calls `getaddrinfo` on a blocking thread.
        let found = tokio::net::lookup_host((&*self.name, 0)).await;
        let found = found.map_err(|error| error.to_string())?;
        Ok((found.map(|address| address.ip()).collect(), SYSTEM_TTL))
    }
}
