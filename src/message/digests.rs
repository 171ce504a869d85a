//! Recognises the headers that carry a digest or checksum of the body. They must be removed when
//! Keyward changes the body.
//!
//! `ETag` does not count as a digest, because APIs use it to detect conflicting writes.

use http::HeaderName;

use super::headers::Head;

pub fn is_digest(name: &HeaderName) -> bool {
    match name.as_str() {
        "repr-digest"
        | "unencoded-digest"
        | "digest"
        | "docker-content-digest"
        | "oc-checksum"
        | "upload-checksum" => true,
        other => ["x-", "opc-", "content-"]
            .iter()
            .find_map(|start| other.strip_prefix(start))
            .is_some_and(is_vendor_digest),
    }
}

/// Whether `name`, a header name without its `x-`, `opc-` or `content-` prefix, is a
/// vendor-specific digest such as `amz-checksum-crc32`, `goog-hash` or `ms-blob-content-md5`.
///
/// An object's user metadata and the digest of an encryption key do not count, because they do not
/// describe the bytes of the body.
fn is_vendor_digest(name: &str) -> bool {
    let names_digest = |word: &str| {
        matches!(word, "checksum" | "digest" | "hash" | "md5" | "sha1" | "sha256" | "sha512")
            || word.starts_with("crc")
    };
    name.split('-').any(names_digest)
        && !name.split('-').any(|word| matches!(word, "meta" | "info" | "key" | "commit"))
}

pub fn remove(head: &mut impl Head) {
    head.unset_where(is_digest);
}
