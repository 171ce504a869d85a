//! The worker process, which loads the config, serves on the supervisor's sockets, and drains
//! before it exits.
//!
//! The worker accepts connections itself and passes each request to the proxy. It does not use
//! Pingora's server, which drops requests at a restart and limits neither the size of headers nor
//! the number of connections.

mod accept;
mod admission;
mod changes;
mod connection;
mod connection_limit;
mod http1;
mod http2;
mod http2_request;
pub mod proxy_protocol;
mod sessions;
mod threads;
mod time_slice;
mod watchdog;

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use self::accept::{Acceptor, ListeningSocket};
use super::protocol::{Channel, FromWorker, Serving, SupervisorCounts, ToWorker};
use super::{EXIT_GRACE, STOP_WITHIN};
use crate::app::App;
use crate::app::hooks::Hooks;
use crate::config::{Config, ConfigSnapshot};
use crate::credential::Credential;
use crate::credential::probe::keep_probing;
use crate::downstream::watch::TICK;
use crate::process::failure::{Failure, Result};
use crate::process::vital;
use crate::telemetry::metrics::METRICS;

/// The stages of a worker's life, in order.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Lifecycle {
    Serving,
    /// Another worker has taken over, and this worker is finishing its open requests.
    Draining,
    /// The worker is finishing its open requests under the shutdown deadline, because the service
    /// is stopping or the worker has failed.
    Stopping,
}

struct Worker {
    app: &'static App,
    acceptor: &'static Acceptor,
    listeners: JoinSet<()>,
    lifecycle: watch::Sender<Lifecycle>,
}

/// Runs the worker until it has drained, or until the supervisor closes the channel.
pub async fn run(hooks: Option<&'static dyn Hooks>) -> Result<()> {
    // Have the kernel kill this worker if the supervisor dies. The channel also closes in that
    // case, but a stuck worker would never notice.
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    nix::sys::prctl::set_name(c"keyward")?;
    super::disable_huge_pages();
    let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let _ = setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit);
    // Ignore SIGHUP and SIGINT. The supervisor handles them, but `pkill keyward` sends a signal to
    // both processes.
    let _ignored = (signal(SignalKind::hangup())?, signal(SignalKind::interrupt())?);
    let mut terminate = signal(SignalKind::terminate())?;

    let stdin =
        std::os::unix::net::UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    let not_supervised = || Failure::new("a worker is started by `keyward run`");
    stdin.local_addr().map_err(|_| not_supervised())?;
    stdin.set_nonblocking(true)?;
    let mut supervisor = Channel::new(tokio::net::UnixStream::from_std(stdin)?);
    let Some(ToWorker::Start { config, files, history }) = supervisor.receive().await else {
        return Err(not_supervised());
    };
    publish_counts(history);
    let mut worker = match Worker::start(&config, files, hooks, &mut supervisor).await {
        Ok(worker) => worker,
        Err(failure) => {
            // This fails if the supervisor has already given up, and has reported its own cause.
            let _ = supervisor.send(&FromWorker::Failed(failure)).await;
            return Ok(());
        }
    };

    // `deadline` is `None` while the worker is serving. Once a drain has started, it is the time at
    // which the drain must end.
    let mut deadline = None;
    loop {
        let stopping = tokio::select! {
            message = supervisor.receive() => match message {
                Some(ToWorker::Drain { stopping }) => stopping,
                Some(ToWorker::History(history)) => {
                    publish_counts(history);
                    continue;
                }
                Some(ToWorker::Start { .. }) => continue,
                None => break,
            },
            _ = terminate.recv() => true,
            // When a worker stops accepting connections of its own accord, the supervisor replaces
            // it.
            () = vital::lost(), if deadline.is_none() => {
                log::error!("a thread has panicked; this worker finishes what it can, and exits");
                true
            }
            () = worker.acceptor.all_closed(), if deadline.is_some() => break,
            () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                log::warn!("the drain time is up; closing {} connections", METRICS.connections.get());
                // Let each connection's own task abort its request. The request is then logged,
                // and the client cannot mistake a truncated response for a complete one.
                worker.app.out_of_time.store(true, Relaxed);
                let _ = tokio::time::timeout(2 * TICK, worker.acceptor.all_closed()).await;
                break;
            }
        };
        let longest = if stopping { STOP_WITHIN - EXIT_GRACE } else { worker.app.config.drain };
        let drain_end = Instant::now() + longest.min(worker.app.config.drain);
        deadline = Some(deadline.map_or(drain_end, |earlier: Instant| earlier.min(drain_end)));
        worker.drain(if stopping { Lifecycle::Stopping } else { Lifecycle::Draining }).await;
        let _ = supervisor.send(&FromWorker::NoLongerAccepting).await;
    }
    // Wait for OAuth refreshes in progress. Interrupting a refresh could lose the only valid
    // refresh token.
    let credentials = join_all(worker.app.config.credentials().map(Credential::close));
    let until = deadline.unwrap_or_else(Instant::now);
    if tokio::time::timeout_at(until, credentials).await.is_err() {
        log::error!("exiting before a new refresh token has been stored; it may be lost");
    }
    if tokio::time::timeout_at(until, worker.app.gate.wait_for_settlements()).await.is_err() {
        worker.app.out_of_time.store(true, Relaxed);
        let _ = tokio::time::timeout(2 * TICK, worker.app.gate.wait_for_settlements()).await;
    }
    worker.close().await;
    Ok(())
}

