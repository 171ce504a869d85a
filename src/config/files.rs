//! A snapshot of the files and vault values that a config was built from.
//!
//! Each file or value is cached when it is first read. A worker that replaces a crashed worker
//! reads the snapshot instead of the disk, so it starts with the same config that was serving.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};

use crate::secret::Digest;

/// The maximum size of a file, in bytes. It is enough for many thousands of routes, or for a bundle
/// of all public root certificates.
const MAX_FILE_SIZE: u64 = 4 << 20;

/// The maximum size of a file that `read_large` reads. It is over ten times LiteLLM's price list.
const MAX_LARGE_FILE_SIZE: u64 = 64 << 20;

/// The prefix of the entries that hold a large file, compressed.
const LARGE_PREFIX: &str = "\0large ";
/// The prefix of the entries that hold this config's vault values. It starts with a NUL, so it
/// cannot collide with a file's path.
const VAULT_PREFIX: &str = "\0vault ";
/// The prefix of the entries that hold the previous config's vault values.
const PREVIOUS_VAULT_PREFIX: &str = "\0last ";

/// The contents of each file by path, and each vault value by prefixed name. Clones share the same
/// map. The type does not implement `Debug`, because it holds secrets.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ConfigSnapshot(Arc<Mutex<BTreeMap<String, Vec<u8>>>>);

fn read_file(path: &Path, max_size: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(max_size + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > max_size {
        return Err(io::Error::other(format!("it is larger than {} MiB", max_size >> 20)));
    }
    Ok(bytes)
}

impl ConfigSnapshot {
    fn contents(&self) -> MutexGuard<'_, BTreeMap<String, Vec<u8>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the cached contents of `path`, and reads the file from disk if it is not cached yet.
    pub fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let name = path.to_string_lossy().into_owned();
        let mut contents = self.contents();
        if let Some(bytes) = contents.get(&name) {
            return Ok(bytes.clone());
        }
        let bytes = read_file(path, MAX_FILE_SIZE)?;
        contents.insert(name, bytes.clone());
        Ok(bytes)
    }

    /// Reads a file that may have many megabytes. The snapshot keeps it compressed, because the
    /// supervisor holds a copy. `changed` does not watch it.
    pub fn read_large(&self, path: &Path) -> io::Result<Vec<u8>> {
        let name = format!("{LARGE_PREFIX}{}", path.to_string_lossy());
        let mut contents = self.contents();
        if let Some(compressed) = contents.get(&name) {
            return zstd::decode_all(&compressed[..]);
        }
        let bytes = read_file(path, MAX_LARGE_FILE_SIZE)?;
        contents.insert(name, zstd::encode_all(&bytes[..], 1)?);
        Ok(bytes)
    }

    /// Returns the path and the new digest of each file that differs on disk from its cached copy.
    /// A missing file counts as unchanged, because it may be in the middle of a deployment.
    pub fn changed(&self) -> Vec<(String, Digest)> {
        let contents = self.contents().clone();
        let change = |(name, old): (String, Vec<u8>)| {
            let path = Some(Path::new(&name)).filter(|path| path.is_file())?;
            let new = read_file(path, MAX_FILE_SIZE).ok().filter(|new| *new != old)?;
            Some((name, Digest::of(&new)))
        };
        contents.into_iter().filter_map(change).collect()
    }

    fn text(&self, name: String) -> Option<String> {
        String::from_utf8(self.contents().get(&name)?.clone()).ok()
    }

    pub(super) fn vault_value(&self, path: &str, field: &str) -> Option<String> {
        self.text(format!("{VAULT_PREFIX}{path}#{field}"))
    }

    pub(super) fn previous_vault_value(&self, path: &str, field: &str) -> Option<String> {
        self.text(format!("{PREVIOUS_VAULT_PREFIX}{path}#{field}"))
    }

    pub(super) fn record_vault_value(&self, path: &str, field: &str, text: &str) {
        self.contents().insert(format!("{VAULT_PREFIX}{path}#{field}"), text.into());
    }

    /// Returns, for each vault path, the fields that the config uses and the digests of their
    /// values.
    pub fn vault_values(&self) -> BTreeMap<String, Vec<(String, Digest)>> {
        let mut all = BTreeMap::<String, Vec<_>>::new();
        for (name, value) in self.contents().iter() {
            if let Some((path, field)) =
                name.strip_prefix(VAULT_PREFIX).and_then(|reference| reference.split_once('#'))
            {
                all.entry(path.into()).or_default().push((field.into(), Digest::of(value)));
            }
        }
        all
    }

    /// Returns the snapshot that a reload starts with. It has no files, so all are read again. It
    /// keeps the current vault values only as a fallback in case the vault is unavailable.
    pub fn for_reload(&self) -> Self {
        let as_previous = |(name, value): (&String, &Vec<u8>)| {
            Some((
                format!("{PREVIOUS_VAULT_PREFIX}{}", name.strip_prefix(VAULT_PREFIX)?),
                value.clone(),
            ))
        };
        Self(Arc::new(Mutex::new(self.contents().iter().filter_map(as_previous).collect())))
    }
}
