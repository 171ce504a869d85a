//! Reads a metered response to its end after its client has left, because the cost comes last.

use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::time::timeout;

use crate::downstream::exchange::Exchange;
use crate::downstream::watch::TICK;
use crate::message::part::{Chunk, Part};
use crate::meter::call::Metering;
use crate::upstream::session::UpstreamSession;

/// A stream that goes on for longer is charged by estimate.
const LONGEST: Duration = Duration::from_secs(600);

pub fn start(mut upstream: UpstreamSession, mut metering: Box<Metering>, mut exchange: Exchange) {
    let app = exchange.app;
    let unsettled = app.gate.unsettled.clone();
    let forward = exchange.record.route.and_then(|route| route.forward());
    let timeouts = forward.map(|own| own.timeouts).unwrap_or_default();
    tokio::spawn(async move {
        let started = Instant::now();
        let mut heard = started;
        let mut is_sent = false;
        while !metering.has_read_all()
            && started.elapsed() < LONGEST
            && heard.elapsed()
                < if metering.is_event_stream() { timeouts.idle } else { timeouts.read }
            && !app.out_of_time.load(Relaxed)
        {
            let next = poll_fn(|cx| {
                is_sent = is_sent || upstream.poll_sent(cx).is_ready();
                upstream.poll_part(cx).map_ok(|(part, last)| show(&mut metering, part, last))
            });
            match timeout(TICK, next).await {
                Ok(Ok(())) => heard = Instant::now(),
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

fn show(metering: &mut Metering, part: Part, last: bool) {
    let mut chunk = Chunk::EMPTY;
    match part {
        Part::Head(head) if head.status.is_informational() => return,
        Part::Head(mut head) => metering.response(&mut head),
        Part::Body(body) => chunk = body,
        Part::Trailers(_) => {}
    }
    metering.chunk(&mut chunk, last);
}
