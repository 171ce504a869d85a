//! The addresses of an upstream's name: kept for their TTL, and past it when look-ups fail.

mod servers;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::sync::Mutex;

/// A TTL of zero would cost a look-up for every request.
const SHORTEST_TTL: Duration = Duration::from_secs(1);

/// Also how soon an edit of the hosts file is seen, whose entries have no TTL.
const LONGEST_TTL: Duration = Duration::from_secs(30);

/// The system's resolver does not tell the TTL.
const SYSTEM_TTL: Duration = Duration::from_secs(5);

/// How long a request waits for a fresh answer when it has an old one to fall back on.
const MAX_WAIT: Duration = Duration::from_millis(500);

pub struct Lookup {
    pub addresses: Vec<IpAddr>,
    /// Why the last look-up failed.
    pub error: Option<String>,
    valid_until: Instant,
}

pub struct CachedName {
    name: String,
    /// None means the system's.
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

    pub async fn resolve(self: &Arc<Self>, timeout: Duration) -> Arc<Lookup> {
        let known = self.answer.load_full();
        if Instant::now() < known.valid_until {
            return known;
        }
        // The look-up is a task of its own, so that it outlives a request that gives up on it.
        if let Ok(turn) = self.looking_up.clone().try_lock_owned() {
            let name = self.clone();
            tokio::spawn(async move {
                name.refresh().await;
                drop(turn);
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
                // More networks have a broken IPv6 route than a broken IPv4 one.
                addresses.sort_by_key(|ip| (ip.is_ipv6(), *ip));
                addresses.dedup();
                (addresses, ttl.clamp(SHORTEST_TTL, LONGEST_TTL), None)
            }
            Err(error) => {
                if old.error.is_none() {
                    log::warn!("cannot resolve {}: {error}", self.name);
                }
                (old.addresses.clone(), SHORTEST_TTL, Some(error))
            }
        };
        self.answer.store(Arc::new(Lookup { addresses, error, valid_until: Instant::now() + ttl }));
    }

    async fn look_up(&self, old: &[IpAddr]) -> Result<(Vec<IpAddr>, Duration), String> {
        // RFC 6761, section 6.3. curl knows it, and glibc does not.
        if self.name.ends_with(".localhost") {
            return Ok((vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()], LONGEST_TTL));
        }
        if !self.servers.is_empty() {
            return servers::look_up(&self.name, &self.servers, old).await;
        }
        // This is `getaddrinfo`, on a thread of its own.
        let found = tokio::net::lookup_host((&*self.name, 0)).await;
        let found = found.map_err(|error| error.to_string())?;
        Ok((found.map(|address| address.ip()).collect(), SYSTEM_TTL))
    }
}
