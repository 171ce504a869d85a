//! The threads and tasks that a worker cannot do without.
//!
//! A worker that loses one to a panic is no longer ready, and asks to be replaced. A panic in one
//! connection's task costs only that connection.

use std::io;

use tokio::sync::watch;

static LOST: std::sync::LazyLock<watch::Sender<bool>> = std::sync::LazyLock::new(<_>::default);

/// Dropped at the end of a vital thread or task, whichever way that comes.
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

pub fn thread(name: impl Into<String>, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let guarded = || {
        let mut alarm = Alarm { armed: true };
        work();
        alarm.disarm();
    };
    std::thread::Builder::new().name(name.into()).spawn(guarded).map(drop)
}

/// `work` must not be cancelled.
pub async fn task(work: impl Future<Output = ()>) {
    let mut alarm = Alarm { armed: true };
    work.await;
    alarm.disarm();
}

pub fn is_lost() -> bool {
    *LOST.borrow()
}

pub async fn lost() {
    let _ = LOST.subscribe().wait_for(|lost| *lost).await;
}
