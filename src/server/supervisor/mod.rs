//! The supervisor process, which `keyward run` starts. It keeps a stable PID, owns the listening
//! sockets, and makes sure that a worker is serving on them.
//!
//! The worker reads the config, not the supervisor, because after an upgrade only the worker runs
//! the new binary. During a reload, the old worker is told to drain only after the new worker has
//! reported that it is serving.

mod child;
mod sockets;
mod systemd;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use self::child::{LaunchSpec, WorkerProcess};
use self::sockets::Sockets;
use self::systemd::notify;
use super::control::{Control, ReloadResult};
use super::protocol::{Channel, SupervisorCounts, ToWorker};
use crate::config::{Config, ConfigScope, ConfigSnapshot, START_TIMEOUT};
use crate::process::failure::{Failure, Result};

/// The bounds of the delay before a worker is restarted. The first restart is immediate, and the
/// delay then doubles with each further crash or failed start.
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(10);

struct Supervisor {
    config: PathBuf,
    binary: PathBuf,
    sockets: Sockets,
    /// The serving worker. It is `None` from a crash until the replacement has started.
    worker: Option<WorkerProcess>,
    spec: LaunchSpec,
    history: SupervisorCounts,
    /// One task for each old worker that has not exited yet.
    draining: JoinSet<()>,
    /// Becomes true when the service starts to shut down.
    stopping: watch::Sender<bool>,
    /// The delay to apply after the next crash or failed start.
    backoff: Duration,
    /// When to start a replacement, while `worker` is `None`.
    replace_at: Instant,
}

/// Runs the service until SIGTERM or SIGINT. `on_serving` is called once the first worker is
/// serving.
pub async fn run(config: &Path, on_serving: impl FnOnce() -> Result<()>) -> Result<()> {
    super::disable_huge_pages();
    let mut hangup = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let (requests, mut callers) = mpsc::channel(64);
    let _control = match Control::listen(config, requests).await {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            return Err(Failure::new(format!(
                "Keyward is already running with {}",
                config.display()
            )));
        }
        control => control
            .inspect_err(|why| log::warn!("`keyward reload` will not work, only SIGHUP: {why}")),
    };

    let started = tokio::select! {
        started = Supervisor::start(config) => Some(started?),
        _ = terminate.recv() => None,
        _ = interrupt.recv() => None,
    };
    let Some(mut supervisor) = started else {
        // The service was stopped before any worker reported the store's path, so read the path
        // from the config.
        let config = Config::load(config, &ConfigSnapshot::default(), ConfigScope::Store).ok();
        super::checkpoint_store(config.as_ref().and_then(|config| config.store.file()));
        return Ok(());
    };
    notify(&[NotifyState::Ready, NotifyState::Status("Serving")]);
    on_serving()?;
    tokio::select! {
        () = supervisor.supervise(&mut hangup, &mut callers) => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }

    log::info!("stopping");
    notify(&[NotifyState::Stopping]);
    drop(callers);
    tokio::select! {
        () = supervisor.stop() => {}
        _ = interrupt.recv() => log::warn!("interrupted again; not waiting for open requests"),
    }
    supervisor.draining.shutdown().await;
    // A worker checkpoints the store when it stops, but not if it was killed or had crashed.
    super::checkpoint_store(supervisor.spec.serving.store_file.as_deref());
    Ok(())
}

impl Supervisor {
    async fn start(config: &Path) -> Result<Self> {
        let config = config.to_owned();
        let binary = child::installed_binary()?;
        let history = SupervisorCounts::default();
        let start =
            ToWorker::Start { config: config.clone(), files: ConfigSnapshot::default(), history };
        let (worker, sockets, spec) =
            WorkerProcess::start(&binary, start, &Sockets::inherit()?, START_TIMEOUT).await?;
        Ok(Self {
            config,
            binary,
            sockets,
            worker: Some(worker),
            spec,
            history,
            draining: JoinSet::new(),
            stopping: watch::Sender::new(false),
            backoff: Duration::ZERO,
            replace_at: Instant::now(),
        })
    }

