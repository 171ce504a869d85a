//! Reads certificates and private keys. They are fully validated here, so that a bad file is a
//! config error and not a failed connection later.

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::reader::Field;
use super::text;
use crate::upstream::tls::{Trusted, ends_at, provider};

type Chain = Vec<CertificateDer<'static>>;

/// Reads the PEM file that `field` names, and converts it to UTF-8 if it is text.
pub fn pem(field: &Field) -> Option<Vec<u8>> {
    let bytes = field.file()?;
    Some(text::decode(&bytes).map_or(bytes, String::into_bytes))
}

fn certificates(field: &Field) -> Option<Chain> {
    let chain: Result<Chain, _> = CertificateDer::pem_slice_iter(&pem(field)?).collect();
    let is_valid = |chain: &Chain| {
        !chain.is_empty()
            && chain.iter().all(|der| x509_parser::parse_x509_certificate(der).is_ok())
    };
    chain
        .ok()
        .filter(is_valid)
        .or_else(|| field.fail("the file must hold certificates in PEM form (BEGIN CERTIFICATE)"))
}

/// Reads a `{cert, key}` section. Returns `None` on an error, and also if the command does not read
/// secrets.
pub fn identity(field: &Field) -> Option<CertifiedKey> {
    let section = field.section(&["cert", "key"]);
    let cert = section.require("cert");
    let key = section.require("key");
    let (cert, key_field) = cert.zip(key).filter(|_| field.reads_secrets())?;
    let chain = certificates(cert);
    let key = PrivateKeyDer::from_pem_slice(&pem(key_field)?).map_or_else(
        |_| key_field.fail("the file must hold an unencrypted private key in PEM form"),
        Some,
    )?;
    let chain = chain?;
    field.context.certificates.borrow_mut().push((field.key.clone(), ends_at(&chain[0])));
    match CertifiedKey::from_der(chain, key, &provider()) {
        Ok(identity) => Some(identity),
        Err(rustls::Error::InconsistentKeys(_)) => {
            key_field.fail("this key does not belong to the first certificate in cert")
        }
        Err(error) => {
            key_field.fail(format!("this key and its certificate cannot be used: {error}"))
        }
    }
}

/// Reads the root certificates in a `ca` file. Returns `None` if the command does not read secrets.
pub fn roots(field: &Field) -> Option<Trusted> {
    roots_for_any_command(Some(field).filter(|field| field.reads_secrets())?)
}

/// Reads the root certificates in a `ca` file, even if the command does not read secrets.
pub fn roots_for_any_command(field: &Field) -> Option<Trusted> {
    let chain = certificates(field)?;
    if RootCertStore::empty().add_parsable_certificates(chain.iter().cloned()).1 > 0 {
        return field.fail("the file holds a certificate that cannot serve as a root");
    }
    Some(chain.into())
}
