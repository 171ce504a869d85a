//! Signs requests with AWS Signature Version 4.

pub mod addressing;
mod canonical;
pub mod rights;

use std::time::SystemTime;

use aws_sigv4::sign::v4::{calculate_signature, generate_signing_key};
use http::HeaderMap;

use self::addressing::Addressing;
use self::canonical::SignedHeaders;
use crate::message::draft::Draft;
use crate::message::headers::{self, Head, same_name};
use crate::message::refusal::Refusal;
use crate::message::target::Target;
use crate::secret::{Digest, Secret};

/// The maximum size, in bytes, of a body that is buffered to be hashed. A route's `max_body`
/// replaces this default.
pub const MAX_HASHED_BODY: u64 = 16 << 20;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const CONTENT_HASH: &str = "x-amz-content-sha256";

pub struct Signer {
    pub key_id: Secret,
    pub secret_key: Secret,
    pub session_token: Option<Secret>,
    pub region: String,
    pub service: String,
    pub addressing: Option<Addressing>,
}

impl Signer {
    pub fn is_s3(&self) -> bool {
        matches!(&*self.service, "s3" | "s3express" | "s3-outposts" | "s3-object-lambda")
    }

    /// Returns whether the whole body must be read and hashed before the request can be signed.
    /// Only S3 accepts a request without the hash of its body.
    pub fn hashes_body(&self) -> bool {
        !self.is_s3()
    }

    /// Refuses a request that must not or cannot be signed.
    pub fn check(&self, headers: &HeaderMap, target: Target) -> Result<(), Refusal> {
        // S3 also accepts headers such as `x-amz-copy-source` as query parameters. Keyward checks
        // the source against the scope only when it is in a header, so the parameter is refused.
        let names_object = |name: &str| {
            let name = name.to_ascii_lowercase();
            name.starts_with("x-amz-") && name.ends_with("-source")
        };
        if form_urlencoded::parse(target.query.unwrap_or_default())
            .any(|(name, _)| names_object(&name))
        {
            return Err(Refusal::OUT_OF_SCOPE);
        }
        self.payload_hash(headers, None).and(SignedHeaders::of(headers)).map(drop)
    }

    /// Returns the value for `x-amz-content-sha256`. `body` is the hash of the body, if it has been
    /// read.
    fn payload_hash(&self, headers: &HeaderMap, body: Option<Digest>) -> Result<String, Refusal> {
        if self.hashes_body() {
            return Ok(body.unwrap_or_else(|| Digest::of(b"")).to_string());
        }
        match headers.get(CONTENT_HASH).map(|stated| stated.to_str().unwrap_or_default()) {
            None => Ok("UNSIGNED-PAYLOAD".into()),
            Some(stated @ ("UNSIGNED-PAYLOAD" | "STREAMING-UNSIGNED-PAYLOAD-TRAILER")) => {
                Ok(stated.into())
            }
            // The client's hash can be signed as it is, because S3 checks it against the body.
            Some(hash) if Digest::parse(hash).is_some() => Ok(hash.into()),
            Some(_) => Err(Refusal::UNSIGNABLE),
        }
    }

    /// Signs `out`, replacing any signature from the client, and returns the signature. `out` must
    /// already have its `Host` header. `body` is the hash of the body, if it has been read.
    pub fn sign(
        &self,
        out: &mut Draft,
        body: Option<Digest>,
        now: SystemTime,
    ) -> Result<Secret, Refusal> {
        let payload_hash = self.payload_hash(out.map(), body)?;
        let replaced = ["authorization", "x-amz-date", "x-amz-security-token", CONTENT_HASH];
        out.unset_where(|name| replaced.iter().any(|header| same_name(name, header)));
        let time = humantime::format_rfc3339_seconds(now).to_string().replace(['-', ':'], "");
        out.set("x-amz-date", headers::value(time.clone()));
        out.set(CONTENT_HASH, headers::value(payload_hash.clone()));
        if let Some(token) = &self.session_token {
            out.set("x-amz-security-token", headers::sensitive(token.expose()));
        }

        let target = canonical::target(Target::new(&out.target), self.is_s3());
        let signed = SignedHeaders::of(out.map())?;
        let request =
            canonical::request(&out.method, &target, self.is_s3(), &signed, &payload_hash);
        let Self { region, service, .. } = self;
        let scope = format!("{}/{region}/{service}/aws4_request", &time[.."YYYYMMDD".len()]);
        let text = format!("{ALGORITHM}\n{time}\n{scope}\n{}", Digest::of(request.as_bytes()));
        let key = generate_signing_key(self.secret_key.expose(), now, region, service);
        let signature = Secret::new(calculate_signature(key, text.as_bytes()));
        let authorization = format!(
            "{ALGORITHM} Credential={}/{scope}, SignedHeaders={}, Signature={}",
            self.key_id.expose(),
            signed.names(),
            signature.expose()
        );
        out.set("authorization", headers::sensitive(&authorization));
        out.target = target.into();
        Ok(signature)
    }

    /// Returns a copy of the signer whose keys are replaced with `***`.
    pub fn masked(&self) -> Self {
        let stars = || Secret::new("***");
        Self {
            key_id: stars(),
            secret_key: stars(),
            session_token: self.session_token.as_ref().map(|_| stars()),
            region: self.region.clone(),
            service: self.service.clone(),
            addressing: self.addressing,
        }
    }
}