    /// Handles reload requests and worker crashes, and never returns.
    ///
    /// Events are handled one at a time, so a reload that is requested during another reload waits
    /// until the earlier reload has finished.
    async fn supervise(
        &mut self,
        hangup: &mut tokio::signal::unix::Signal,
        callers: &mut mpsc::Receiver<Channel>,
    ) {
        loop {
            let worker = self.worker.as_mut();
            let replace_at = self.replace_at;
            let worker_event = async {
                match worker {
                    Some(worker) => Some(worker.wait_until_lost().await),
                    None => {
                        sleep_until(replace_at).await;
                        None
                    }
                }
            };
            tokio::select! {
                _ = hangup.recv() => drop(self.reload().await),
                Some(mut caller) = callers.recv() => drop(caller.send(&self.reload().await).await),
                Some(_) = self.draining.join_next() => log::info!("an old worker has finished"),
                event = worker_event => match event {
                    Some(reason) => self.on_worker_lost(&reason).await,
                    None => self.replace().await,
                },
            }
        }
    }

    /// Starts a new worker, and then tells the previous worker to drain. If the new worker fails to
    /// start, the previous worker keeps serving.
    async fn launch(
        &mut self,
        binary: &Path,
        files: ConfigSnapshot,
        history: SupervisorCounts,
    ) -> Result<()> {
        let start = ToWorker::Start { config: self.config.clone(), files, history };
        let (worker, sockets, spec) =
            WorkerProcess::start(binary, start, &self.sockets, self.spec.serving.start_timeout)
                .await?;
        let old_drain = std::mem::replace(&mut self.spec, spec).serving.drain;
        self.sockets = sockets;
        self.history = history;
        if let Some(old) = self.worker.replace(worker) {
            self.retire(old, old_drain).await;
        }
        Ok(())
    }

    /// Tells `worker` to drain, and returns once it has stopped accepting connections. A separate
    /// task waits for the worker to exit, and continues even if this call is cancelled.
    async fn retire(&mut self, mut worker: WorkerProcess, drain: Duration) {
        let stopping = self.stopping.subscribe();
        let (done, stopped_accepting) = tokio::sync::oneshot::channel();
        self.draining.spawn(async move {
            let is_stop = *stopping.borrow();
            worker.stop_accepting(is_stop).await;
            let _ = done.send(());
            worker.await_exit(drain, stopping).await;
        });
        let _ = stopped_accepting.await;
    }

    async fn reload(&mut self) -> ReloadResult {
        log::info!("reloading");
        notify(
            &[NotifyState::Reloading]
                .into_iter()
                .chain(NotifyState::monotonic_usec_now().ok())
                .collect::<Vec<_>>(),
        );
        let history = SupervisorCounts {
            reloads: self.history.reloads + 1,
            last_reload_failed: false,
            ..self.history
        };
        match self.launch(&self.binary.clone(), self.spec.serving.files.for_reload(), history).await
        {
            Ok(()) => {
                log::info!("reloaded");
                notify(&[NotifyState::Ready, NotifyState::Status("Serving")]);
                Ok(self.spec.serving.warnings.clone())
            }
            Err(failure) => {
                log::error!("the reload failed, and the old configuration still serves: {failure}");
                self.history.failed_reloads += 1;
                self.history.last_reload_failed = true;
                if let Some(worker) = &mut self.worker {
                    worker.send(&ToWorker::History(self.history)).await;
                }
                notify(&[
                    NotifyState::Ready,
                    NotifyState::Status("Serving; the last reload failed"),
                ]);
                Err(failure)
            }
        }
    }

    async fn on_worker_lost(&mut self, reason: &str) {
        let Some(worker) = self.worker.take() else { return };
        log::error!("the worker has stopped serving ({reason}); replacing it");
        self.history.crashes += 1;
        if worker.started.elapsed() > LONGEST_BACKOFF {
            self.backoff = Duration::ZERO;
        }
        self.back_off();
        self.retire(worker, self.spec.serving.drain).await;
    }

    /// Schedules the next attempt to start a worker, and doubles the delay for the attempt after
    /// it.
    fn back_off(&mut self) {
        self.replace_at = Instant::now() + self.backoff;
        self.backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, LONGEST_BACKOFF);
    }

    /// Replaces a lost worker. The replacement uses the binary and the config that the lost worker
    /// was using, not the versions that are now on disk.
    async fn replace(&mut self) {
        let binary = self.spec.binary().unwrap_or_else(|| self.binary.clone());
        if let Err(failure) =
            self.launch(&binary, self.spec.serving.files.clone(), self.history).await
        {
            log::error!("cannot replace the worker yet: {failure}");
            self.back_off();
        }
    }

    /// Closes the supervisor's listening sockets, drains the worker, and waits for all workers to
    /// exit.
    async fn stop(&mut self) {
        self.stopping.send_replace(true);
        self.sockets = Sockets::default();
        if let Some(worker) = self.worker.take() {
            self.retire(worker, self.spec.serving.drain).await;
        }
        while self.draining.join_next().await.is_some() {}
    }
}
