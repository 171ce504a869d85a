//! One client connection, from its first byte to a clean close.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::socket::{Returned, Socket, Transport};
use super::threads::Thread;
use super::watchdog::{unless_evicted, watched};
use super::{http1, http2};
use crate::message::response::Response;
use crate::proxy::watch::{Phase, State, WATCH, Watch};

/// Closing with input unread resets a connection, which can destroy the response. So input is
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
        state.broken |= finished.flatten().is_none() && state.responded;
        finished.map(drop)
    };
    let closing = Box::pin(unless_evicted(&watch, close(thread, &watch, returned)));
    match served {
        Some(()) => drop(closing.await),
        // Its place has been given away, so it gets one try at its refusal and no wait.
        None => drop(timeout(Duration::ZERO, closing).await),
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

async fn close(thread: &Thread, watch: &Watch, returned: Returned) {
    let Some((mut transport, mut unsent)) = returned.lock().take() else { return };
    let State { phase, since, verdict, responded, broken, close_delimited, .. } = *watch.state();
    let was_idle = matches!(phase, Phase::Fresh | Phase::Idle);
    if let Some(refusal) = verdict.filter(|_| !was_idle && !responded) {
        if phase == Phase::Header {
            thread.app.note_unreadable(&watch.client, refusal, since.elapsed());
        }
        unsent.extend(Response::from(refusal).into_http1_bytes());
    }
    if broken && close_delimited {
        // Such a response ends where the connection does, so only a reset can show that it broke off.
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
