//! Keeps one busy task from holding its thread.
//!
//! Pingora's two halves of a transfer wake each other, so a fast one is always ready to run. Tokio
//! would run it hundreds of times before it looked at a socket or a timer again.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::ready;
use std::time::{Duration, Instant};

use tokio::task::{JoinHandle, yield_now};

const SLICE: Duration = Duration::from_millis(2);

/// Runs `work`, and after each slice of it lets the thread poll its sockets and timers.
pub async fn sliced<T>(mut work: Pin<&mut impl Future<Output = T>>) -> T {
    let mut used = Duration::ZERO;
    let mut pause: Option<JoinHandle<()>> = None;
    poll_fn(|cx| {
        if let Some(task) = &mut pause {
            let _ = ready!(Pin::new(task).poll(cx));
            pause = None;
        }
        let started = Instant::now();
        let poll = work.as_mut().poll(cx);
        used += started.elapsed();
        if used >= SLICE && poll.is_pending() {
            used = Duration::ZERO;
            // In a task of its own, because any wake of this one would end a plain yield.
            pause = Some(tokio::spawn(yield_now()));
        }
        poll
    })
    .await
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::Poll;

    use super::*;

    #[test]
    fn a_task_that_always_wakes_itself_lets_timers_run() {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .event_interval(u32::MAX)
            .enable_time()
            .build();
        runtime.unwrap().block_on(async {
            let started = Instant::now();
            let busy = tokio::spawn(async move {
                let work = poll_fn(|cx| {
                    cx.waker().wake_by_ref();
                    if started.elapsed().as_secs() < 20 { Poll::Pending } else { Poll::Ready(()) }
                });
                sliced(pin!(work)).await;
            });
            tokio::time::sleep(Duration::from_millis(10)).await;
            assert!(!busy.is_finished());
        });
    }
}
