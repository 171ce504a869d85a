//! Provides the secret from which the service's encryption keys are derived.

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use crate::config::Config;
use crate::process::atomic_file::AtomicFile;
use crate::process::failure::{Failure, Result};
use crate::secret::Secret;

/// Returns the config's `secret`. Without one, it returns the secret in a file beside the SQLite
/// store, and creates that file the first time.
pub fn load(config: &Config) -> Result<Secret> {
    if let Some(secret) = &config.secret {
        return Ok(secret.clone());
    }
    let store = config.store.file().ok_or(Failure::bad_config("set the top-level key secret"))?;
    let mut path = PathBuf::from(store);
    path.as_mut_os_string().push("-secret");
    read_or_create(&path)
        .map_err(|why| Failure::new(format!("cannot use {}: {why}", path.display())))
}

fn read_or_create(path: &Path) -> io::Result<Secret> {
    if !path.exists() {
        let mut file = AtomicFile::create(path)?;
        writeln!(file, "{}", hex::encode(rand::random::<[u8; 32]>()))?;
        // Another process may have created the file meanwhile. Its secret then counts.
        match file.commit_if_absent() {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            committed => committed?,
        }
    }
    match Secret::new(std::fs::read_to_string(path)?).expose().trim() {
        text if text.len() < 16 => {
            Err(io::Error::other("it is damaged; delete it to get a new secret"))
        }
        text => Ok(Secret::new(text)),
    }
}
