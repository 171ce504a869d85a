//! Helpers for running Pingora's sessions on Keyward's own connection types.

use std::task::{Context, Poll, Waker};

use pingora_core::{Error, ErrorType, Result};

/// Implements the traits that Pingora requires of a stream, other than reading and writing. Most
/// are stubs: they would report details such as timings and addresses, which Keyward tracks
/// elsewhere.
macro_rules! pingora_stream {
    ($type:ty, id: $id:expr) => {
        const _: () = {
            use std::sync::Arc;

            use pingora_core::protocols::raw_connect::ProxyDigest;
            use pingora_core::protocols::*;

            impl std::fmt::Debug for $type {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    f.write_str(stringify!($type))
                }
            }

            #[async_trait::async_trait]
            impl Shutdown for $type {
                async fn shutdown(&mut self) {}
            }

            impl UniqueID for $type {
                fn id(&self) -> UniqueIDType {
                    let id: fn(&Self) -> UniqueIDType = $id;
                    id(self)
                }
            }

            impl GetTimingDigest for $type {
                fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
                    Vec::new()
                }
            }

            impl GetProxyDigest for $type {
                fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
                    None
                }
            }

            impl GetSocketDigest for $type {
                fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
                    None
                }
            }

            impl Ssl for $type {}
            impl Peek for $type {}
        };
    };
}

pub(crate) use pingora_stream;

/// Polls `future` once and then drops it, so the future must be cancel-safe.
///
/// A pending future borrows its Pingora session. Dropping the future ends the borrow, so the
/// session can be read while a write is pending, or the reverse. The task is still woken later,
/// because the socket or the HTTP/2 stream keeps the waker.
#[inline(always)]
pub fn poll_once<T>(future: impl Future<Output = T>, cx: &mut Context<'_>) -> Poll<T> {
    std::pin::pin!(future).poll(cx)
}

/// Runs a write on a Pingora session synchronously. This works because a write to a
/// `BufferedStream` never waits. If the write does wait, an error is returned.
#[inline(always)]
pub fn complete_now<T>(write: impl Future<Output = Result<T>>) -> Result<T> {
    match poll_once(write, &mut Context::from_waker(Waker::noop())) {
        Poll::Ready(written) => written,
        Poll::Pending => Error::e_explain(ErrorType::InternalError, "a write waited"),
    }
}
