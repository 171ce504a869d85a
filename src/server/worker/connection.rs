//! One client connection, from its first byte to a clean close.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::ReadBuf;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::threads::Thread;
use super::watchdog::watched;
use super::{http1, http2};
use crate::certificates::Handshaker;
use crate::downstream::progress::{Close, Event, Phase};
use crate::downstream::record::record_unreadable;
use crate::downstream::socket::Socket;
use crate::downstream::watch::{WATCH, Watch};
use crate::message::buffered_stream::BufferedStream;
use crate::message::h2_buffered_stream::H2BufferedStream;
use crate::message::response::Response;

/// Closing with input unread resets a connection, which can destroy the response. So input is
/// discarded for up to `LINGER`, until the client closes or has been silent for `LINGER_SILENCE`.
const LINGER: Duration = Duration::from_secs(5);
const LINGER_SILENCE: Duration = Duration::from_millis(500);

pub async fn serve(
    thread: &'static Thread,
    tcp: TcpStream,
    tls: Option<&Handshaker>,
    watch: Arc<Watch>,
) {
    let eviction = &watch.connection.eviction;
    let opened = Box::pin(eviction.unless(watched(thread, &watch, open(tcp, tls)))).await;
    let Some(Some(Some((link, is_http2)))) = opened else { return };
    let (served, link, how) = if is_http2 {
        let link = H2BufferedStream::new(link);
        let served = http2::serve(thread, link.clone(), &watch);
        let served = Box::pin(eviction.unless(served)).await;
        (served, Arc::into_inner(link.link).map(Mutex::into_inner), Close::Linger(None))
    } else {
        let (stream, returned) = Socket::lend(link, watch.clone(), &thread.app.config.limits);
        let finished = {
            // Each wrapper would hold two copies of a future that is not pinned first.
            let requests = pin!(http1::serve(thread, stream, &watch));
            let requests = pin!(watched(thread, &watch, requests));
            WATCH.scope(watch.clone(), eviction.unless(requests)).await
        };
        if finished.flatten().is_none() {
            watch.report(Event::BrokeOff);
        }
        (finished.map(|_| Instant::now()), returned.lock().take(), watch.progress().close())
    };
    let Some(link) = link else { return };
    let read_by = served.unwrap_or_else(Instant::now);
    let closing = Box::pin(eviction.unless(close(thread, &watch, link, how, read_by)));
    match served {
        Some(_) => drop(closing.await),
        // An evicted connection is no longer counted, so its refusal gets one write and no lingering.
        None => drop(timeout(Duration::ZERO, closing).await),
    }
}

/// The link, and whether it speaks HTTP/2.
async fn open(tcp: TcpStream, tls: Option<&Handshaker>) -> Option<(BufferedStream, bool)> {
    let mut start = [0; 4];
    tcp.peek(&mut start).await.ok()?;
    let Some(tls) = tls else { return Some((BufferedStream::new(tcp), &start == b"PRI ")) };
    let stream = tls
        .accept(tcp)
        .await
        .inspect_err(|error| log::debug!("a TLS handshake failed: {error}"))
        .ok()?;
    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    Some((BufferedStream::new(stream), is_http2))
}

/// The client may be reading its last response until `read_by`, which prolongs the lingering.
async fn close(
    thread: &Thread,
    watch: &Watch,
    mut link: BufferedStream,
    how: Close,
    read_by: Instant,
) {
    let reading = || read_by.saturating_duration_since(Instant::now());
    match how {
        Close::Reset => return drop(link.tcp().set_zero_linger()),
        Close::Linger(Some(refusal)) => {
            if watch.progress().phase() == Phase::Head {
                record_unreadable(thread.app, watch, refusal);
            }
            link.queue(&Response::from(refusal).into_http1_bytes());
        }
        _ => {}
    }
    let finish = async {
        poll_fn(|cx| link.poll_shutdown(cx)).await?;
        watch.report(Event::Finished);
        if let Close::Linger(_) = how {
            let mut discarded = vec![0; 16 << 10];
            loop {
                let mut buffer = ReadBuf::new(&mut discarded);
                timeout(LINGER_SILENCE + reading(), poll_fn(|cx| link.poll_read(cx, &mut buffer)))
                    .await??;
                if buffer.filled().is_empty() {
                    break;
                }
            }
        }
        std::io::Result::Ok(())
    };
    let _ = timeout(if how == Close::Broken { LINGER_SILENCE } else { LINGER + reading() }, finish)
        .await;
}
