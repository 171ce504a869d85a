//! Lets a thread's new requests in a few at a time, so that it finishes work before it starts more.
//!
//! A request inside Pingora holds tens of KiB and an upstream connection. Left alone, a saturated
//! thread starts every waiting request before it relays one response, and by then their memory has
//! left the caches. Admission does not limit concurrency: it waits for the event loop, never for
//! a response.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

/// With fewer in a batch, the poll of the sockets between two costs more than it saves.
const FEWEST: usize = 8;
const MOST: usize = 256;

/// A batch has a place for each such span that the last one took, so that long turns of the event
/// loop, as large downloads cause, cannot starve new requests.
const PACE: Duration = Duration::from_micros(250);

pub struct Admission {
    places: Semaphore,
    batch: Mutex<AdmissionRound>,
}

struct AdmissionRound {
    to_come: usize,
    opened: Instant,
}

fn batch_size(last_took: Duration) -> usize {
    (last_took.div_duration_f32(PACE) as usize).clamp(FEWEST, MOST)
}

/// Opens the next batch when dropped, so a request that is cut short cannot block later ones.
struct Reopen<'a>(&'a Admission);

impl Drop for Reopen<'_> {
    fn drop(&mut self) {
        let mut batch = self.0.batch.lock();
        let now = Instant::now();
        *batch = AdmissionRound { to_come: batch_size(now - batch.opened), opened: now };
        self.0.places.add_permits(batch.to_come);
    }
}

impl Admission {
    pub fn new() -> Self {
        let batch = AdmissionRound { to_come: FEWEST, opened: Instant::now() };
        Self { places: Semaphore::new(FEWEST), batch: batch.into() }
    }

    /// First come, first served.
    pub async fn pass(&self) {
        // A place that is given back goes to the first in the queue, so this cannot overtake.
        match self.places.try_acquire() {
            Ok(place) => place.forget(),
            Err(_) => self.places.acquire().await.expect("it is never closed").forget(),
        }
        let is_last = {
            let mut batch = self.batch.lock();
            batch.to_come -= 1;
            batch.to_come == 0
        };
        if is_last {
            let _reopen = Reopen(self);
            // Returns after the sockets have been polled.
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
    fn a_slow_turn_is_followed_by_a_larger_batch() {
        let size = |micros| batch_size(Duration::from_micros(micros));
        assert_eq!([0, 2_000, 10_100, u64::MAX].map(size), [8, 8, 40, 256]);
    }

    #[test]
    fn a_response_overtakes_the_queue_and_all_pass() {
        const WAITING: usize = 4 * MOST;
        // With no poll of the sockets but those that admission brings about.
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
                    admission.pass().await;
                    *passed.lock() += 1;
                });
            }
            UnixStream::from_std(ours).unwrap().readable().await.unwrap();
            assert_eq!(*passed.lock(), FEWEST - 1);
            requests.join_all().await;
            assert_eq!(*passed.lock(), WAITING);
        });
    }

    #[test]
    fn requests_that_are_dropped_leave_it_open() {
        let admission = Admission::new();
        for _ in 1..FEWEST {
            assert_eq!(admission.pass().now_or_never(), Some(()));
        }
        let mut last = admission.pass().boxed();
        let mut queued = admission.pass().boxed();
        assert_eq!(((&mut last).now_or_never(), (&mut queued).now_or_never()), (None, None));
        // The first opens a batch and gives the second a place in it, which that must give back.
        drop((last, queued));
        assert_eq!(admission.places.available_permits(), admission.batch.lock().to_come);
        assert_eq!(admission.pass().now_or_never(), Some(()));
    }
}
