//! Remembers a login that the vault refused, so that it is not repeated until the role is locked.
//!
//! A worker also keeps the refusal in a file, because container runtimes restart a failed service
//! whatever its exit code.

use std::path::PathBuf;
use std::time::Duration;

use super::api::RETRIES;
use crate::clock;
use crate::process::atomic_file::AtomicFile;
use crate::secret::Digest;
use crate::upstream::retry::{Backoff, Schedule, ServiceError};

/// By default, Vault locks a role after five refused logins, and forgets them after 15 minutes.
const LOGIN_RETRIES: Schedule = Schedule {
    lasting: Duration::from_secs(20 * 60),
    longest: Duration::from_secs(4 * 3600),
    ..RETRIES
};

/// A new worker tries the login at once if it has been refused fewer times than this, because the
/// operator may have fixed the role in the vault.
const FREE_RETRIES: u32 = 3;

pub struct RefusedLogin {
    /// The digest of the login's form, and the backoff for that same login.
    last: Option<(Digest, Backoff)>,
    file: Option<PathBuf>,
}

impl RefusedLogin {
    /// Loads the refusal that an earlier worker saved in `file`, if there is one.
    pub fn load(file: Option<PathBuf>) -> Self {
        let saved = file.as_ref().and_then(|file| std::fs::read(file).ok());
        let mut last: Option<(Digest, Backoff)> =
            saved.and_then(|json| serde_json::from_slice(&json).ok());
        if let Some((_, backoff)) = &mut last {
            let is_free = backoff.lasting_failures() < FREE_RETRIES;
            backoff.shorten(if is_free { Duration::ZERO } else { LOGIN_RETRIES.lasting });
        }
        Self { last, file }
    }

    /// Fails if `login` was refused recently. A login with another secret may be tried at once.
    pub fn check(&self, login: Digest) -> Result<(), ServiceError> {
        let Some((_, backoff)) = self.last.as_ref().filter(|(refused, _)| *refused == login) else {
            return Ok(());
        };
        backoff.check(clock::now()).map_err(|error| {
            let wait = clock::roughly(error.retry_after.unwrap_or_default());
            ServiceError::lasting(format!("{error}; the same login is not tried again for {wait}"))
        })
    }

    pub fn record(&mut self, login: Digest, error: &ServiceError) {
        self.last.take_if(|(refused, _)| *refused != login);
        let last = self.last.get_or_insert((login, Backoff::default()));
        last.1.failed(&LOGIN_RETRIES, error, clock::now());
        // The file is only a safeguard, so a folder that cannot be written is no error.
        if let Some((file, json)) = self.file.as_ref().zip(serde_json::to_vec(last).ok()) {
            let _ = AtomicFile::create(file).and_then(|file| file.save(&json));
        }
    }

    pub fn clear(&mut self) {
        if let Some((file, _)) = self.file.as_ref().zip(self.last.take()) {
            let _ = std::fs::remove_file(file);
        }
    }
}
