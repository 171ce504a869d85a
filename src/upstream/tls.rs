//! TLS to an upstream: which certificates to trust, and how to explain a failure to the operator.
//!
//! Certificate verification cannot be turned off.

use std::io;
use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
    verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    AlertDescription as Alert, CertificateError, ClientConfig, DigitallySignedStruct, Error,
    RootCertStore, SignatureScheme,
};
use x509_parser::prelude::{X509Certificate, X509Version};

use crate::clock::Millis;

/// The certificates in a `ca` file.
pub type Trusted = Arc<[CertificateDer<'static>]>;

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> =
    LazyLock::new(|| root_store(&rustls_native_certs::load_native_certs().certs));

/// Returns the cryptography provider that every TLS connection uses.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but Pingora builds on it")]
pub fn provider() -> CryptoProvider {
    use rustls::crypto::ring::{default_provider, kx_group};
    // A client generates a key in advance for the first group in the list. With P-384 first, a
    // handshake would cost several times as much.
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    CryptoProvider { kx_groups, ..default_provider() }
}

/// Returns the producer of session tickets for Keyward's own TLS listeners.
#[allow(deprecated, reason = "it goes with the provider")]
pub fn ticketer() -> Result<Arc<dyn rustls::server::ProducesTickets>, Error> {
    rustls::crypto::ring::Ticketer::new()
}

fn root_store(certificates: &[CertificateDer]) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates.iter().cloned());
    roots.into()
}

/// Builds the TLS settings for an upstream. `ca` replaces the system's roots, and `key` is the
/// client certificate.
pub fn client_config(ca: Option<&Trusted>, key: Option<&Arc<CertifiedKey>>) -> Arc<ClientConfig> {
    let provider = provider();
    let verifier = Verifier {
        roots: ca.map_or_else(|| SYSTEM_ROOTS.clone(), |ca| root_store(ca)),
        ca_certificates: ca.cloned().unwrap_or_default(),
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .expect("ring has both versions")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    Arc::new(match key {
        Some(key) => {
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(key.clone())))
        }
        None => builder.with_no_client_auth(),
    })
}

/// Verifies a server's certificate with rustls's own checks.
///
/// If `ca` is set, it also accepts two kinds of certificate that curl accepts. The first is a
/// pinned certificate, which means that the server's own certificate is in the `ca` file. The
/// second gives its host name only as a common name (CN), with no subject alternative name (SAN).
#[derive(Debug)]
struct Verifier {
    roots: Arc<RootCertStore>,
    ca_certificates: Trusted,
    algorithms: WebPkiSupportedAlgorithms,
}

fn parse<'a>(der: &'a CertificateDer) -> Result<X509Certificate<'a>, Error> {
    Ok(x509_parser::parse_x509_certificate(der).map_err(|_| CertificateError::BadEncoding)?.1)
}

/// Returns the time at which a certificate expires, or 0 if it cannot be parsed.
pub fn ends_at(der: &CertificateDer) -> Millis {
    parse(der)
        .map_or(0, |certificate| certificate.validity.not_after.timestamp().max(0) as Millis * 1000)
}

fn check_dates(der: &CertificateDer, now: UnixTime) -> Result<(), Error> {
    let certificate = parse(der)?;
    match now.as_secs() as i64 {
        now if now < certificate.validity.not_before.timestamp() => {
            Err(CertificateError::NotValidYet.into())
        }
        now if now > certificate.validity.not_after.timestamp() => {
            Err(CertificateError::Expired.into())
        }
        _ => Ok(()),
    }
}

impl Verifier {
    fn is_pinned(&self, der: &CertificateDer) -> bool {
        self.ca_certificates.iter().any(|trusted| trusted.as_ref() == der.as_ref())
    }

