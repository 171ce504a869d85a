//! Telling a connection's task that the connection has to make room for another.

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

    /// Runs `work` in the connection's own task. `None` if an eviction comes first.
    pub async fn unless<T>(&self, work: impl Future<Output = T>) -> Option<T> {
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
