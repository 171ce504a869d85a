//! Reads `tls: {acme: …}`, which makes Keyward obtain a certificate automatically.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::pki_types::ServerName;

use super::reader::Field;
use super::upstream::Network;
use super::{tls, values};
use crate::certificates::acme::{Acme, AcmeSettings};
use crate::message::origin::Origin;
use crate::store::StoreLocation;

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";

/// Collects the ACME certificates of all listeners. Listeners with identical settings share one
/// certificate.
pub struct AcmeRegistry<'a> {
    pub network: &'a Network,
    pub store: &'a StoreLocation,
    pub all: Vec<Arc<Acme>>,
}

fn host(text: &str) -> Result<String, &'static str> {
    match ServerName::try_from(text) {
        Ok(ServerName::DnsName(_)) => Ok(text.trim_end_matches('.').to_ascii_lowercase()),
        _ => Err("write a host's name, such as proxy.example.com, with no star, scheme or port"),
    }
}

fn directory(text: &str) -> Result<String, &'static str> {
    match Origin::parse(text)? {
        (origin, _) if origin.tls => Ok(text.into()),
        _ => Err("write the https:// URL of the CA's directory"),
    }
}

impl AcmeRegistry<'_> {
    /// Reads an `acme` section and returns its certificate, which is registered if it is new.
    pub fn read(&mut self, field: &Field) -> Option<Arc<Acme>> {
        let section =
            field.section(&["hosts", "accept_terms", "email", "directory", "ca", "folder"]);
        if section.get("accept_terms").is_none()
            || section.parse("accept_terms", values::flag) == Some(false)
        {
            field.check(false, "read the CA's terms of service, and add accept_terms: true");
        }
        section.require("hosts");
        let state_folder = match self.store {
            StoreLocation::Sqlite(path) => path.with_file_name(""),
            StoreLocation::Redis(_) => {
                field.warn("only the node that the CA's connection reaches can get this certificate; see docs/https.md");
                std::env::var_os("STATE_DIRECTORY")
                    .map_or(field.context.folder.into(), PathBuf::from)
            }
        };
        let settings = AcmeSettings {
            hosts: Some(section.list("hosts", host)).filter(|hosts| !hosts.is_empty())?,
            directory: section.parse("directory", directory).unwrap_or(LETS_ENCRYPT.into()),
            email: section.get("email").and_then(Field::text).map(String::from),
            folder: section
                .get("folder")
                .and_then(Field::path)
                .unwrap_or(state_folder.join("acme")),
        };
        if let Some(existing) = self.all.iter().find(|other| other.settings == settings) {
            return Some(existing.clone());
        }
        let connect = self.network.service_options(section.get("ca").and_then(tls::roots));
        let acme = Arc::new(Acme::new(settings, connect));
        if field.reads_secrets() {
            acme.load();
        }
        self.all.push(acme.clone());
        Some(acme)
    }
}
