//! The limit on connections, and who has to make room at it.
//!
//! Below the limit no address is held to a share, so a load balancer may have them all. At the
//! limit, a new connection takes the place of one that is idle or half-sent, from the address that
//! holds most. Trusted proxies give way last. A connection with a request under way never does.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::downstream::watch::Watch;
use crate::route::forwarded::{Peer, subscriber};

/// A connection that has been quiet for less is likely to have a request on its way. It gives way
/// only to an address that holds clearly fewer.
const GRACE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ClientAddress {
    untrusted: bool,
    ip: IpAddr,
}

impl From<&Peer> for ClientAddress {
    fn from(peer: &Peer) -> Self {
        Self { untrusted: !peer.trusted, ip: subscriber(peer.ip) }
    }
}

/// An admitted connection: its address, and its number in the order of arrival.
pub type Place = (ClientAddress, u64);

pub struct ConnectionLimit {
    limit: usize,
    grace: Duration,
    count: usize,
    arrivals: u64,
    connections: HashMap<ClientAddress, BTreeMap<u64, Arc<Watch>>>,
    /// Last comes the address that gives way first.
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

    /// For health checks, which get in even from the address that holds every connection.
    pub fn without_grace(self) -> Self {
        Self { grace: Duration::ZERO, ..self }
    }

    /// Whether one more connection fits, after closing another if need be.
    pub fn has_room_for(&mut self, newcomer: ClientAddress) -> bool {
        self.count < self.limit || self.evict(Some(newcomer))
    }

    pub fn insert(&mut self, watch: Arc<Watch>) -> Place {
        self.arrivals += 1;
        let place = (ClientAddress::from(&watch.connection.peer), self.arrivals);
        self.change(place.0, |held| drop(held.insert(place.1, watch)));
        place
    }

    pub fn remove(&mut self, (address, number): Place) {
        self.change(address, |held| drop(held.remove(&number)));
    }

    /// Closes the connection that is first to give way. Returns whether there was one.
    pub fn evict(&mut self, newcomer: Option<ClientAddress>) -> bool {
        let now = Instant::now();
        let own = newcomer.and_then(|own| self.connections.get(&own)).map_or(0, BTreeMap::len);
        let is_trusted = newcomer.is_some_and(|own| !own.untrusted);
        let evicted = self.ranking.iter().rev().find_map(|&(untrusted, count, address)| {
            let grace = match () {
                () if untrusted && (is_trusted || count > own + 1) => Duration::ZERO,
                () if count > own || newcomer == Some(address) => self.grace,
                () => return None,
            };
            let mut held = self.connections[&address].iter();
            held.find(|(_, watch)| watch.evict_if_waiting(grace, now))
                .map(|(number, _)| (address, *number))
        });
        evicted.inspect(|place| self.remove(*place)).is_some()
    }

    fn change(
        &mut self,
        address: ClientAddress,
        change: impl FnOnce(&mut BTreeMap<u64, Arc<Watch>>),
    ) {
        let held = self.connections.entry(address).or_default();
        self.ranking.remove(&(address.untrusted, held.len(), address));
        self.count -= held.len();
        change(held);
        self.count += held.len();
        match held.len() {
            0 => drop(self.connections.remove(&address)),
            count => drop(self.ranking.insert((address.untrusted, count, address))),
        }
    }
}
