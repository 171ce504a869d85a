//! The addresses of an upstream's name: kept for their TTL, and past it when look-ups fail.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::{Resolver, TokioResolver, system_conf};
use tokio::sync::Mutex;

/// A TTL of zero would cost a look-up for every request.
const SHORTEST_TTL: Duration = Duration::from_secs(1);

/// Also how soon an edit of the hosts file is seen, whose entries have no TTL.
const LONGEST_TTL: Duration = Duration::from_secs(30);

/// How long a request waits for a fresh answer when it has an old one to fall back on.
const MAX_WAIT: Duration = Duration::from_millis(500);

pub struct Answer {
    pub addresses: Vec<IpAddr>,
    /// Why the last look-up failed.
    pub error: Option<String>,
    valid_until: Instant,
}

pub struct Name {
    name: String,
    /// None means the system's.
    servers: Vec<SocketAddr>,
    answer: ArcSwap<Answer>,
    looking_up: Arc<Mutex<()>>,
}

impl Name {
    pub fn new(name: &str, servers: &[SocketAddr]) -> Arc<Self> {
        let none = Answer { addresses: Vec::new(), error: None, valid_until: Instant::now() };
        Arc::new(Self {
            name: name.into(),
            servers: servers.into(),
            answer: ArcSwap::from_pointee(none),
            looking_up: Arc::default(),
        })
    }

    pub async fn resolve(self: &Arc<Self>, timeout: Duration) -> Arc<Answer> {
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
        let (addresses, ttl, error) = match self.look_up().await {
            Ok((addresses, ttl)) => (addresses, ttl.clamp(SHORTEST_TTL, LONGEST_TTL), None),
            Err(error) => {
                if old.error.is_none() {
                    log::warn!("cannot resolve {}: {error}", self.name);
                }
                (old.addresses.clone(), SHORTEST_TTL, Some(error.to_string()))
            }
        };
        self.answer.store(Arc::new(Answer { addresses, error, valid_until: Instant::now() + ttl }));
    }

    async fn look_up(
        &self,
    ) -> Result<(Vec<IpAddr>, Duration), Box<dyn std::error::Error + Send + Sync>> {
        let servers = self.servers.clone();
        let resolver = tokio::task::spawn_blocking(move || resolver(&servers)).await??;
        let found = resolver.lookup_ip(self.name.as_str()).await?;
        let mut addresses: Vec<_> = found.iter().collect();
        // More networks have a broken IPv6 route than a broken IPv4 one.
        addresses.sort_by_key(|ip| (ip.is_ipv6(), *ip));
        Ok((addresses, found.valid_until().saturating_duration_since(Instant::now())))
    }
}

/// Made anew for each look-up, which is what rereads `/etc/resolv.conf` and `/etc/hosts`.
fn resolver(servers: &[SocketAddr]) -> Result<TokioResolver, hickory_resolver::net::NetError> {
    let named = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    let system = servers.is_empty().then(system_conf::read_system_conf).and_then(Result::ok);
    let (config, mut options) = system.unwrap_or_else(|| {
        (ResolverConfig::from_name_servers(servers.iter().map(named).collect()), Default::default())
    });
    options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    options.timeout = options.timeout.min(Duration::from_secs(2));
    Resolver::builder_with_config(config, TokioRuntimeProvider::default())
        .with_options(options)
        .build()
}
