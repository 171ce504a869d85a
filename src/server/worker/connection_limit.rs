//! Enforces the connection limit, and chooses which connection to evict when the limit is reached.
//!
//! Below the limit there is no cap per address, so a single load balancer may use all connections.
//! At the limit, a new connection replaces a connection that is idle or whose request is only
//! partly sent. The address with the most connections loses a connection first, and trusted proxies
//! lose theirs last. A connection whose request is being served is never evicted.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::downstream::watch::Watch;
use crate::route::forwarded::{Peer, client_network};

/// A connection that has been idle for less than this time is protected from eviction, because it
/// is likely to have a request in transit.
///
/// A connection from an address that is not a trusted proxy loses this protection in two cases: the
/// new connection comes from a trusted proxy, or it comes from an address that has at least two
/// fewer connections.
const GRACE: Duration = Duration::from_millis(100);

/// The address under which connections are counted. All addresses of an IPv6 /64 count as one.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ClientAddress {
    untrusted: bool,
    ip: IpAddr,
}

impl From<&Peer> for ClientAddress {
    fn from(peer: &Peer) -> Self {
        Self { untrusted: !peer.trusted, ip: client_network(peer.ip) }
    }
}

/// Identifies an admitted connection by its address and its sequence number.
pub type ConnectionKey = (ClientAddress, u64);

pub struct ConnectionLimit {
    limit: usize,
    grace: Duration,
    count: usize,
    /// The sequence number of the latest connection.
    arrivals: u64,
    /// The connections of each address by sequence number, so the oldest comes first.
    connections: HashMap<ClientAddress, BTreeMap<u64, Arc<Watch>>>,
    /// The addresses in order of eviction, each as `(untrusted, number of connections, address)`.
    /// The last entry is the first to lose a connection.
    ranking: BTreeSet<(bool, usize, ClientAddress)>,
}

impl ConnectionLimit {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            grace: GRACE,
            count: 0,
            arrivals: 0,
            connections: HashMap::new(),
            ranking: BTreeSet::new(),
        }
    }

    /// Removes the `GRACE` period, during which a connection that has only just become idle is
    /// protected from eviction. The admin listener uses this, so that a health check is admitted
    /// even if its own address already has all the connections.
    pub fn without_grace(self) -> Self {
        Self { grace: Duration::ZERO, ..self }
    }

    /// Returns whether a connection from `newcomer` can be admitted. At the limit, this tries to
    /// evict another connection.
    pub fn can_admit(&mut self, newcomer: ClientAddress) -> bool {
        self.count < self.limit || self.evict(Some(newcomer))
    }

    pub fn insert(&mut self, watch: Arc<Watch>) -> ConnectionKey {
        self.arrivals += 1;
        let key = (ClientAddress::from(&watch.connection.peer), self.arrivals);
        self.change(key.0, |watches| drop(watches.insert(key.1, watch)));
        key
    }

    pub fn remove(&mut self, (address, number): ConnectionKey) {
        self.change(address, |watches| drop(watches.remove(&number)));
    }

    /// Evicts the first eligible connection, and returns whether there was such a connection.
    ///
    /// `newcomer` is the address of the connection that is waiting to be admitted. It is `None` if
    /// the eviction only serves to free a file descriptor.
    pub fn evict(&mut self, newcomer: Option<ClientAddress>) -> bool {
        let now = Instant::now();
        let newcomer_count =
            newcomer.and_then(|address| self.connections.get(&address)).map_or(0, BTreeMap::len);
        let is_trusted = newcomer.is_some_and(|address| !address.untrusted);
        let evicted = self.ranking.iter().rev().find_map(|&(untrusted, count, address)| {
            let grace = match () {
                () if untrusted && (is_trusted || count > newcomer_count + 1) => Duration::ZERO,
                () if count > newcomer_count || newcomer == Some(address) => self.grace,
                () => return None,
            };
            let mut watches = self.connections[&address].iter();
            watches
                .find(|(_, watch)| watch.evict_if_waiting(grace, now))
                .map(|(number, _)| (address, *number))
        });
        evicted.inspect(|key| self.remove(*key)).is_some()
    }

    /// Applies `change` to the connections of `address`, and keeps `count` and `ranking` up to
    /// date.
    fn change(
        &mut self,
        address: ClientAddress,
        change: impl FnOnce(&mut BTreeMap<u64, Arc<Watch>>),
    ) {
        let watches = self.connections.entry(address).or_default();
        self.ranking.remove(&(address.untrusted, watches.len(), address));
        self.count -= watches.len();
        change(watches);
        self.count += watches.len();
        match watches.len() {
            0 => drop(self.connections.remove(&address)),
            count => drop(self.ranking.insert((address.untrusted, count, address))),
        }
    }
}
