//! The supervisor's handle to one worker process, which starts the worker, tells it to drain and
//! waits for it to exit.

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

/// How long the supervisor waits for a worker to respond. A worker that takes longer is considered
/// stuck, and must not be left accepting connections.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(5);

/// Returns the path by which this program was started, without resolving symlinks.
///
/// If an upgrade repoints a symlink, this path leads to the new binary. `current_exe` would still
/// lead to the old binary.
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

/// The binary and the config files of the serving worker. If that worker crashes, its replacement
/// is started from these, even if the files on disk have changed since.
pub struct LaunchSpec {
    /// The worker's executable, which is kept open so that it can be run after it is replaced on
    /// disk.
    binary: Option<File>,
    pub serving: Serving,
}

impl LaunchSpec {
    /// Returns a path through which the open executable can be run.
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
    /// Starts a worker, and returns once the worker is serving.
    ///
    /// `open_sockets` are the listening sockets that are already open, which the worker may reuse.
    /// On failure, the worker is stopped and any sockets that were newly opened for it are closed.
    pub async fn start(
        binary: &Path,
        start: ToWorker,
        open_sockets: &Sockets,
        start_timeout: Duration,
    ) -> Result<(Self, Sockets, LaunchSpec), Failure> {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        // The worker gets its own process group, so that Ctrl-C reaches only the supervisor. The
        // supervisor then drains the worker.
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

        let timed_out = || {
            Failure::new(format!(
                "the new worker did not serve within {}",
                humantime::format_duration(start_timeout)
            ))
        };
        match timeout(start_timeout, worker.handshake(start, open_sockets))
            .await
            .unwrap_or_else(|_| Err(timed_out()))
        {
            Ok((sockets, serving)) => {
                let binary =
                    worker.process.id().and_then(|pid| File::open(format!("/proc/{pid}/exe")).ok());
                Ok((worker, sockets, LaunchSpec { binary, serving }))
            }
            Err(failure) => {
                // A worker exits when its channel closes. Give it time to revoke its vault token.
                let Self { mut process, channel, .. } = worker;
                drop(channel);
                if timeout(EXIT_GRACE / 2, process.wait()).await.is_err() {
                    let _ = timeout(RESPONSE_TIMEOUT, process.kill()).await;
                }
                Err(failure)
            }
        }
    }

    /// Sends the `Start` message, supplies the sockets that the worker requests, and waits until
    /// the worker reports success or failure.
    async fn handshake(
        &mut self,
        start: ToWorker,
        open_sockets: &Sockets,
    ) -> Result<(Sockets, Serving), Failure> {
        // If this send fails, the worker has died. The code below then reports the reason.
        let _ = self.channel.send(&start).await;
        let mut sockets = Sockets::default();
        while let Some(message) = self.channel.receive().await {
            match message {
                FromWorker::Listen { addresses } => {
                    sockets = open_sockets.for_addresses(&addresses)?;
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

    /// Waits until the worker dies, or starts to drain without an order from the supervisor.
    /// Returns the reason, for the log.
    pub async fn wait_until_lost(&mut self) -> String {
        match self.channel.receive::<FromWorker>().await {
            Some(_) => "it received a stop signal, or one of its threads died".into(),
            None => self
                .process
                .wait()
                .await
                .map_or_else(|why| why.to_string(), |status| status.to_string()),
        }
    }

    async fn kill(&mut self) {
        let _ = timeout(RESPONSE_TIMEOUT, self.process.kill()).await;
    }

    /// Sends a message to the worker. Errors and timeouts are ignored.
    pub async fn send(&mut self, message: &ToWorker) {
        let _ = timeout(RESPONSE_TIMEOUT, self.channel.send(message)).await;
    }

    /// Tells the worker to drain, and returns once it no longer accepts connections. A worker that
    /// does not confirm in time is killed.
    pub async fn stop_accepting(&mut self, stopping: bool) {
        self.send(&ToWorker::Drain { stopping }).await;
        if timeout(RESPONSE_TIMEOUT, self.channel.receive::<FromWorker>()).await.is_err() {
            log::error!("the old worker does not respond; killing it");
            self.kill().await;
        }
    }

    /// Waits for the worker to exit, and kills it if it is still running after `drain` plus
    /// `EXIT_GRACE`. If the service starts to shut down, the deadline is shortened to fit into
    /// `STOP_WITHIN`.
    pub async fn await_exit(mut self, drain: Duration, mut stopping: watch::Receiver<bool>) {
        let mut deadline = Instant::now() + drain + EXIT_GRACE;
        tokio::select! {
            _ = timeout_at(deadline, self.process.wait()) => {}
            _ = async { stopping.wait_for(|stopping| *stopping).await.map(drop) } => {
                deadline = deadline.min(Instant::now() + STOP_WITHIN - EXIT_GRACE / 4);
                self.send(&ToWorker::Drain { stopping: true }).await;
            }
        }
        if timeout_at(deadline, self.process.wait()).await.is_err() {
            log::warn!("a worker has exceeded its drain time; killing it");
            self.kill().await;
        }
    }
}
