//! Reads a metered response to its end after the client has disconnected, because upstreams report
//! the cost at the end.

use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::time::timeout;

use crate::downstream::exchange::Exchange;
use crate::downstream::watch::TICK;
use crate::message::part::{Chunk, Part};
use crate::meter::call::Metering;
use crate::upstream::session::UpstreamSession;

/// The longest time for which a response is read after its client has disconnected. A call whose
/// response takes longer is charged an estimate.
const MAX_DURATION: Duration = Duration::from_secs(600);

/// Spawns a task that reads the rest of the response, charges the call and logs the request.
pub fn start(mut upstream: UpstreamSession, mut metering: Box<Metering>, mut exchange: Exchange) {
    let app = exchange.app;
    // The worker does not exit while this clone exists.
    let unsettled = app.gate.unsettled.clone();
    let forward = exchange.record.route.and_then(|route| route.forward());
    let timeouts = forward.map(|forward| forward.timeouts).unwrap_or_default();
    tokio::spawn(async move {
        let started = Instant::now();
        let mut last_received = started;
        let mut is_sent = false;
        while !metering.has_read_all()
            && started.elapsed() < MAX_DURATION
            && last_received.elapsed()
                < if metering.is_event_stream() { timeouts.idle } else { timeouts.read }
            && !app.out_of_time.load(Relaxed)
        {
            let next = poll_fn(|cx| {
                is_sent = is_sent || upstream.poll_sent(cx).is_ready();
                upstream.poll_part(cx).map_ok(|(part, last)| feed_meter(&mut metering, part, last))
            });
            match timeout(TICK, next).await {
                Ok(Ok(())) => last_received = Instant::now(),
                Ok(Err(_)) => break,
                Err(_) => continue,
            }
            tokio::task::yield_now().await;
        }
        exchange.charge(metering.charge());
        drop(exchange);
        drop(unsettled);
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
