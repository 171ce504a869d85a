//! Triggers a reload when the config's files or Vault secrets differ from the values that this
//! worker loaded.
//!
//! A reload applies all changes at once and loses no requests. If a change is invalid, the reload
//! fails and this worker keeps serving. The worker requests the reload with SIGHUP, because
//! supervisors of every release understand that signal.

use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use tokio::time::sleep;

use crate::clock;
use crate::config::ConfigSnapshot;
use crate::credential::vault::{self, Vault};
use crate::secret::Digest;
use crate::telemetry::attention;
use crate::telemetry::metrics::METRICS;
use crate::upstream::retry::{Backoff, Schedule, ServiceError};

/// How often the files are read and compared with the loaded contents. The files are polled and not
/// watched, because a mounted secret is updated by swapping a symlink in a parent folder.
const FILE_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// When to request another reload for the same changes, in case the first failed for a passing
/// reason. The delay grows, because each reload logs in to the vault again.
const RELOAD_RETRIES: Schedule = Schedule {
    passing: Duration::from_secs(60),
    lasting: Duration::from_secs(60),
    factor: 4,
    longest: Duration::from_secs(3600),
};

/// The name of each file or secret that has changed, with a digest of its new content.
type Changes = Vec<(String, Digest)>;

/// The changes for which a reload was last requested, and when it may be requested again.
#[derive(Default)]
struct LastReloadRequest(Changes, Backoff);

impl LastReloadRequest {
    /// Requests a reload, unless `changes` is empty or a reload was recently requested for the same
    /// changes.
    fn reload_for(&mut self, changes: &Changes) {
        let Some((name, _)) = changes.first() else { return };
        if self.0 != *changes {
            *self = Self(changes.clone(), Backoff::default());
        }
        let now = clock::monotonic();
        if self.1.check(now).is_ok() {
            log::info!("{name} has changed");
            let _ = kill(nix::unistd::getppid(), Signal::SIGHUP);
            // A successful reload ends this task. So if it runs again, the reload has failed.
            self.1.failed(&RELOAD_RETRIES, &ServiceError::passing("the reload failed"), now);
        }
    }
}

/// Polls the config's files, and requests a reload when they have changed. Never returns.
pub async fn watch_files(files: ConfigSnapshot) {
    let mut last_request = LastReloadRequest::default();
    let mut previous = Changes::new();
    loop {
        sleep(FILE_POLL_INTERVAL).await;
        let files = files.clone();
        let changes =
            tokio::task::spawn_blocking(move || files.changed()).await.unwrap_or_default();
        // Reload only when two consecutive polls find the same changes. Related files, such as a
        // certificate and its key, are not written at the same instant.
        if changes == previous {
            last_request.reload_for(&changes);
        }
        previous = changes;
    }
}

/// Polls the Vault secrets that the config uses, and requests a reload when they have changed. It
/// also renews the Vault login. Never returns.
pub async fn watch_vault(vault: &Vault, files: ConfigSnapshot) {
    let used = files.vault_values();
    let mut last_request = LastReloadRequest::default();
    // The first poll can wait if the config has just been loaded from the vault.
    if vault.is_connected().await {
        vault.keep_token_alive_for(vault.refresh).await;
    }
    loop {
        let mut changes = Changes::new();
        let mut failure = None;
        for (path, fields) in &used {
            match vault.read(path).await {
                Ok(all) => changes.extend(fields.iter().filter_map(|(name, old)| {
                    let new = Digest::of(vault::field(&all, name).unwrap_or_default().as_bytes());
                    (new != *old).then(|| (format!("{name} of {path}"), new))
                })),
                Err(why) => failure = Some(why),
            }
        }
        report(failure);
        last_request.reload_for(&changes);
        vault.keep_token_alive_for(vault.refresh).await;
    }
}

/// Reports the result of a Vault poll in the metrics and in the console's "Needs attention" list.
/// Only the start and the end of an outage are logged.
fn report(failure: Option<ServiceError>) {
    let was_failing = METRICS.vault_failing.get() > 0;
    METRICS.vault_failing.set(failure.is_some().into());
    match failure {
        Some(why) => {
            let sentence =
                format!("Secrets cannot be refreshed, so their last values serve: {why}.");
            if !was_failing {
                log::error!("{sentence}");
            }
            attention::note("vault".into(), sentence);
        }
        None if was_failing => {
            log::info!("the vault's secrets can be read again");
            attention::clear("vault");
        }
        None => {}
    }
}