/// Runs `work` until the worker starts to drain. This is for background work that an old worker
/// must leave to its successor, such as renewing certificates.
fn until_drain<F: Future<Output = ()>>(
    lifecycle: &watch::Receiver<Lifecycle>,
    work: F,
) -> impl Future<Output = ()> + use<F> {
    let mut lifecycle = lifecycle.clone();
    vital::task(async move {
        tokio::select! {
            () = work => {}
            _ = lifecycle.changed() => {}
        }
    })
}

/// Copies the supervisor's counts of reloads and crashes into this worker's metrics.
fn publish_counts(history: SupervisorCounts) {
    let ok = METRICS.reloads.with_label_values(&["ok"]);
    let failed = METRICS.reloads.with_label_values(&["failed"]);
    for (counter, total) in [
        (&ok, history.reloads),
        (&failed, history.failed_reloads),
        (&METRICS.worker_crashes, history.crashes),
    ] {
        counter.inc_by(total.saturating_sub(counter.get()));
    }
    METRICS.last_reload_ok.set((!history.last_reload_failed).into());
}

impl Worker {
    /// Loads the config, and starts to serve it.
    async fn start(
        path: &Path,
        files: ConfigSnapshot,
        hooks: Option<&'static dyn Hooks>,
        supervisor: &mut Channel,
    ) -> Result<Self> {
        let config = Config::load_for_worker(path, &files)?;
        let vault = config.vault.clone();
        let started = Self::serve(config, files, hooks, supervisor).await;
        if let (Err(_), Some(vault)) = (&started, vault) {
            vault.log_out().await;
        }
        started
    }

