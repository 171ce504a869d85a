//! The fields that hold a digest or a checksum of a body. They must go when the body changes.
//!
//! `ETag` is not among them, because APIs match on it to detect conflicting writes.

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
            .is_some_and(is_vendors_digest),
    }
}

/// Such as `amz-checksum-crc32`, `goog-hash` and `ms-blob-content-md5`. An object's own metadata and
/// the digest of an encryption key say nothing about the bytes that are sent.
fn is_vendors_digest(name: &str) -> bool {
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
