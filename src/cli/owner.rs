//! Lets a command that runs as root access a SQLite store as the user who owns the store.
//!
//! If root created the database or its journal, the service could no longer open its own store.

use std::os::unix::fs::MetadataExt;

use nix::unistd::{Gid, Uid, getegid, geteuid, setegid, seteuid};

use crate::config::Config;
use crate::process::failure::Result;
use crate::store::StoreLocation;

/// A guard that restores root's effective user and group when it is dropped. It holds the original
/// group, or `None` if no switch was needed.
pub struct AsStoreOwner(Option<Gid>);

impl AsStoreOwner {
    /// Switches the effective user and group to the owner of the SQLite file, or of its folder if
    /// the file does not exist. Does nothing unless the process is root and the owner is not.
    pub fn switch(config: &Config) -> Result<Self> {
        let StoreLocation::Sqlite(path) = &config.store else { return Ok(Self(None)) };
        let owner = path.ancestors().take(2).find_map(|path| path.metadata().ok());
        let Some(owner) = owner.filter(|owner| geteuid().is_root() && owner.uid() != 0) else {
            return Ok(Self(None));
        };
        let guard = Self(Some(getegid()));
        setegid(Gid::from_raw(owner.gid()))?;
        seteuid(Uid::from_raw(owner.uid()))?;
        Ok(guard)
    }
}

impl Drop for AsStoreOwner {
    fn drop(&mut self) {
        if let Some(group) = self.0 {
            let _ = seteuid(Uid::from_raw(0)).and_then(|()| setegid(group));
        }
    }
}
