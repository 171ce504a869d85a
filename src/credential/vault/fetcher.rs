//! Gives blocking, cached access to the vault while a config is being read.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;

use super::Vault;
use crate::upstream::retry::ServiceError;

pub struct Fetcher {
    pub vault: Arc<Vault>,
    /// The result for each path. Each secret is read only once, so that all its fields come from
    /// the same version.
    cache: RefCell<HashMap<String, Result<Value, ServiceError>>>,
}

/// Runs `work` on a thread of its own, because the caller may be inside a Tokio runtime, which
/// cannot block on another runtime. Returns `None` if the thread or the runtime cannot be started.
fn block_on<T: Send>(work: impl Future<Output = T> + Send) -> Option<T> {
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().ok()?;
        let result = runtime.block_on(work);
        runtime.shutdown_background();
        Some(result)
    };
    std::thread::scope(|scope| scope.spawn(run).join().ok().flatten())
}

impl Fetcher {
    pub fn new(vault: Vault) -> Self {
        Self { vault: vault.into(), cache: <_>::default() }
    }

    pub fn fetch(&self, path: &str) -> Result<Value, ServiceError> {
        let mut cache = self.cache.borrow_mut();
        let read = || {
            let no_thread =
                || Err(ServiceError::passing("cannot start a thread to read the vault"));
            block_on(self.vault.read(path)).unwrap_or_else(no_thread)
        };
        cache.entry(path.into()).or_insert_with(read).clone()
    }
}

impl Vault {
    pub fn log_out_blocking(&self) {
        block_on(self.log_out());
    }
}
