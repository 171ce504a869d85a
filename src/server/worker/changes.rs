//! Asking for a reload when the files or the vault's secrets no longer are what this worker read.
//!
//! A reload changes all of them at once and loses no request, and a bad change leaves this worker
//! serving. It is asked for with SIGHUP, which every release's supervisor knows.

use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use tokio::time::sleep;

use crate::config::Files;
use crate::credential::vault::{self, Vault, VaultError};
use crate::secret::Digest;
use crate::telemetry::attention;
use crate::telemetry::metrics::METRICS;

/// Contents are compared, because a mounted secret changes by the swap of a link above it.
const READ_FILES_EVERY: Duration = Duration::from_secs(1);

/// A reload can fail for a passing reason, so the same change asks again after this long.
const ASK_AGAIN: Duration = Duration::from_secs(60);

/// What has changed, each with a digest of its new content.
type Changes = Vec<(String, Digest)>;

#[derive(Default)]
struct LastReloadRequest(Option<(Changes, Instant)>);

impl LastReloadRequest {
    fn reload_for(&mut self, changes: &Changes) {
        let Some((name, _)) = changes.first() else { return };
        if !self.0.as_ref().is_some_and(|(old, at)| old == changes && at.elapsed() < ASK_AGAIN) {
            log::info!("{name} has changed");
            let _ = kill(nix::unistd::getppid(), Signal::SIGHUP);
            self.0 = Some((changes.clone(), Instant::now()));
        }
    }
}

pub async fn watch_files(files: Files) {
    let mut asked = LastReloadRequest::default();
    let mut last = Changes::new();
    loop {
        sleep(READ_FILES_EVERY).await;
        let files = files.clone();
        let changes =
            tokio::task::spawn_blocking(move || files.changed()).await.unwrap_or_default();
        // A certificate and its key are not written in one instant, so a change must come to rest.
        if changes == last {
            asked.reload_for(&changes);
        }
        last = changes;
    }
}

pub async fn watch_vault(vault: &Vault, files: Files) {
    let used = files.vault_values();
    let mut asked = LastReloadRequest::default();
    loop {
        let mut changes = Changes::new();
        let mut failure = None;
        for (path, fields) in &used {
            match vault.read(path).await {
                Ok(all) => changes.extend(fields.iter().filter_map(|(name, old)| {
                    let new = Digest::of(vault::field(&all, name).unwrap_or_default().as_bytes());
                    (new != *old).then(|| (format!("{name} of {path}"), new))
                })),
                Err(why) => {
                    if let VaultError::Away(_) = failure.insert(why) {
                        break;
                    }
                }
            }
        }
        report(failure);
        asked.reload_for(&changes);
        vault.renew().await;
        sleep(vault.refresh).await;
    }
}

fn report(failure: Option<VaultError>) {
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
