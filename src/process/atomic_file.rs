//! Replaces a file in one step, so that a reader or a crash never sees it half written.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// A temporary file of mode 0600 beside `path`, which `commit` renames to `path`.
/// Dropping it without a commit deletes it, and leaves any file at `path` as it was.
pub struct AtomicFile {
    temporary: NamedTempFile,
    path: PathBuf,
}

impl AtomicFile {
    /// Fails if the folder of `path` is missing or cannot be written.
    pub fn create(path: &Path) -> io::Result<Self> {
        let folder = std::path::absolute(path)?.with_file_name("");
        Ok(Self { temporary: NamedTempFile::new_in(folder)?, path: path.into() })
    }

    /// Flushes the content to the disk, and then gives the file its final name.
    pub fn commit(self) -> io::Result<()> {
        self.temporary.as_file().sync_all()?;
        self.temporary.persist(self.path).map(drop).map_err(|failed| failed.error)
    }

    /// Like `commit`, but fails with `AlreadyExists` instead of replacing a file.
    pub fn commit_if_absent(self) -> io::Result<()> {
        self.temporary.as_file().sync_all()?;
        self.temporary.persist_noclobber(self.path).map(drop).map_err(|failed| failed.error)
    }

    /// Writes `content`, and commits.
    pub fn save(mut self, content: &[u8]) -> io::Result<()> {
        self.write_all(content)?;
        self.commit()
    }
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.temporary.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.temporary.flush()
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn only_a_commit_replaces_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        std::fs::write(&path, "old").unwrap();

        AtomicFile::create(&path).unwrap().write_all(b"abandoned").unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"old");
        assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 1);

        AtomicFile::create(&path).unwrap().save(b"new").unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"new");
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}
