//! Builds the signed JWT that is exchanged for an access token (RFC 7523).

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use rustls::SignatureScheme;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::Signer;
use serde_json::{Map, Value, json};
use x509_parser::prelude::FromDer;
use x509_parser::signature_value::EcdsaSigValue;

use crate::clock;
use crate::secret::Secret;
use crate::upstream::tls;

/// The default time from an assertion's `iat` to its `exp`. Most providers allow three minutes.
pub const DEFAULT_LIFETIME: Duration = Duration::from_secs(180);

/// How far `iat` is set into the past, at most. Providers reject an assertion that was issued in
/// the future, and their clocks may differ from ours.
const BACKDATED_SECONDS: u64 = 10;

/// The supported algorithms. Each entry has the rustls scheme, the JWT `alg` name and, for ECDSA,
/// the length in bytes of each of the two numbers in a signature.
const ALGORITHMS: [(SignatureScheme, &str, Option<usize>); 4] = [
    (SignatureScheme::RSA_PKCS1_SHA256, "RS256", None),
    (SignatureScheme::ECDSA_NISTP256_SHA256, "ES256", Some(32)),
    (SignatureScheme::ECDSA_NISTP384_SHA384, "ES384", Some(48)),
    (SignatureScheme::ED25519, "EdDSA", None),
];

pub struct SigningKey {
    signer: Box<dyn Signer>,
    algorithm: &'static str,
    number_length: Option<usize>,
}

impl SigningKey {
    pub fn parse(pem: &str) -> Result<Self, &'static str> {
        const KINDS: &str = "use RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519";
        let der = PrivateKeyDer::from_pem_slice(pem.as_bytes())
            .map_err(|_| "this must hold an unencrypted private key in PEM form")?;
        let key = tls::provider().key_provider.load_private_key(der).map_err(|_| KINDS)?;
        let usable = |(scheme, algorithm, number_length)| {
            Some(Self { signer: key.choose_scheme(&[scheme])?, algorithm, number_length })
        };
        ALGORITHMS.into_iter().find_map(usable).ok_or(KINDS)
    }

    fn sign(&self, text: &str) -> Option<Vec<u8>> {
        let signature = self.signer.sign(text.as_bytes()).ok()?;
        let Some(length) = self.number_length else { return Some(signature) };
        // rustls returns the two ECDSA numbers in DER. A JWT needs them concatenated, each at a
        // fixed length (RFC 7518, section 3.4).
        let (_, EcdsaSigValue { r, s }) = EcdsaSigValue::from_der(&signature).ok()?;
        let fixed = |number: &[u8]| [&vec![0; length], number].concat().split_off(number.len());
        Some([fixed(r.as_ref()), fixed(s.as_ref())].concat())
    }
}

pub struct Assertion {
    pub key: SigningKey,
    pub key_id: Option<String>,
    /// The time from `iat` to `exp`.
    pub lifetime: Duration,
    /// The claims that never change. `iat`, `exp` and `jti` are added each time the JWT is signed.
    pub claims: Map<String, Value>,
}

impl Assertion {
    /// Signs a new JWT. Returns the JWT and, separately, its signature for the echo guard.
    pub fn sign(&self) -> Option<(Secret, Secret)> {
        let mut header = json!({"alg": self.key.algorithm, "typ": "JWT"});
        if let Some(id) = &self.key_id {
            header["kid"] = id.as_str().into();
        }
        let mut claims = Value::from(self.claims.clone());
        let lifetime = self.lifetime.as_secs();
        let issued_at = (clock::now() / 1000).saturating_sub(BACKDATED_SECONDS.min(lifetime / 4));
        claims["iat"] = issued_at.into();
        claims["exp"] = (issued_at + lifetime).into();
        claims["jti"] = hex::encode(rand::random::<[u8; 16]>()).into();
        let signed =
            [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let signature = BASE64_URL_SAFE_NO_PAD.encode(self.key.sign(&signed)?);
        Some((Secret::new(format!("{signed}.{signature}")), Secret::new(signature)))
    }
}
