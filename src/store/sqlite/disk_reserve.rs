//! Disk space that is kept back, so that a revocation can be written when the disk is full.
//!
//! The reserve is a file beside the store that holds no data and only occupies space. Ordinary
//! writes are refused unless that file has its full size. An essential write, such as a revocation,
//! shrinks the file to free space. Afterwards the file is grown again as far as the disk allows.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::fcntl::posix_fallocate;

use crate::store::{Result, StoreError};

/// The disk space, in bytes, that is reserved so that the store can still grow on a full disk. A
/// revocation adds about 300 bytes.
pub const SPARE: u64 = 1 << 20;

/// The file that reserves disk space grows and shrinks by this many bytes at a time.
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
        // An import can leave the reserve file far larger than `size`. `fits` rejects such a file
        // too, so that it is shrunk.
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

    /// Retries a `write` that failed for lack of disk space. Before each try, it halves the reserve
    /// file to free some space. Freeing the whole reserve at once would let another program take
    /// all of that space.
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
