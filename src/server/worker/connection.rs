//! Serves one client connection, from protocol detection and the TLS handshake to a clean close.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::ReadBuf;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::threads::Thread;
use super::watchdog::with_watchdog;
use super::{http1, http2};
use crate::certificates::Handshaker;
use crate::downstream::progress::{Close, Event, Phase};
use crate::downstream::record::record_unreadable;
use crate::downstream::socket::Socket;
use crate::downstream::watch::{WATCH, Watch};
use crate::message::buffered_stream::BufferedStream;
use crate::message::h2_buffered_stream::H2BufferedStream;
use crate::message::response::Response;

/// The longest time for which input is read and discarded before a connection is closed. Closing a
/// socket with unread input sends a TCP reset, which can make the client lose the response.
const LINGER: Duration = Duration::from_secs(5);
/// Keyward stops discarding input before `LINGER` has passed if the client sends nothing for this
/// long. It also stops if the client closes the connection.
const LINGER_SILENCE: Duration = Duration::from_millis(500);

/// Serves requests on the connection until it ends, times out or is evicted, and then closes it.
pub async fn serve(
    thread: &'static Thread,
    tcp: TcpStream,
    tls: Option<&Handshaker>,
    watch: Arc<Watch>,
) {
    let eviction = &watch.connection.eviction;
    let opened =
        Box::pin(eviction.run_until_evicted(with_watchdog(thread, &watch, open(tcp, tls)))).await;
    let Some(Some(Some((stream, is_http2)))) = opened else { return };
    let (served, stream, close_mode) = if is_http2 {
        let stream = H2BufferedStream::new(stream);
        let served = http2::serve(thread, stream.clone(), &watch);
        let served = Box::pin(eviction.run_until_evicted(served)).await;
        (served, Arc::into_inner(stream.inner).map(Mutex::into_inner), Close::Linger(None))
    } else {
        let (lent, returned) = Socket::lend(stream, watch.clone(), &thread.app.config.limits);
        let finished = {
            // Pin each future before wrapping it. An async wrapper that takes a future by value
            // stores two copies of it.
            let requests = pin!(http1::serve(thread, lent, &watch));
            let requests = pin!(with_watchdog(thread, &watch, requests));
            WATCH.scope(watch.clone(), eviction.run_until_evicted(requests)).await
        };
        if finished.flatten().is_none() {
            watch.report(Event::BrokeOff);
        }
        (finished.map(|_| Instant::now()), returned.lock().take(), watch.progress().close())
    };
    let Some(stream) = stream else { return };
    let read_by = served.unwrap_or_else(Instant::now);
    let closing =
        Box::pin(eviction.run_until_evicted(close(thread, &watch, stream, close_mode, read_by)));
    match served {
        Some(_) => drop(closing.await),
        // An evicted connection no longer counts against the limit, so it must not stay open while
        // its input is discarded. Try once to write its refusal, and then close it.
        None => drop(timeout(Duration::ZERO, closing).await),
    }
}

/// Waits for the client's first bytes, and performs the TLS handshake if the listener uses TLS.
/// Returns the stream, and whether the client speaks HTTP/2.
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

/// Closes the connection in the way that `close_mode` specifies.
///
/// `read_by` is the time until which the client may still be reading its last response. The
/// timeouts for lingering (discarding input before the close) are extended by the time that remains
/// until then.
async fn close(
    thread: &Thread,
    watch: &Watch,
    mut stream: BufferedStream,
    close_mode: Close,
    read_by: Instant,
) {
    let read_time_left = || read_by.saturating_duration_since(Instant::now());
    match close_mode {
        Close::Reset => return drop(stream.tcp().set_zero_linger()),
        Close::Linger(Some(refusal)) => {
            if watch.progress().phase() == Phase::Head {
                record_unreadable(thread.app, watch, refusal);
            }
            stream.queue(&Response::from(refusal).into_http1_bytes());
        }
        _ => {}
    }
    let finish = async {
        poll_fn(|cx| stream.poll_shutdown(cx)).await?;
        watch.report(Event::Finished);
        if let Close::Linger(_) = close_mode {
            let mut discarded = vec![0; 16 << 10];
            loop {
                let mut buffer = ReadBuf::new(&mut discarded);
                timeout(
                    LINGER_SILENCE + read_time_left(),
                    poll_fn(|cx| stream.poll_read(cx, &mut buffer)),
                )
                .await??;
                if buffer.filled().is_empty() {
                    break;
                }
            }
        }
        std::io::Result::Ok(())
    };
    let _ = timeout(
        if close_mode == Close::Broken { LINGER_SILENCE } else { LINGER + read_time_left() },
        finish,
    )
    .await;
}
