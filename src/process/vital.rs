//! Detects the loss of a thread or task that a worker cannot run without.
//!
//! If such a thread or task panics, the worker reports that it is not ready and asks to be
//! replaced. A panic in a connection's task ends only that connection.

use std::io;

use tokio::sync::watch;

static LOST: std::sync::LazyLock<watch::Sender<bool>> = std::sync::LazyLock::new(<_>::default);

/// A drop guard that marks the worker as broken, by setting `LOST`. A thread or task that finishes
/// normally disarms it first.
struct Alarm {
    armed: bool,
}

impl Alarm {
    fn disarm(&mut self) {
        self.armed = false;
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        if self.armed {
            LOST.send_replace(true);
        }
    }
}

/// Spawns a thread whose panic marks the worker as broken.
pub fn thread(name: impl Into<String>, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let guarded = || {
        let mut alarm = Alarm { armed: true };
        work();
        alarm.disarm();
    };
    std::thread::Builder::new().name(name.into()).spawn(guarded).map(drop)
}

/// Runs `work`, and marks the worker as broken if it panics. `work` must not be cancelled, because
/// cancelling it also marks the worker as broken.
pub async fn task(work: impl Future<Output = ()>) {
    let mut alarm = Alarm { armed: true };
    work.await;
    alarm.disarm();
}

pub fn is_lost() -> bool {
    *LOST.borrow()
}

/// Waits until a thread or task that the worker cannot run without has panicked or been cancelled.
pub async fn lost() {
    let _ = LOST.subscribe().wait_for(|lost| *lost).await;
}
