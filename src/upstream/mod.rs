//! What lies behind a route: its servers, the choice among them, and the credential.

pub mod client;
mod dns;
pub mod egress;
pub mod endpoint;
mod h2_connection;
pub mod health;
mod http1;
pub mod http2;
pub mod pool;
pub mod session;
pub mod tls;
mod wire;

use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use self::endpoint::Endpoint;
use self::health::Health;
use crate::message::refusal::Refusal;

pub struct Backend {
    pub endpoint: Endpoint,
    pub weight: u16,
    pub health: Health,
}

pub struct Upstream {
    pub backends: Vec<Backend>,
    pub health: health::Policy,
    /// One round of turns, by backend.
    schedule: Vec<usize>,
    turn: AtomicUsize,
}

/// A backend, by its place in the list, and one of its addresses.
pub type Choice = (usize, SocketAddr);

/// Spreads each backend's turns evenly over a round, so that a heavy one gets no long run.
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
        Self { backends, health, schedule, turn: AtomicUsize::new(0) }
    }

    /// Where to send a request next, leaving out what has `failed` for it. Backends that are out
    /// come last, because trying one beats failing outright. `None` when all have been tried.
    pub async fn choose(&self, failed: &[Choice]) -> Result<Option<Choice>, Refusal> {
        let count = self.backends.len();
        let first = if count == 1 { 0 } else { self.next_turn() };
        let in_turn = (first..count).chain(0..first);
        let up = in_turn.clone().filter(|index| self.backends[*index].health.is_up());
        let mut unresolved = Vec::new();
        for index in up.chain(in_turn) {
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

    /// Moves later requests on from an address that took no connection. A backend with none left
    /// that has not `failed` is taken out.
    pub async fn could_not_connect(&self, (index, address): Choice, failed: &[Choice]) {
        let backend = &self.backends[index];
        backend.endpoint.address_failed(address).await;
        let other = backend.endpoint.address(|other| failed.contains(&(index, other))).await;
        if !matches!(other, Ok(Some(_))) {
            backend.health.failed(&self.health, true);
        }
    }

    fn next_turn(&self) -> usize {
        let mut turns = self
            .schedule
            .iter()
            .map(|_| self.schedule[self.turn.fetch_add(1, Relaxed) % self.schedule.len()]);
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
