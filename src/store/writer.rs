//! The thread through which a worker uses the store. It commits all queued writes in one
//! transaction.
//!
//! Proxy threads never block on the store. They queue a job and await its result.
//!
//! A job that has been queued for too long fails without being run. Otherwise a stuck store could
//! use up one of a grant URL's uses after the client had been told to try again. Revocations always
//! run, however late. They are also committed in a separate transaction from the writes that a full
//! store would refuse, so that they do not fail along with those writes.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::{Outcome, Result, Store, StoreError, Write};
use crate::clock::Now;
use crate::process::vital;

const QUEUE: usize = 10_000;
const BATCH: usize = 500;
const QUEUE_TIME: Duration = Duration::from_millis(1500);

/// How often an idle writer thread calls `Store::recover`, which undoes writes that were reported
/// as failed but may have happened.
const RECOVER_EVERY: Duration = Duration::from_millis(50);

/// The longest time that a caller waits for a job's result. SQLite and Redis both have shorter
/// timeouts of their own, so this limit matters only if the disk hangs.
const HARD_TIMEOUT: Duration = Duration::from_secs(10);

type StoreCall = Box<dyn FnOnce(Result<&mut dyn Store>) + Send>;

enum Job {
    Write(Write, oneshot::Sender<Result<Outcome>>),
    /// A function to run on the store, and whether it revokes something.
    Call(StoreCall, bool),
}

#[derive(Clone)]
pub struct Writer(SyncSender<(Instant, Job)>);

impl Writer {
    pub fn start(store: Box<dyn Store>) -> std::io::Result<Self> {
        let (jobs, queue) = mpsc::sync_channel(QUEUE);
        vital::thread("store-write", move || run(store, &queue))?;
        Ok(Self(jobs))
    }

    /// Queues the write at once. The write happens even if the result is never awaited.
    pub fn write(&self, write: Write) -> impl Future<Output = Result<Outcome>> + use<> {
        let (reply, result) = oneshot::channel();
        self.queue(Job::Write(write, reply));
        wait(result)
    }

    /// Runs `call` on the store's thread. Set `revokes` if `call` revokes something: it then runs
    /// even if it has waited in the queue for longer than `QUEUE_TIME`.
    pub async fn call<T: Send + 'static>(
        &self,
        revokes: bool,
        call: impl FnOnce(&mut dyn Store) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, result) = oneshot::channel();
        self.queue(Job::Call(Box::new(move |store| drop(reply.send(store.map(call)))), revokes));
        wait(result).await
    }

    fn queue(&self, job: Job) {
        // If the queue is full, the job is dropped. That closes its reply channel, so `wait` fails.
        let _ = self.0.try_send((Instant::now(), job));
    }
}

async fn wait<T>(result: oneshot::Receiver<Result<T>>) -> Result<T> {
    match tokio::time::timeout(HARD_TIMEOUT, result).await {
        Ok(Ok(result)) => result,
        _ => Err(busy()),
    }
}

fn busy() -> StoreError {
    StoreError::Unavailable("it is not keeping up with writes".into())
}

/// Writes that are committed together.
#[derive(Default)]
struct WriteBatch {
    writes: Vec<Write>,
    replies: Vec<oneshot::Sender<Result<Outcome>>>,
    /// Whether the last commit failed.
    failing: bool,
}

impl WriteBatch {
    fn commit(&mut self, store: &mut dyn Store) {
        if self.writes.is_empty() {
            return;
        }
        let outcomes = store.write(&self.writes, Now::read());
        match &outcomes {
            Err(error) if !self.failing => log::error!("cannot write: {error}"),
            Ok(_) if self.failing => log::info!("the store takes writes again"),
            _ => {}
        }
        self.failing = outcomes.is_err();
        self.writes.clear();
        for (index, reply) in self.replies.drain(..).enumerate() {
            let _ = reply.send(outcomes.as_ref().map(|all| all[index]).map_err(Clone::clone));
        }
    }
}

fn run(mut store: Box<dyn Store>, queue: &Receiver<(Instant, Job)>) {
    let mut essential = WriteBatch::default();
    let mut adding = WriteBatch::default();
    let mut is_settled = true;
    loop {
        let first = match queue.recv_timeout(if is_settled { Duration::MAX } else { RECOVER_EVERY })
        {
            Ok(job) => job,
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {
                is_settled = store.recover();
                continue;
            }
        };
        is_settled = false;
        let mut calls = Vec::new();
        for (queued, job) in std::iter::once(first).chain(queue.try_iter().take(BATCH)) {
            match job {
                Job::Write(write, reply)
                    if queued.elapsed() > QUEUE_TIME && !write.is_revocation() =>
                {
                    drop(reply.send(Err(busy())))
                }
                Job::Write(write, reply) => {
                    let batch = if write.is_essential() { &mut essential } else { &mut adding };
                    batch.writes.push(write);
                    batch.replies.push(reply);
                }
                Job::Call(call, true) => call(Ok(&mut *store)),
                Job::Call(call, false) => calls.push((queued, call)),
            }
        }
        essential.commit(&mut *store);
        adding.commit(&mut *store);
        for (queued, call) in calls {
            call(if queued.elapsed() > QUEUE_TIME { Err(busy()) } else { Ok(&mut *store) });
        }
    }
}
