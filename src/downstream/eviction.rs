//! Signals a connection's task that the connection must close, to free its slot for a new one.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::Poll;

use futures_util::task::AtomicWaker;

#[derive(Default)]
pub struct Eviction {
    has_happened: AtomicBool,
    task: AtomicWaker,
}

impl Eviction {
    pub fn announce(&self) {
        self.has_happened.store(true, Release);
        self.task.wake();
    }

    /// Runs `work`, and returns `None` if the connection is evicted before `work` finishes. This
    /// must be called from the connection's own task.
    pub async fn run_until_evicted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        // A task's waker never changes, so it is registered only once.
        poll_fn(|cx| {
            self.task.register(cx.waker());
            Poll::Ready(())
        })
        .await;
        let mut work = pin!(work);
        poll_fn(|cx| {
            match self.has_happened.load(Acquire) && self.has_happened.swap(false, Acquire) {
                true => Poll::Ready(None),
                false => work.as_mut().poll(cx).map(Some),
            }
        })
        .await
    }
}
