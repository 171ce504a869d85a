//! Disk space that is kept back, so that a revocation can be written when the disk is full.
//!
//! The reserve is an empty file beside the store. Ordinary writes are refused unless that file has
//! its full size. An essential write shrinks the file to free space, and afterwards grows it as far
//! as it can.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::fcntl::posix_fallocate;

use crate::store::{Result, StoreError};

/// How many bytes a store can still grow by on a full disk. A revocation adds about 300 bytes.
pub const SPARE: u64 = 1 << 20;

/// The reserve grows and shrinks by this many bytes at a time.
const STEP: u64 = 64 << 10;

pub struct DiskReserve(PathBuf);

/// Grows `file` towards `size`, as far as the disk allows.
fn grow(file: &File, size: u64) -> io::Result<()> {
    let mut steps = (file.metadata()?.len()..size).step_by(STEP as usize);
    Ok(steps.try_for_each(|start| posix_fallocate(file, start as _, STEP as _))?)
}

impl DiskReserve {
    pub fn beside(store: &Path) -> Self {
        let mut path = store.as_os_str().to_owned();
        path.push("-reserve");
        Self(path.into())
    }

    /// Opens and locks the reserve. The lock keeps one process from refilling the space that
    /// another process has just freed.
    fn lock(&self, create: bool) -> io::Result<File> {
        let file = OpenOptions::new().write(true).create(create).mode(0o600).open(&self.0)?;
        file.lock().map(|()| file)
    }

    /// Makes the reserve hold at least `size` bytes. Fails only if the disk is too full for that.
    pub fn keep(&self, size: u64) -> Result<()> {
        // An import can make the reserve very large. It then no longer fits, and is shrunk below.
        let fits = |file: std::fs::Metadata| (size..size + 64 * SPARE).contains(&file.len());
        if self.0.metadata().is_ok_and(fits) {
            return Ok(());
        }
        let resized = self.lock(true).and_then(|file| match file.metadata()?.len() > size {
            true => file.set_len(size),
            false => grow(&file, size),
        });
        match resized.map_err(|error| error.kind()) {
            Err(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
                Err(StoreError::Unavailable("the disk is full; revocations still work".into()))
            }
            _ => Ok(()),
        }
    }

    /// Retries a `write` that failed for lack of space, and frees half of the remaining reserve
    /// before each try. Freeing it all at once would let another program take all of it.
    pub fn spend<T>(&self, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        let Ok(file) = self.lock(false) else { return write() };
        let whole = file.metadata().map_or(0, |file| file.len());
        let mut kept = whole;
        loop {
            kept = kept / 2 / STEP * STEP;
            let _ = file.set_len(kept);
            let result = write();
            if kept == 0 || !matches!(result, Err(StoreError::NoSpace(_))) {
                let _ = grow(&file, whole.max(SPARE));
                return result;
            }
        }
    }
}
