//! Signs requests with AWS Signature Version 4.

pub mod addressing;
pub mod rights;

use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use http::{HeaderMap, HeaderName, header};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode, percent_encode};

use self::addressing::Addressing;
use crate::message::draft::Draft;
use crate::message::headers::{self, Head, same_name};
use crate::message::refusal::Refusal;
use crate::message::target::Target;
use crate::secret::{Digest, Secret};

/// The maximum size, in bytes, of a body that is buffered to be hashed. A route's `max_body`
/// replaces this default.
pub const MAX_HASHED_BODY: u64 = 16 << 20;

const CONTENT_HASH: &str = "x-amz-content-sha256";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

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
        self.payload_hash(headers, None).and(signed_headers(headers)).map(drop)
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

    /// Re-encodes `target` as AWS does when it verifies a signature. The meaning of the target does
    /// not change.
    fn canonical(&self, target: Target) -> String {
        let recode = |text: &[u8], set| {
            percent_encode(&percent_decode(text).collect::<Vec<_>>(), set).to_string()
        };
        let path = match self.is_s3() {
            true => recode(target.path, RESERVED_IN_PATH),
            false => percent_encode(target.path, CONTROLS).to_string(),
        };
        let Some(query) = target.query else { return path };
        let query: Vec<_> =
            query.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
        let pair = |pair: &[u8]| {
            let halves = pair.splitn(2, |byte| *byte == b'=');
            halves.map(|half| recode(half, RESERVED)).collect::<Vec<_>>().join("=")
        };
        let pairs = query.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty());
        format!("{path}?{}", pairs.map(pair).collect::<Vec<_>>().join("&"))
    }

    /// Signs `out`, replacing any signature from the client, and returns the signature. `out` must
    /// already have its `Host` header. `body` is the hash of the body, if it has been read.
    pub fn sign(
        &self,
        out: &mut Draft,
        body: Option<Digest>,
        now: SystemTime,
    ) -> Result<Secret, Refusal> {
        let payload = SignableBody::Precomputed(self.payload_hash(out.map(), body)?);
        let replaced = ["authorization", "x-amz-date", "x-amz-security-token", CONTENT_HASH];
        out.unset_where(|name| replaced.iter().any(|header| same_name(name, header)));
        let target = self.canonical(Target::new(&out.target));
        out.target = target.clone().into();

        let mut settings = SigningSettings::default();
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        if self.is_s3() {
            settings.percent_encoding_mode = PercentEncodingMode::Single;
            settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        }
        let token = self.session_token.as_ref().map(|token| token.expose().into());
        let keys =
            Credentials::new(self.key_id.expose(), self.secret_key.expose(), token, None, "");
        let identity = keys.into();
        let params = SigningParams::builder().identity(&identity).settings(settings).time(now);
        let params = params.region(&self.region).name(&self.service).build();
        let params = params.map_err(|_| Refusal::INTERNAL)?.into();
        let fields = signed_headers(out.map())?;
        // The library requires a full URL, but it takes the host from the `Host` header.
        let url = format!("https://host{target}");
        let signed = SignableRequest::new(out.method.as_str(), url, fields.into_iter(), payload)
            .and_then(|request| sign(request, &params));
        let (additions, signature) = signed.map_err(|_| Refusal::UNSIGNABLE)?.into_parts();
        for (name, value) in additions.headers() {
            let mut value = headers::value(value.to_owned());
            value.set_sensitive(true);
            out.set(name.to_owned(), value);
        }
        Ok(Secret::new(signature))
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

/// Returns the headers that AWS requires to be signed. The other headers are left unsigned, because
/// they may be changed on the way to AWS.
fn signed_headers(headers: &HeaderMap) -> Result<Vec<(&str, &str)>, Refusal> {
    let is_signed = |name: &HeaderName| {
        matches!(*name, header::HOST | header::CONTENT_TYPE)
            || name == "content-md5"
            || name.as_str().starts_with("x-amz-")
    };
    let signed = headers.iter().filter(|(name, _)| is_signed(name));
    signed
        .map(|(name, value)| Some((name.as_str(), str::from_utf8(value.as_bytes()).ok()?)))
        .collect::<Option<_>>()
        .ok_or(Refusal::UNSIGNABLE)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::message::target::decode;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_canonical_target_means_the_same(sent in "/([a/+:é=&?]|%[23][0-9A-Fa-f]){0,12}") {
            let text = || Secret::new("x");
            let signer = Signer { key_id: text(), secret_key: text(), session_token: None, region: "r".into(), service: "s3".into(), addressing: None };
            let sent = Target::new(sent.as_bytes());
            let canonical = signer.canonical(sent);
            let target = Target::new(canonical.as_bytes());
            prop_assert_eq!(decode(target.path), decode(sent.path));
            let pairs = |target: Target| form_urlencoded::parse(target.query.unwrap_or_default()).into_owned().collect::<Vec<_>>();
            prop_assert_eq!(pairs(target), pairs(sent));
            prop_assert_eq!(&signer.canonical(target), &canonical);
        }
    }
}
