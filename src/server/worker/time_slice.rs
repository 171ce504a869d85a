//! Prevents one busy task from monopolising its thread.
//!
//! The two halves of a transfer wake each other, so the task of a fast transfer is always ready to
//! run. Tokio would run that task hundreds of times before it polled sockets or timers again.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::ready;
use std::time::{Duration, Instant};

use tokio::task::{JoinHandle, yield_now};

/// How much running time a task may accumulate before it has to pause.
const SLICE: Duration = Duration::from_millis(2);

/// Runs `work` to completion. Each time `work` has used up a `SLICE`, it is paused until the thread
/// has polled its sockets and timers.
pub async fn time_sliced<T>(mut work: Pin<&mut impl Future<Output = T>>) -> T {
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
            // Yield in a separate task, and wait for that task. A plain yield in this task would
            // end early as soon as anything else woke this task.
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
                time_sliced(pin!(work)).await;
            });
            tokio::time::sleep(Duration::from_millis(10)).await;
            assert!(!busy.is_finished());
        });
    }
}
