//! The files that a configuration was made from.
//!
//! Each file is remembered as it is read. A worker that replaces a crashed one is given them in
//! place of the disk, so it starts with the configuration that was serving.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use serde::{Deserialize, Serialize};

/// Room for many thousands of routes, or a bundle of every public root certificate.
const LARGEST: u64 = 4 << 20;

/// Deliberately not `Debug`: it holds secrets.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Files(Arc<Mutex<BTreeMap<String, Vec<u8>>>>);

impl Files {
    pub fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let name = path.to_string_lossy().into_owned();
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(bytes) = known.get(&name) {
            return Ok(bytes.clone());
        }
        let mut bytes = Vec::new();
        std::fs::File::open(path)?.take(LARGEST + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > LARGEST {
            return Err(io::Error::other("it is larger than 4 MiB"));
        }
        known.insert(name, bytes.clone());
        Ok(bytes)
    }
}
