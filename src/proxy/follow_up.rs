//! Goes on reading a metered response after its client has disconnected, because upstreams report
//! the cost at the end. The route's `on_hangup` sets for how long.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::timeout;

use crate::downstream::exchange::Exchange;
use crate::message::part::{Chunk, Part};
use crate::meter::OnHangup;
use crate::meter::call::Metering;
use crate::secret::Digest;
use crate::upstream::session::UpstreamSession;

/// How long a response is read under `on_hangup: cancel`. This covers a client that leaves just
/// before the usage arrives.
const GRACE: Duration = Duration::from_millis(1500);
/// How long a response is read under `on_hangup: finish`.
const MAX_DURATION: Duration = Duration::from_secs(600);
/// How often the reading is interrupted to check whether it must end.
const CHECK_EVERY: Duration = Duration::from_millis(100);

/// The most responses that a worker reads in this way at once, for one grant and in total.
const MAX_PER_GRANT: usize = 64;
const MAX_TOTAL: usize = 1024;

/// The number of responses that are being read, by grant. Public routes have no grant.
static FOLLOWED: Mutex<BTreeMap<Option<Arc<str>>, usize>> = Mutex::new(BTreeMap::new());

/// Counts one response in `FOLLOWED` until it is dropped.
struct Slot(Option<Arc<str>>);

impl Slot {
    fn take(grant: Option<Arc<str>>) -> Option<Self> {
        let mut followed = FOLLOWED.lock();
        let is_full = followed.values().sum::<usize>() >= MAX_TOTAL
            || followed.get(&grant).is_some_and(|count| *count >= MAX_PER_GRANT);
        (!is_full).then(|| {
            *followed.entry(grant.clone()).or_default() += 1;
            Self(grant)
        })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut followed = FOLLOWED.lock();
        match followed.get_mut(&self.0) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(followed.remove(&self.0)),
        }
    }
}

/// Whether the client still has access. An operator who revokes or pauses it wants the upstream to
/// stop working too.
fn has_access(exchange: &Exchange, token: Option<&Digest>) -> bool {
    let gate = &exchange.app.gate;
    let is_active =
        |id| gate.mirror.grant(id).is_some_and(|grant| !grant.is_revoked() && !grant.terms.paused);
    exchange.record.grant.as_ref().is_none_or(|grant| is_active(&grant.id))
        && token.is_none_or(|token| gate.recheck(token).is_ok())
}

/// Spawns a task that reads more of the response, charges the call and logs the request. If that is
/// not allowed, the upstream is cancelled and the call is charged at once.
pub fn start(mut upstream: UpstreamSession, mut metering: Box<Metering>, exchange: &mut Exchange) {
    let token = exchange.watch.progress().token();
    let grant = exchange.record.grant.as_ref().map(|grant| grant.id.clone());
    let Some(slot) = Slot::take(grant).filter(|_| has_access(exchange, token.as_ref())) else {
        return exchange.settle(&mut metering);
    };
    let mut exchange = exchange.hand_over();
    let app = exchange.app;
    // The worker does not exit while this clone exists.
    let unsettled = app.gate.unsettled.clone();
    let forward = exchange.record.route.and_then(|route| route.forward());
    let timeouts = forward.map(|forward| forward.timeouts).unwrap_or_default();
    let duration = match metering.meter.on_hangup {
        OnHangup::Cancel => GRACE,
        OnHangup::Finish => MAX_DURATION,
    };
    tokio::spawn(async move {
        let started = Instant::now();
        let mut last_received = started;
        let mut is_sent = false;
        while metering.awaits_cost()
            && started.elapsed() < duration
            && last_received.elapsed()
                < if metering.is_event_stream() { timeouts.idle } else { timeouts.read }
            && !app.out_of_time.load(Relaxed)
            && has_access(&exchange, token.as_ref())
        {
            let next = poll_fn(|cx| {
                is_sent = is_sent || upstream.poll_sent(cx).is_ready();
                upstream.poll_part(cx).map_ok(|(part, last)| feed_meter(&mut metering, part, last))
            });
            match timeout(CHECK_EVERY, next).await {
                Ok(Ok(())) => last_received = Instant::now(),
                Ok(Err(_)) => break,
                Err(_) => continue,
            }
            tokio::task::yield_now().await;
        }
        // Closing the connection, or resetting the HTTP/2 stream, is what cancels the call.
        drop(upstream);
        exchange.settle(&mut metering);
        drop((exchange, slot, unsettled));
    });
}

fn feed_meter(metering: &mut Metering, part: Part, last: bool) {
    let mut chunk = Chunk::EMPTY;
    match part {
        Part::Head(head) if head.status.is_informational() => return,
        Part::Head(mut head) => metering.response(&mut head),
        Part::Body(body) => chunk = body,
        Part::Trailers(_) => {}
    }
    metering.chunk(&mut chunk, last);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_has_a_limited_number_of_slots() {
        let take = |grant: &str| Slot::take(Some(grant.into()));
        let mut slots: Vec<_> = std::iter::from_fn(|| take("a")).collect();
        assert_eq!(slots.len(), MAX_PER_GRANT);
        assert!(take("b").is_some());
        slots.pop();
        assert!(take("a").is_some());
        drop(slots);
        assert!(FOLLOWED.lock().is_empty());
    }
}