    /// Returns the public key of `der` if it is an X.509 version 1 certificate that is itself in
    /// the `ca` file. rustls cannot parse that version.
    fn pinned_v1_key<'a>(&self, der: &'a CertificateDer) -> Option<SubjectPublicKeyInfoDer<'a>> {
        let certificate = parse(Some(der).filter(|der| self.is_pinned(der))?).ok()?;
        (certificate.version == X509Version::V1).then(|| certificate.subject_pki.raw.into())
    }

    /// Returns whether the certificate can be accepted for `name` by its common name (CN). That
    /// requires a `ca` file and a certificate without a subject alternative name (SAN). Name
    /// constraints are checked only against SANs, so the CN is not accepted if any issuer has a
    /// name constraint.
    fn has_common_name(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
    ) -> bool {
        let has_no_name_constraints = |der: &CertificateDer| {
            parse(der).is_ok_and(|issuer| matches!(issuer.name_constraints(), Ok(None)))
        };
        let Ok(certificate) = parse(der) else { return false };
        let common = certificate.subject().iter_common_name().last();
        !self.ca_certificates.is_empty()
            && matches!(certificate.subject_alternative_name(), Ok(None))
            && self.ca_certificates.iter().all(has_no_name_constraints)
            && intermediates.iter().all(has_no_name_constraints)
            && common
                .and_then(|common| common.as_str().ok())
                .is_some_and(|common| common.eq_ignore_ascii_case(&name.to_str()))
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.pinned_v1_key(der).is_some() {
            check_dates(der, now)?;
            return match self.has_common_name(der, &[], name) {
                true => Ok(ServerCertVerified::assertion()),
                false => Err(CertificateError::NotValidForName.into()),
            };
        }
        let certificate = ParsedCertificate::try_from(der)?;
        if self.is_pinned(der) {
            check_dates(der, now)?;
        } else {
            let Self { roots, algorithms, .. } = self;
            verify_server_cert_signed_by_trust_anchor(
                &certificate,
                roots,
                intermediates,
                now,
                algorithms.all,
            )?;
        }
        match verify_server_name(&certificate, name) {
            Err(error) if !self.has_common_name(der, intermediates, name) => Err(error),
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.pinned_v1_key(der) {
            // rustls can verify a signature against a bare public key only with its TLS 1.3
            // function. That function works for TLS 1.2 too, because the signature schemes of TLS
            // 1.3 come first in the list that a TLS 1.2 server is offered.
            Some(_) => self.verify_tls13_signature(message, der, signature),
            None => verify_tls12_signature(message, der, signature, &self.algorithms),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.pinned_v1_key(der) {
            Some(key) => {
                verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
            }
            None => verify_tls13_signature(message, der, signature, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Describes the cause of a TLS failure and how to fix it. Returns `None` if `error` is not a TLS
/// error.
pub fn explain(error: &io::Error) -> Option<String> {
    let error = error.get_ref()?.downcast_ref::<Error>()?;
    let advice = match error {
        Error::InvalidCertificate(fault) => advise_on_certificate(fault),
        Error::AlertReceived(Alert::ProtocolVersion) | Error::PeerIncompatible(_) => {
            "the server has neither TLS 1.2 nor 1.3; turn one on there"
        }
        Error::AlertReceived(Alert::HandshakeFailure | Alert::InsufficientSecurity) => {
            "the server shares no cipher suite with Keyward, which has none with CBC or RSA key \
             exchange; turn on ECDHE with AES-GCM or ChaCha20 there, or give client_cert if it wants one"
        }
        Error::AlertReceived(Alert::CertificateRequired) => {
            "the server wants a client certificate; give client_cert"
        }
        Error::AlertReceived(
            Alert::BadCertificate
            | Alert::UnknownCA
            | Alert::CertificateUnknown
            | Alert::CertificateExpired
            | Alert::CertificateRevoked
            | Alert::UnsupportedCertificate
            | Alert::AccessDenied
            | Alert::DecryptError,
        ) => "the server refused the client certificate; give a client_cert that it trusts",
        Error::AlertReceived(Alert::UnrecognisedName | Alert::InternalError) => {
            "the server has no certificate for this name; check the URL, or set server_name"
        }
        Error::AlertReceived(Alert::NoApplicationProtocol) | Error::NoApplicationProtocol => {
            "the server does not offer this version of HTTP; change the route's http"
        }
        Error::InvalidMessage(_) => "the server does not speak TLS here; check the port and scheme",
        _ => "check the server's TLS settings",
    };
    Some(format!("{advice} ({})", crate::text::escape(&error.to_string())))
}

fn advise_on_certificate(fault: &CertificateError) -> &'static str {
    use CertificateError::*;
    match fault {
        UnknownIssuer | BadSignature => {
            "its certificate is from an unknown issuer, or lacks its chain; give the issuer's \
             certificate, or the server's own, as ca"
        }
        Expired | ExpiredContext { .. } => {
            "its certificate has expired; renew the certificate, or correct this machine's clock"
        }
        NotValidYet | NotValidYetContext { .. } => {
            "its certificate is not valid yet; correct this machine's clock"
        }
        NotValidForName | NotValidForNameContext { .. } => {
            "its certificate is for another name; use that in the URL, or as server_name"
        }
        // rustls has no variant for this error, so its text is matched.
        Other(why) if why.to_string().contains("CaUsedAsEndEntity") => {
            "its certificate is self-signed; give that certificate as ca"
        }
        _ => {
            "its certificate cannot be used; give it as ca, or issue one of X.509 version 3 for servers, with SHA-256 \
             and an EC key or 2048 bits of RSA"
        }
    }
}
