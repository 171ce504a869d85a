//! The servers behind a route, the load balancing among them, and the connections to them.

pub mod client;
mod dns;
pub mod egress;
pub mod endpoint;
mod h2_connection;
pub mod health;
mod http1;
pub mod http2;
pub mod pool;
pub mod retry;
pub mod session;
pub mod tls;
mod wire;

use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use self::endpoint::Endpoint;
use self::health::Health;
use crate::message::refusal::Refusal;

/// One of the servers of a route's upstream.
pub struct Backend {
    pub endpoint: Endpoint,
    pub weight: u16,
    pub health: Health,
}

pub struct Upstream {
    pub backends: Vec<Backend>,
    pub health: health::Policy,
    /// One round of the weighted round robin, as indexes into `backends`.
    schedule: Vec<usize>,
    /// Counts the picks from `schedule`. The next pick is at this index, modulo the length.
    position: AtomicUsize,
}

/// A backend's index in `Upstream::backends`, and one of that backend's addresses.
pub type Choice = (usize, SocketAddr);

/// Builds one round of the weighted round robin. Each backend's turns are spread evenly over the
/// round, so that a backend with a high weight does not get many requests in a row.
fn schedule(weights: impl Iterator<Item = u16>) -> Vec<usize> {
    let spread = |(backend, weight): (usize, u16)| {
        (0..weight).map(move |turn| ((f64::from(turn) + 0.5) / f64::from(weight), backend))
    };
    let mut turns: Vec<_> = weights.enumerate().flat_map(spread).collect();
    turns.sort_by(|a, b| a.0.total_cmp(&b.0));
    turns.into_iter().map(|(_, backend)| backend).collect()
}

impl Upstream {
    pub fn new(backends: Vec<Backend>, health: health::Policy) -> Self {
        let schedule = schedule(backends.iter().map(|backend| backend.weight));
        Self { backends, health, schedule, position: AtomicUsize::new(0) }
    }

    /// Chooses the backend and address for a request's next attempt, skipping the choices that have
    /// `failed` for this request. Returns `None` when all have been tried.
    ///
    /// Backends that are down are tried last, because trying them is better than failing outright.
    pub async fn choose(&self, failed: &[Choice]) -> Result<Option<Choice>, Refusal> {
        let count = self.backends.len();
        let first = if count == 1 { 0 } else { self.next_scheduled() };
        let in_order = (first..count).chain(0..first);
        let up = in_order.clone().filter(|index| self.backends[*index].health.is_up());
        let mut unresolved = Vec::new();
        for index in up.chain(in_order) {
            let backend = &self.backends[index];
            if unresolved.contains(&index) {
                continue;
            }
            match backend.endpoint.address(|address| failed.contains(&(index, address))).await {
                Ok(Some(address)) => return Ok(Some((index, address))),
                Ok(None) => {}
                Err(_) => {
                    backend.health.failed(&self.health, true);
                    unresolved.push(index);
                }
            }
        }
        if failed.is_empty() { Err(Refusal::UPSTREAM_DNS) } else { Ok(None) }
    }

    /// Records that an address accepted no connection, so that later requests start at another
    /// address. If all of the backend's addresses are in `failed`, the backend is marked as down.
    pub async fn could_not_connect(&self, (index, address): Choice, failed: &[Choice]) {
        let backend = &self.backends[index];
        backend.endpoint.address_failed(address).await;
        let other = backend.endpoint.address(|other| failed.contains(&(index, other))).await;
        if !matches!(other, Ok(Some(_))) {
            backend.health.failed(&self.health, true);
        }
    }

    /// Returns the index of the next backend in the schedule that is up, or 0 if it finds none.
    fn next_scheduled(&self) -> usize {
        let mut turns = self
            .schedule
            .iter()
            .map(|_| self.schedule[self.position.fetch_add(1, Relaxed) % self.schedule.len()]);
        turns.find(|index| self.backends[*index].health.is_up()).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_round_interleaves_backends_by_weight() {
        assert_eq!(super::schedule([4, 2, 1].into_iter()), [0, 1, 0, 2, 0, 1, 0]);
    }
}
