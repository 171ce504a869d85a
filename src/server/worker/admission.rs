//! Admits a thread's new requests in small batches, so that the thread finishes work in progress
//! before it starts more.
//!
//! A request in progress holds tens of KiB of memory and an upstream connection. Without admission,
//! a saturated thread would start every waiting request before it relayed a single response. By
//! that time the memory of those requests would have left the CPU caches.
//!
//! Admission does not limit concurrency. The next batch waits only for the event loop to poll its
//! sockets, and never for a response.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

/// The smallest batch. The sockets are polled between batches, and with smaller batches that poll
/// would cost more than admission saves.
const MIN_BATCH: usize = 8;
const MAX_BATCH: usize = 256;

/// Sets the size of the next batch: the duration of the previous batch is divided by this time.
/// Batches therefore grow when the event loop is slow, for example during large downloads, and new
/// requests are not starved.
const TIME_PER_PERMIT: Duration = Duration::from_micros(250);

pub struct Admission {
    /// Has one permit for each request that may still join the current batch.
    permits: Semaphore,
    batch: Mutex<AdmissionBatch>,
}

struct AdmissionBatch {
    /// How many more requests must pass before this batch is full.
    remaining: usize,
    opened_at: Instant,
}

fn batch_size(last_duration: Duration) -> usize {
    (last_duration.div_duration_f32(TIME_PER_PERMIT) as usize).clamp(MIN_BATCH, MAX_BATCH)
}

/// A guard that opens the next batch when it is dropped. The next batch therefore opens even if the
/// request that filled the current batch is cancelled.
struct NextBatchGuard<'a>(&'a Admission);

impl Drop for NextBatchGuard<'_> {
    fn drop(&mut self) {
        let mut batch = self.0.batch.lock();
        let now = Instant::now();
        *batch = AdmissionBatch { remaining: batch_size(now - batch.opened_at), opened_at: now };
        self.0.permits.add_permits(batch.remaining);
    }
}

impl Admission {
    pub fn new() -> Self {
        let batch = AdmissionBatch { remaining: MIN_BATCH, opened_at: Instant::now() };
        Self { permits: Semaphore::new(MIN_BATCH), batch: batch.into() }
    }

    /// Waits until the request may start. Requests are admitted in the order of their arrival.
    pub async fn admit(&self) {
        // `try_acquire` cannot overtake a waiting request, because the semaphore gives each
        // released permit to the first request in its queue.
        match self.permits.try_acquire() {
            Ok(permit) => permit.forget(),
            Err(_) => self.permits.acquire().await.expect("it is never closed").forget(),
        }
        let is_last = {
            let mut batch = self.batch.lock();
            batch.remaining -= 1;
            batch.remaining == 0
        };
        if is_last {
            let _next_batch = NextBatchGuard(self);
            // Tokio resumes a task that has yielded only after it has polled the sockets.
            tokio::task::yield_now().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::sync::Arc;

    use futures_util::FutureExt;
    use tokio::net::UnixStream;
    use tokio::task::JoinSet;

    use super::*;

    #[test]
    fn a_slow_batch_is_followed_by_a_larger_batch() {
        let size = |micros| batch_size(Duration::from_micros(micros));
        assert_eq!([0, 2_000, 10_100, u64::MAX].map(size), [8, 8, 40, 256]);
    }

    #[test]
    fn a_response_overtakes_queued_requests_and_all_are_admitted() {
        const WAITING: usize = 4 * MAX_BATCH;
        // With such a large event interval, the runtime polls the sockets only when admission
        // yields.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .event_interval(1 << 20)
            .enable_io()
            .build();
        runtime.unwrap().block_on(async {
            let admission = Arc::new(Admission::new());
            let passed = Arc::new(Mutex::new(0));
            let (ours, mut upstream) = std::os::unix::net::UnixStream::pair().unwrap();
            upstream.write_all(b"reply").unwrap();
            ours.set_nonblocking(true).unwrap();
            let mut requests = JoinSet::new();
            for _ in 0..WAITING {
                let admission = admission.clone();
                let passed = passed.clone();
                requests.spawn(async move {
                    admission.admit().await;
                    *passed.lock() += 1;
                });
            }
            UnixStream::from_std(ours).unwrap().readable().await.unwrap();
            assert_eq!(*passed.lock(), MIN_BATCH - 1);
            requests.join_all().await;
            assert_eq!(*passed.lock(), WAITING);
        });
    }

    #[test]
    fn cancelled_requests_do_not_block_later_requests() {
        let admission = Admission::new();
        for _ in 1..MIN_BATCH {
            assert_eq!(admission.admit().now_or_never(), Some(()));
        }
        let mut last = admission.admit().boxed();
        let mut queued = admission.admit().boxed();
        assert_eq!(((&mut last).now_or_never(), (&mut queued).now_or_never()), (None, None));
        // Dropping `last` opens a new batch, which assigns a permit to `queued`. Dropping `queued`
        // must release that permit.
        drop((last, queued));
        assert_eq!(admission.permits.available_permits(), admission.batch.lock().remaining);
        assert_eq!(admission.admit().now_or_never(), Some(()));
    }
}
