//! Works out whether an object store has the bucket in its host name or in the path.
//!
//! A copy request names its source as `bucket/key` in both cases. Keyward needs the addressing
//! style to convert that source to a path on the upstream.

use url::Host;

/// The addressing style that the operator set in `credential.aws.addressing`.
#[derive(Clone, Copy, PartialEq)]
pub enum Addressing {
    Path,
    Virtual,
}

#[derive(Debug, PartialEq)]
pub enum Bucket {
    InPath,
    InHost(String),
    Unknown,
}

/// Domains that follow S3's naming. The bucket is the part of the host name before the label `s3`
/// or `s3-…`. If nothing precedes that label, the bucket is in the path.
const S3_DOMAINS: [&str; 7] = [
    ".amazonaws.com",
    ".amazonaws.com.cn",
    ".backblazeb2.com",
    ".wasabisys.com",
    ".scw.cloud",
    ".cloud.ovh.net",
    ".cloud-object-storage.appdomain.cloud",
];

/// Domains with other naming schemes, each with the number of labels between the bucket and the
/// domain.
const OTHER_DOMAINS: [(&str, usize); 8] = [
    (".eu.r2.cloudflarestorage.com", 1),
    (".fedramp.r2.cloudflarestorage.com", 1),
    (".r2.cloudflarestorage.com", 1),
    (".digitaloceanspaces.com", 1),
    (".linodeobjects.com", 1),
    (".your-objectstorage.com", 1),
    (".storage.googleapis.com", 0),
    (".storage.yandexcloud.net", 0),
];

/// Infers the bucket's location from a host name. `name` must have a dot prepended.
fn bucket_from_host_name(name: &str) -> Bucket {
    let other = OTHER_DOMAINS.iter().find_map(|(domain, between)| {
        name.strip_suffix(domain)?.rsplitn(between + 1, '.').nth(*between)
    });
    let service =
        [".s3.", ".s3-", ".s3express-"].iter().filter_map(|label| name.rfind(label)).max();
    let is_s3 = S3_DOMAINS.iter().any(|domain| name.ends_with(domain));
    match (other, service) {
        (Some(""), _) => Bucket::InPath,
        (Some(bucket), _) => Bucket::InHost(bucket[1..].into()),
        (None, Some(0)) if is_s3 => Bucket::InPath,
        // Self-hosted stores follow AWS's naming too, so the domain is not checked.
        (None, Some(at @ 1..)) => Bucket::InHost(name[1..at].into()),
        _ => Bucket::Unknown,
    }
}

/// Returns where the object store at `host` expects the bucket. `configured` is the operator's
/// setting, if there is one.
pub fn bucket(host: &Host, configured: Option<Addressing>) -> Bucket {
    let Host::Domain(name) = host else { return Bucket::InPath };
    let name = name.trim_end_matches('.');
    match (configured, bucket_from_host_name(&format!(".{name}"))) {
        (Some(Addressing::Path), _) => Bucket::InPath,
        (_, Bucket::InHost(bucket)) => Bucket::InHost(bucket),
        (Some(Addressing::Virtual), _) => {
            Bucket::InHost(name.split('.').next().unwrap_or(name).into())
        }
        (None, _) if !name.contains('.') => Bucket::InPath,
        (None, other) => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_known_host_is_taken_to_have_its_bucket_in_the_path() {
        let of = |name: &str| bucket(&Host::parse(name).unwrap(), None);
        for name in [
            "10.0.0.1",
            "minio",
            "s3.amazonaws.com",
            "s3.dualstack.eu-west-1.amazonaws.com",
            "s3-us-west-2.amazonaws.com",
            "storage.googleapis.com",
            "a1.r2.cloudflarestorage.com",
            "a1.eu.r2.cloudflarestorage.com",
            "fra1.digitaloceanspaces.com",
        ] {
            assert_eq!(of(name), Bucket::InPath, "{name}");
            let hosted = format!("my.s3.photos.{name}");
            assert!(
                !name.ends_with(".com") || of(&hosted) == Bucket::InHost("my.s3.photos".into()),
                "{name}"
            );
        }
        for name in [
            "photos.minio.test",
            "s3.minio.test",
            "minio.storage.corp.test",
            "s3.amazonaws.com.test",
        ] {
            assert_eq!(of(name), Bucket::Unknown, "{name}");
        }
    }
}
