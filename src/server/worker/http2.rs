//! An HTTP/2 connection: each stream is a request with a task and a watch of its own.

use std::future::poll_fn;
use std::io::Cursor;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::default_h2_options;
use pingora_proxy::Session;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::Lifecycle;
use super::threads::Thread;
use super::time_slice::sliced;
use super::watchdog::{DRAIN_IDLE, watched};
use crate::downstream::h2_stream::H2Stream;
use crate::downstream::watch::{WATCH, Watch};
use crate::message::h2_link::{H2Link, SHORT_FRAME_BUDGET};

/// Malformed streams that one connection is forgiven.
const MAX_REJECTED: usize = 32;

/// The end of a response may still be on its way after its task has finished.
const GOAWAY_WAIT: Duration = Duration::from_secs(5);

/// The default of 64 KiB would hold an upload to that much for each round trip.
const STREAM_WINDOW: u32 = 512 << 10;
const CONNECTION_WINDOW: u32 = 2 << 20;

pub async fn serve(thread: &'static Thread, link: H2Link, watch: &Watch) {
    let over_limit = watch.connection.over_limit;
    let limits = &thread.app.config.limits;
    let mut options = default_h2_options();
    // Above Keyward's own limits, whose refusals say more than the library's bare 431.
    options.max_header_list_size(2 * (limits.header_size + limits.target_length) as u32);
    options.initial_window_size(STREAM_WINDOW).initial_connection_window_size(CONNECTION_WINDOW);
    options.data_frame_budget(SHORT_FRAME_BUDGET);
    let mut handshake = pin!(options.handshake(link.clone()));
    let handshake = poll_fn(|cx| link.turn(cx, |cx| handshake.as_mut().poll(cx)));
    let Ok(Ok(mut connection)) = timeout(limits.header_timeout, handshake).await else {
        return;
    };

    let mut lifecycle = thread.lifecycle.clone();
    let mut streams = JoinSet::new();
    let mut rejected = 0;
    let mut going_away = false;
    let mut idle_timeout = if over_limit { DRAIN_IDLE } else { limits.header_timeout };
    loop {
        let draining = async {
            lifecycle.wait_for(|lifecycle| *lifecycle != Lifecycle::Serving).await.map(drop)
        };
        let go_away = tokio::select! {
            accepted = poll_fn(|cx| link.turn(cx, |cx| connection.poll_accept(cx))) => match accepted.and_then(Result::ok).map(H2Stream::new) {
                Some(Some(session)) => {
                    streams.spawn(request(thread, session, watch.new_stream()));
                    idle_timeout = limits.keepalive;
                    over_limit
                }
                Some(None) => {
                    rejected += 1;
                    rejected >= MAX_REJECTED
                }
                None => break,
            },
            Some(_) = streams.join_next() => false,
            _ = draining, if !going_away => true,
            // Reached after GOAWAY only if the client does not acknowledge it, or does not read.
            () = sleep(if going_away { GOAWAY_WAIT } else { idle_timeout }), if streams.is_empty() => {
                if going_away {
                    break;
                }
                true
            }
        };
        if go_away && !going_away {
            connection.graceful_shutdown();
            going_away = true;
        }
        if rejected > 2 * MAX_REJECTED {
            break;
        }
    }
}

/// Streams skip admission: a client that resets them could queue any number there.
async fn request(thread: &'static Thread, session: H2Stream, watch: Arc<Watch>) {
    // Pingora makes a proxy's session only of an HTTP/1 stream, but lets that be replaced.
    let mut wrapper = Session::new_h1(Box::new(Cursor::new(Vec::new())));
    *wrapper.downstream_session = ServerSession::new_custom(Box::new(session));
    let exchange = thread.handle(wrapper, None, watch.connection.admin);
    sliced(pin!(WATCH.scope(watch.clone(), watched(thread, &watch, exchange)))).await;
}
