//! Under sudo, touching a SQLite store as the user who owns it.
//!
//! A database or journal that root had created would lock the service out of its own store.

use std::os::unix::fs::MetadataExt;

use nix::unistd::{Gid, Uid, getegid, geteuid, setegid, seteuid};

use crate::config::Config;
use crate::process::failure::Result;
use crate::store::StoreLocation;

/// Root is root again when this is dropped.
pub struct AsStoreOwner(Option<Gid>);

impl AsStoreOwner {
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