    /// Obtains the sockets, reports to the supervisor that the worker is serving, and starts the
    /// accept loops and the background tasks.
    async fn serve(
        config: Config,
        files: ConfigSnapshot,
        hooks: Option<&'static dyn Hooks>,
        supervisor: &mut Channel,
    ) -> Result<Self> {
        config.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        let addresses = config.listeners.iter().map(|listener| listener.address).collect();
        supervisor.send(&FromWorker::Listen { addresses }).await?;
        let mut sockets = Vec::new();
        for _ in &config.listeners {
            sockets.push(ListeningSocket::new(supervisor.receive_socket().await?)?);
        }
        let app = App::open(config, hooks)?;
        let config = &app.config;
        let (lifecycle, lifecycle_rx) = watch::channel(Lifecycle::Serving);
        let acceptor =
            Acceptor::new(threads::start(app, &lifecycle_rx).await?, config.limits.connections);

        // Every step that can fail comes before the first accept, so a worker that fails to start
        // never drops a connection.
        let drain = config.drain;
        let start_timeout = config.start_timeout;
        let warnings = config.warnings.clone();
        supervisor
            .send(&FromWorker::Serving(Serving {
                files: files.clone(),
                drain,
                start_timeout,
                warnings,
                store_file: config.store.file().map(Into::into),
            }))
            .await?;
        let mut listeners = JoinSet::new();
        for (socket, listener) in sockets.into_iter().zip(&config.listeners) {
            let role = if listener.admin { "admin" } else { "proxy" };
            let scheme = if listener.is_tls { "https" } else { "http" };
            log::info!("{role} listening on {scheme}://{}", listener.address);
            listeners.spawn(vital::task(acceptor.run(socket, listener, lifecycle_rx.clone())));
        }
        tokio::spawn(vital::task(app.gate.keep_flushing_backlog()));
        tokio::spawn(vital::task(app.gate.keep_writing_usage()));
        tokio::spawn(vital::task(app.gate.keep_sweeping(config.retention)));
        for (_, forward) in config.routes.forwarding() {
            let Some(target) = &forward.health_target else { continue };
            for backend in &forward.upstream.backends {
                let login = (&forward.credential, &*forward.account);
                let interval = forward.upstream.health.interval;
                let probing =
                    keep_probing(backend, login, |fields| target.known_target(fields), interval);
                tokio::spawn(vital::task(probing));
            }
        }
        for credential in config.credentials().filter(|credential| credential.refresh().is_some()) {
            if let Credential::OAuth(oauth) = credential {
                tokio::spawn(until_drain(&lifecycle_rx, oauth.keep_alive()));
            }
        }
        for (name, ends_at) in &config.certificates {
            METRICS.certificate_expiry.with_label_values(&[name]).set(*ends_at as i64 / 1000);
        }
        let is_reload = METRICS.reloads.with_label_values(&["ok"]).get() > 0;
        for acme in &config.acme {
            tokio::spawn(until_drain(&lifecycle_rx, acme.keep_renewing(is_reload)));
        }
        if let Some(tracing) = &config.tracing {
            tokio::spawn(vital::task(tracing.exporter.keep_sending()));
        }
        if config.watches_files {
            tokio::spawn(until_drain(&lifecycle_rx, changes::watch_files(files.clone())));
        }
        if let Some(vault) = &config.vault {
            tokio::spawn(until_drain(&lifecycle_rx, changes::watch_vault(vault, files)));
        }
        Ok(Self { app, acceptor, listeners, lifecycle })
    }

    /// Starts to drain, and returns once all listeners have stopped accepting connections.
    async fn drain(&mut self, lifecycle: Lifecycle) {
        self.app.draining.store(true, Relaxed);
        self.lifecycle.send_replace(lifecycle);
        if let Some(vault) = &self.app.config.vault {
            tokio::spawn(vault.log_out());
        }
        while self.listeners.join_next().await.is_some() {}
    }

    /// Flushes the access log, the trace spans and the pending store writes before the process
    /// exits.
    async fn close(self) {
        let log = self.app.access_log.clone();
        let flushed = tokio::task::spawn_blocking(move || log.inspect(|log| log.flush()));
        let spans =
            join_all(self.app.config.tracing.iter().map(|tracing| tracing.exporter.flush()));
        let logout = join_all(self.app.config.vault.iter().map(|vault| vault.log_out()));
        let _ = tokio::time::timeout(EXIT_GRACE / 4, async {
            tokio::join!(flushed, spans, logout, self.app.gate.close())
        })
        .await;
        // The supervisor also moves SQLite's write-ahead log into the database file at shutdown.
        // The worker does it too, because it may be running under a supervisor of an earlier
        // release that lacks this step.
        if *self.lifecycle.borrow() == Lifecycle::Stopping {
            super::checkpoint_store(self.app.config.store.file());
        }
    }
}
