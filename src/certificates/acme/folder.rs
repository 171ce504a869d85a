//! The files in which ACME accounts, certificates and unfinished orders are kept.
//!
//! Each CA has its own subfolder, so that a certificate from a staging CA is never mistaken for a
//! production certificate. A subfolder holds `account.json`, a `.pem` file for each certificate
//! with its key, and a `.json` file for each certificate that is still being ordered.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::certificates::Certificate;
use crate::process::atomic_file::AtomicFile;
use crate::secret::Digest;
use crate::upstream::retry::{Backoff, ServiceError};
use crate::upstream::tls::provider;

pub const ACCOUNT: &str = "account.json";

/// How far the ordering of one certificate has come. It is saved so that a restart neither orders
/// the certificate twice nor forgets a backoff.
#[derive(Default, Deserialize, Serialize)]
pub struct OrderProgress {
    pub backoff: Backoff,
    pub open: Option<OpenOrder>,
}

#[derive(Deserialize, Serialize)]
pub struct OpenOrder {
    pub url: String,
    /// The certificate's private key, in PEM form.
    pub key: String,
}

/// Parses PEM text that contains both a private key and its certificate chain.
pub fn parse_certificate(pem: &[u8]) -> Option<Certificate> {
    let chain = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().ok()?;
    let key = PrivateKeyDer::from_pem_slice(pem).ok()?;
    Certificate::new(CertifiedKey::from_der(chain, key, &provider()).ok()?)
}

fn short_digest(text: &str) -> String {
    hex::encode(&Digest::of(text.as_bytes()).0[..4])
}

pub fn certificate_name(hosts: &[String]) -> String {
    format!("{}-{}.pem", hosts[0], short_digest(&hosts.join(" ")))
}

fn progress_name(hosts: &[String]) -> String {
    let mut sorted = hosts.to_vec();
    sorted.sort();
    format!("order-{}.json", short_digest(&sorted.join(" ")))
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The subfolder of one CA.
pub struct CaFolder(PathBuf);

impl CaFolder {
    pub fn new(root: &Path, directory_url: &str) -> Self {
        Self(root.join(short_digest(directory_url)))
    }

    /// Returns every saved certificate of every CA, each with whether it is from this CA.
    pub fn certificates(&self) -> Vec<(Certificate, bool)> {
        let files = entries(&self.0.with_file_name("")).flat_map(|folder| entries(&folder));
        let read = |path: PathBuf| {
            let certificate = parse_certificate(&fs::read(&path).ok()?)?;
            Some((certificate, path.starts_with(&self.0)))
        };
        files
            .filter(|path| path.extension().is_some_and(|kind| kind == "pem"))
            .filter_map(read)
            .collect()
    }

    fn create(&self) -> std::io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0)
    }

    fn unwritable(&self, why: std::io::Error) -> ServiceError {
        ServiceError::lasting(format!(
            "cannot write in {}: {why}; set acme.folder",
            self.0.display()
        ))
    }

    /// Fails unless files can be saved in the folder.
    pub fn check_writable(&self) -> Result<(), ServiceError> {
        let created = self.create().and_then(|()| AtomicFile::create(&self.0.join(ACCOUNT)));
        created.map(drop).map_err(|why| self.unwritable(why))
    }

    pub fn save(&self, name: &str, content: &[u8]) -> Result<(), ServiceError> {
        let saved =
            self.create().and_then(|()| AtomicFile::create(&self.0.join(name))?.save(content));
        saved.map_err(|why| self.unwritable(why))
    }

    pub fn read<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        serde_json::from_slice(&fs::read(self.0.join(name)).ok()?).ok()
    }

    pub fn remove(&self, name: &str) {
        let _ = fs::remove_file(self.0.join(name));
    }

    pub fn progress(&self, hosts: &[String]) -> OrderProgress {
        self.read(&progress_name(hosts)).unwrap_or_default()
    }

    /// Saves `progress`, or removes its file if there is nothing to remember.
    pub fn save_progress(&self, hosts: &[String], progress: &OrderProgress) {
        if progress.open.is_none() && progress.backoff.last_error().is_none() {
            return self.remove(&progress_name(hosts));
        }
        let json = serde_json::to_vec(progress).expect("it holds only text and numbers");
        if let Err(why) = self.save(&progress_name(hosts), &json) {
            log::warn!("a restart will forget the state of a certificate order: {why}");
        }
    }

    /// Waits until no other task or worker is ordering from this CA, and keeps the others out until
    /// the result is dropped. Returns `None` if the folder cannot be locked.
    pub async fn lock(&self) -> Option<File> {
        let folder = self.create().and_then(|()| File::open(&self.0)).ok()?;
        while let Err(TryLockError::WouldBlock) = folder.try_lock() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Some(folder)
    }
}
