//! One worker process, as its supervisor sees it: starting it, and waiting for its exit.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use super::sockets::Sockets;
use crate::process::failure::Failure;
use crate::server::protocol::{Channel, FromWorker, Serving, ToWorker};
use crate::server::{EXIT_GRACE, STOP_WITHIN};

/// A worker that takes longer to answer is stuck, and must not go on accepting.
const ANSWER_WITHIN: Duration = Duration::from_secs(5);

/// The path by which this program was started. Unlike `current_exe`, it leads to the new binary
/// after a link to it has been repointed.
pub fn installed_binary() -> io::Result<PathBuf> {
    let running = std::env::current_exe()?;
    let invoked = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let folders = match invoked.components().count() {
        1 => std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect(),
        _ => vec![std::env::current_dir().unwrap_or_default()],
    };
    let mut candidates = folders.iter().map(|folder| folder.join(&invoked));
    Ok(candidates
        .find(|path| path.canonicalize().is_ok_and(|real| real == running))
        .unwrap_or(running))
}

/// The binary and the files from which a crashed worker is started again, whatever is on disk by then.
pub struct LaunchSpec {
    binary: Option<File>,
    pub serving: Serving,
}

impl LaunchSpec {
    pub fn binary(&self) -> Option<PathBuf> {
        self.binary.as_ref().map(|file| format!("/proc/self/fd/{}", file.as_raw_fd()).into())
    }
}

pub struct WorkerProcess {
    process: Child,
    channel: Channel,
    pub started: Instant,
}

impl WorkerProcess {
    /// Returns once the worker serves. On any failure it is dead, and `held` is all that is open.
    pub async fn start(
        binary: &Path,
        start: ToWorker,
        held: &Sockets,
        within: Duration,
    ) -> Result<(Self, Sockets, LaunchSpec), Failure> {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        // In a group of its own, so that Ctrl-C reaches only the supervisor, which then drains it.
        let process = Command::new(binary)
            .arg0("keyward")
            .arg("worker")
            .stdin(OwnedFd::from(theirs))
            .env_remove("NOTIFY_SOCKET")
            .process_group(0)
            .kill_on_drop(true)
            .spawn()
            .map_err(|why| Failure::new(format!("cannot run {}: {why}", binary.display())))?;
        let channel = Channel::new(tokio::net::UnixStream::from_std(ours)?);
        let mut worker = Self { process, channel, started: Instant::now() };

        let late = || {
            Failure::new(format!(
                "the new worker did not serve within {}",
                humantime::format_duration(within)
            ))
        };
        match timeout(within, worker.bring_up(start, held)).await.unwrap_or_else(|_| Err(late())) {
            Ok((sockets, serving)) => {
                let binary =
                    worker.process.id().and_then(|pid| File::open(format!("/proc/{pid}/exe")).ok());
                Ok((worker, sockets, LaunchSpec { binary, serving }))
            }
            Err(failure) => {
                worker.kill().await;
                Err(failure)
            }
        }
    }

    async fn bring_up(
        &mut self,
        start: ToWorker,
        held: &Sockets,
    ) -> Result<(Sockets, Serving), Failure> {
        // A failed send means that the worker has died, and the read below reports why.
        let _ = self.channel.send(&start).await;
        let mut sockets = Sockets::default();
        while let Some(message) = self.channel.receive().await {
            match message {
                FromWorker::Listen { addresses } => {
                    sockets = held.for_addresses(&addresses)?;
                    for address in &addresses {
                        self.channel.send_socket(sockets.get(address)).await?;
                    }
                }
                FromWorker::Serving(serving) => return Ok((sockets, serving)),
                FromWorker::Failed(failure) => return Err(failure),
                FromWorker::NoLongerAccepting => {}
            }
        }
        Err(Failure::new(format!(
            "the new worker died before it served ({})",
            self.process.wait().await?
        )))
    }

    /// Returns when the worker has died, or has begun to drain for a reason of its own.
    pub async fn stops_serving(&mut self) -> String {
        match self.channel.receive::<FromWorker>().await {
            Some(_) => "it was told to stop, or lost a thread".into(),
            None => self
                .process
                .wait()
                .await
                .map_or_else(|why| why.to_string(), |status| status.to_string()),
        }
    }

    async fn kill(&mut self) {
        let _ = timeout(ANSWER_WITHIN, self.process.kill()).await;
    }

    pub async fn tell(&mut self, message: &ToWorker) {
        let _ = timeout(ANSWER_WITHIN, self.channel.send(message)).await;
    }

    /// Returns once the worker can take no further connection.
    pub async fn stop_accepting(&mut self, stopping: bool) {
        self.tell(&ToWorker::Drain { stopping }).await;
        if timeout(ANSWER_WITHIN, self.channel.receive::<FromWorker>()).await.is_err() {
            log::error!("the old worker does not answer; killing it");
            self.kill().await;
        }
    }

    /// Waits for the worker to exit, and kills it if it outstays `drain`, or a stop.
    pub async fn await_exit(mut self, drain: Duration, mut stopping: watch::Receiver<bool>) {
        let mut deadline = Instant::now() + drain + EXIT_GRACE;
        tokio::select! {
            _ = timeout_at(deadline, self.process.wait()) => {}
            _ = async { stopping.wait_for(|stopping| *stopping).await.map(drop) } => {
                deadline = deadline.min(Instant::now() + STOP_WITHIN - EXIT_GRACE / 4);
                self.tell(&ToWorker::Drain { stopping: true }).await;
            }
        }
        if timeout_at(deadline, self.process.wait()).await.is_err() {
            log::warn!("a worker outstayed its drain time; killing it");
            self.kill().await;
        }
    }
}
