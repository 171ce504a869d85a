//! Holds a listener's certificates, and selects one for each connection by server name (SNI).

pub mod acme;
mod handshake;

use std::sync::Arc;

use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use x509_parser::extensions::GeneralName;

use self::acme::Acme;
pub use self::handshake::Handshaker;
use crate::clock::Millis;
use crate::upstream::tls::ends_at;

/// The ALPN protocol that a CA offers when it validates a TLS-ALPN-01 challenge (RFC 8737).
const ACME_ALPN: &[u8] = b"acme-tls/1";

pub struct Certificate {
    key: Arc<CertifiedKey>,
    /// The DNS names among the subject alternative names, in lower case.
    names: Vec<String>,
    starts_at: Millis,
    ends_at: Millis,
}

impl Certificate {
    pub fn new(key: CertifiedKey) -> Option<Self> {
        let der = key.cert.first()?;
        let (_, parsed) = x509_parser::parse_x509_certificate(der).ok()?;
        let alt_names = parsed.subject_alternative_name().ok().flatten();
        let names = alt_names
            .iter()
            .flat_map(|alt_names| &alt_names.value.general_names)
            .filter_map(|name| {
                if let GeneralName::DNSName(name) = name {
                    Some(name.to_ascii_lowercase())
                } else {
                    None
                }
            });
        Some(Self {
            names: names.collect(),
            starts_at: parsed.validity.not_before.timestamp().max(0) as Millis * 1000,
            ends_at: ends_at(der),
            key: key.clone().into(),
        })
    }
}

/// Returns how well a certificate's `names` match `server_name`: 2 for an exact match, 1 for a
/// wildcard match, and 0 for no match.
fn match_score(names: &[String], server_name: &str) -> u8 {
    let parent = server_name.split_once('.').map(|(_, parent)| parent);
    let score = |name: &String| match name.strip_prefix("*.") {
        Some(domain) => u8::from(Some(domain) == parent),
        None => 2 * u8::from(name == server_name),
    };
    names.iter().map(score).max().unwrap_or(0)
}

pub enum CertificateSource {
    File(Arc<Certificate>),
    Acme(Arc<Acme>),
}

struct Resolver(Vec<CertificateSource>);

impl std::fmt::Debug for Resolver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Resolver")
    }
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello) -> Option<Arc<CertifiedKey>> {
        let server_name = hello.server_name().unwrap_or_default().trim_end_matches('.');
        if hello.alpn().is_some_and(|offered| offered.eq([ACME_ALPN])) {
            return self.0.iter().find_map(|source| match source {
                CertificateSource::Acme(acme) => acme.challenge(server_name),
                CertificateSource::File(_) => None,
            });
        }
        let available = self.0.iter().flat_map(|source| match source {
            CertificateSource::File(certificate) => [certificate.clone()].into(),
            CertificateSource::Acme(acme) => acme.serving(),
        });
        let usable = available.filter(|certificate| {
            certificate.key.key.choose_scheme(hello.signature_schemes()).is_some()
        });
        // `max_by_key` returns the last of equal matches. The list is reversed so that the first
        // certificate in the config wins a tie.
        usable
            .rev()
            .max_by_key(|certificate| match_score(&certificate.names, server_name))
            .map(|certificate| certificate.key.clone())
    }
}

pub fn handshaker(sources: Vec<CertificateSource>) -> Result<Handshaker, rustls::Error> {
    let has_acme = sources.iter().any(|source| matches!(source, CertificateSource::Acme(_)));
    let mut protocols = vec![b"h2".into(), b"http/1.1".into()];
    protocols.extend(has_acme.then(|| ACME_ALPN.into()));
    Handshaker::new(Arc::new(Resolver(sources)), protocols)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_wildcard_covers_one_label(label in "[a-c]{1,2}", parent in "[a-c]\\.[a-c]") {
            let names = [format!("*.{parent}"), format!("www.{parent}")];
            let scores = ["www.", &format!("{label}."), &format!("{label}.{label}."), &label, ""]
                .map(|start| super::match_score(&names, &format!("{start}{parent}")));
            prop_assert_eq!(scores, [2, 1, 0, 0, 0]);
        }
    }
}
