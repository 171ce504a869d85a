//! One client connection, from its first byte to a clean close.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch::Receiver;
use tokio::time::{sleep_until, timeout};
use tokio_rustls::TlsAcceptor;

use super::socket::{Returned, Socket, Transport};
use super::threads::Thread;
use super::{Stage, http1, http2};
use crate::message::reply::Reply;
use crate::proxy::watch::{Phase, State, WATCH, Watch};

/// While draining, a connection is closed once it has been idle this long. A busy client sends
/// its next request sooner, and is moved with `Connection: close` instead of losing it.
pub const DRAIN_IDLE: Duration = Duration::from_secs(1);

/// Closing with input unread resets a connection, which can destroy the reply. So input is
/// discarded until the client closes, falls silent for the first time, or outlasts the second.
const LINGER: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(5));

pub async fn serve(
    thread: &'static Thread,
    tcp: TcpStream,
    tls: Option<TlsAcceptor>,
    watch: Arc<Watch>,
) {
    let opened = Box::pin(unless_evicted(&watch, watched(thread, &watch, open(tcp, tls)))).await;
    let Some(Some(Some((transport, is_http2)))) = opened else { return };
    let (stream, returned) =
        Socket::lend(transport, (!is_http2).then(|| watch.clone()), &thread.app.config.limits);
    let served = if is_http2 {
        let served = Box::pin(unless_evicted(&watch, http2::serve(thread, stream, &watch))).await;
        let mut state = watch.state();
        state.phase = Phase::Local;
        state.verdict = None;
        served
    } else {
        let requests = watched(thread, &watch, http1::serve(thread, stream, &watch));
        let finished = WATCH.scope(watch.clone(), unless_evicted(&watch, requests)).await;
        let mut state = watch.state();
        state.broken |= finished.flatten().is_none() && state.replied;
        finished.map(drop)
    };
    let closing = Box::pin(unless_evicted(&watch, close(thread, &watch, returned)));
    match served {
        Some(()) => drop(closing.await),
        // Its place has been given away, so it gets one try at its refusal and no wait.
        None => drop(timeout(Duration::ZERO, closing).await),
    }
}

/// `None` if the connection has to make room for another before `work` is done.
async fn unless_evicted<T>(watch: &Watch, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        () = watch.client.eviction.notified() => None,
        done = work => Some(done),
    }
}

/// The transport, and whether it speaks HTTP/2.
async fn open(tcp: TcpStream, tls: Option<TlsAcceptor>) -> Option<(Box<dyn Transport>, bool)> {
    let mut start = [0; 4];
    tcp.peek(&mut start).await.ok()?;
    let Some(tls) = tls else { return Some((Box::new(tcp), &start == b"PRI ")) };
    let stream = tls
        .accept(tcp)
        .await
        .inspect_err(|error| log::debug!("a TLS handshake failed: {error}"))
        .ok()?;
    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    Some((Box::new(stream), is_http2))
}

/// Runs `work` until it ends, or until the watch says that it must.
pub async fn watched<T>(
    thread: &Thread,
    watch: &Watch,
    work: impl Future<Output = T>,
) -> Option<T> {
    tokio::select! {
        biased;
        done = work => Some(done),
        () = watchdog(thread, watch) => None,
    }
}

async fn watchdog(thread: &Thread, watch: &Watch) {
    let mut stage = thread.stage.clone();
    loop {
        let now = Instant::now();
        let Some(mut next) = watch.check(thread.app, now) else { return };
        let (phase, since) = {
            let state = watch.state();
            (state.phase, state.since)
        };
        if !matches!(phase, Phase::Fresh | Phase::Idle) {
            sleep_until(next.into()).await;
            continue;
        }
        // A new connection's first request is one that its client would not try again.
        let spared = if phase == Phase::Fresh { Stage::Draining } else { Stage::Serving };
        if *stage.borrow_and_update() > spared || watch.client.surplus {
            next = next.min(since + DRAIN_IDLE);
            if next <= now {
                return;
            }
        }
        rest(watch, phase, next, &mut stage).await;
    }
}

/// Sleeps until `until`, a change of stage, or the start of a request.
async fn rest(watch: &Watch, phase: Phase, until: Instant, stage: &mut Receiver<Stage>) {
    let (mut sleep, mut changed) = (pin!(sleep_until(until.into())), pin!(stage.changed()));
    // The phase needs no waker: it changes only while this very task runs.
    poll_fn(|cx| {
        let woken = watch.state().phase != phase
            || sleep.as_mut().poll(cx).is_ready()
            || changed.as_mut().poll(cx).is_ready();
        if woken { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

async fn close(thread: &Thread, watch: &Watch, returned: Returned) {
    let Some((mut transport, mut unsent)) = returned.lock().take() else { return };
    let State { phase, since, verdict, replied, broken, close_delimited, .. } = *watch.state();
    let was_idle = matches!(phase, Phase::Fresh | Phase::Idle);
    if let Some(refusal) = verdict.filter(|_| !was_idle && !replied) {
        if phase == Phase::Header {
            thread.app.note_unreadable(&watch.client, refusal, since.elapsed());
        }
        unsent.extend(Reply::from(refusal).into_last_words());
    }
    if broken && close_delimited {
        // Such a reply ends where the connection does, so only a reset can show that it broke off.
        return drop(transport.tcp().set_zero_linger());
    }
    let finish = async {
        transport.write_all(&unsent).await?;
        transport.shutdown().await?;
        watch.state().phase = Phase::Idle;
        let mut discarded = vec![0; 16 << 10];
        while !was_idle && !broken && timeout(LINGER.0, transport.read(&mut discarded)).await?? > 0
        {
        }
        std::io::Result::Ok(())
    };
    let _ = timeout(if broken { LINGER.0 } else { LINGER.1 }, finish).await;
}
