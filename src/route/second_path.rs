//! Maps a second path onto the request's route. A second path is a path that a request names in a
//! header, such as `Destination`.
//!
//! A second path is checked and rewritten in the same way as the request's own target. The upstream
//! always receives the rewritten form, never the client's original text.

use std::mem::discriminant;
use std::ops::Range;

use http::HeaderName;

use super::Forward;
use super::overrides::Role;
use super::sent::SentRequest;
use super::table::RouteQuery;
use crate::credential::aws::addressing::Bucket;
use crate::message::headers::with_hyphens;
use crate::message::origin::Origin;
use crate::message::target::{Target, below};
use crate::upstream::Backend;

/// The form in which the client wrote a second path. The rewritten path has the same form if
/// possible.
#[derive(Clone, Copy, PartialEq)]
enum PathForm {
    /// An absolute URL.
    Url,
    /// A path that starts with a slash.
    Rooted,
    /// A path without a leading slash, such as the `bucket/key` that object stores accept.
    Rootless,
    /// `bucket/key`, for an upstream that has the bucket in its host name instead of in its paths.
    Bucket,
}

pub struct SecondPath {
    pub header: HeaderName,
    pub role: Role,
    /// The position of the path within the header's value, or `None` if it is the whole value.
    pub place: Option<Range<usize>>,
    form: PathForm,
    /// The path and query as a client would request them from Keyward.
    target: Vec<u8>,
}

impl SecondPath {
    /// Parses the header value `value`, which may be a URL or a path on either Keyward or the
    /// upstream. Returns `None` if it is neither, or if it lies outside the route.
    pub fn parse(
        sent: &SentRequest,
        header: &HeaderName,
        role: Role,
        value: &[u8],
    ) -> Option<Self> {
        // Servers disagree on how to parse a value that contains `#` or a tab, or starts with `//`.
        if value.iter().any(|byte| matches!(byte, b'#' | b'\t')) || value.starts_with(b"//") {
            return None;
        }
        let text = str::from_utf8(value).ok()?.replace(' ', "%20");
        if header == "destination" && text.contains('?') {
            return None;
        }
        let (form, target) = match Origin::parse(&text) {
            // An object store would interpret the URL's scheme as a bucket name.
            Ok(_) if names_bucket(header) => return None,
            Ok((origin, rest)) if is_proxy(sent, &origin) => {
                (PathForm::Url, resolve_on_proxy(sent, rest)?)
            }
            Ok((origin, rest)) => (PathForm::Url, resolve_on_upstream(sent, Some(&origin), rest)?),
            Err(_) if names_bucket(header) => resolve_object(sent, &text)?,
            Err(_) if text.starts_with('/') => (PathForm::Rooted, resolve_on_either(sent, &text)?),
            Err(_)
                if header.as_str().ends_with("source")
                    && !text.split('/').next()?.contains(':') =>
            {
                (PathForm::Rootless, resolve_on_either(sent, &format!("/{text}"))?)
            }
            Err(_) => return None,
        };
        Some(Self { header: header.clone(), role, place: None, form, target })
    }

    pub fn target(&self) -> Target<'_> {
        Target::new(&self.target)
    }

    /// Returns the header value to send to `backend`. `target` is this second path after it has
    /// been rewritten for that backend.
    pub fn value(&self, forward: &Forward, backend: &Backend, target: &[u8]) -> Vec<u8> {
        let target = target.strip_suffix(b"?").unwrap_or(target);
        match self.form {
            // A path that starts with two slashes would be interpreted as naming another host, so
            // it is sent as an absolute URL.
            PathForm::Rooted if !target.starts_with(b"//") => target.into(),
            PathForm::Rootless if !target.starts_with(b"//") => target[1..].into(),
            PathForm::Bucket if let Bucket::InHost(bucket) = forward.bucket(backend) => {
                [bucket.as_bytes(), target].concat()
            }
            _ => [backend.endpoint.host_origin.to_string().as_bytes(), target].concat(),
        }
    }
}

/// Whether this header's value has the form `bucket/key`, as in the APIs of S3 and Google Cloud
/// Storage.
pub fn names_bucket(header: &HeaderName) -> bool {
    let name = with_hyphens(header.as_str());
    name.starts_with("x-amz-") || name.starts_with("x-goog-")
}

/// Returns whether the route's backends expect the bucket name in the host name or in the path.
/// Returns `None` if this is unknown, or if the backends differ.
pub fn bucket_of(forward: &Forward) -> Option<Bucket> {
    let mut all = forward.upstream.backends.iter().map(|backend| forward.bucket(backend));
    let first = all.next().filter(|first| *first != Bucket::Unknown)?;
    all.all(|other| discriminant(&other) == discriminant(&first)).then_some(first)
}

/// Maps `text`, which has the form `bucket/key`, to a target on the route.
///
/// The text is first interpreted as the upstream would interpret it, so `bucket` is a real bucket
/// name. If that gives no object on this route, it is interpreted as a path on Keyward, because a
/// client may use the route's path as its bucket name.
fn resolve_object(sent: &SentRequest, text: &str) -> Option<(PathForm, Vec<u8>)> {
    let path = format!("/{}", text.strip_prefix('/').unwrap_or(text));
    let is_root = sent.route.pattern.segments.is_empty();
    let Bucket::InHost(bucket) = bucket_of(sent.forward)? else {
        // If the route is at `/` and the upstream URL has a base path, the client's bucket names
        // are relative to that base. The text is then never interpreted as an upstream path.
        let has_base = sent.forward.templates[0].leading_path() != "/";
        let upstream_target =
            resolve_on_upstream(sent, None, &path).filter(|_| !(is_root && has_base));
        let form = if text.starts_with('/') { PathForm::Rooted } else { PathForm::Rootless };
        return Some((form, upstream_target.or_else(|| resolve_on_proxy(sent, &path))?));
    };
    let target = match path[1..].strip_prefix(&bucket).filter(|key| key.starts_with('/')) {
        Some(key) => resolve_on_upstream(sent, None, key),
        None => resolve_on_proxy(sent, &path).filter(|_| !is_root),
    };
    Some((PathForm::Bucket, target?))
}

/// Whether `origin` refers to Keyward, by either the request's `Host` or `public_url`. The scheme
/// of the request is ignored, because a proxy in front of Keyward may have terminated TLS.
fn is_proxy(sent: &SentRequest, origin: &Origin) -> bool {
    let scheme = if origin.tls { "https" } else { "http" };
    let requested = format!("{scheme}://{}", String::from_utf8_lossy(sent.host));
    [&*requested, sent.public_url.0]
        .into_iter()
        .any(|url| Origin::parse(url).is_ok_and(|(known, _)| known == *origin))
}

/// Interprets `target` as a target on Keyward, and strips the path of `public_url` if it is
/// present. Returns `None` if the result does not match the route.
fn resolve_on_proxy(sent: &SentRequest, target: &str) -> Option<Vec<u8>> {
    let target = target.as_bytes();
    let target = below(target, sent.public_url.1.as_bytes()).unwrap_or(target);
    let path = Target::new(target).path;
    (path.starts_with(b"/") && sent.route.pattern.matches(path)).then(|| target.into())
}

/// Interprets `target` as a target on the upstream, and returns the equivalent target on Keyward.
/// If `origin` is given, only backends with that origin are considered.
fn resolve_on_upstream(
    sent: &SentRequest,
    origin: Option<&Origin>,
    target: &str,
) -> Option<Vec<u8>> {
    let request_path = sent.target.path;
    let prefix = super::pattern::split(request_path, sent.route.pattern.segments.len()).0;
    let backends = sent.forward.backends();
    backends
        .filter(|(backend, _)| origin.is_none_or(|origin| *origin == backend.endpoint.host_origin))
        .find_map(|(_, template)| {
            let base = template.base(request_path, &Default::default())?;
            Some([prefix, below(target.as_bytes(), &base)?].concat())
        })
}

/// Interprets `target` as a target on Keyward, or else as a target on the upstream. A path that
/// matches another route is assumed to be meant for that route, and gives `None`.
fn resolve_on_either(sent: &SentRequest, target: &str) -> Option<Vec<u8>> {
    resolve_on_proxy(sent, target).or_else(|| {
        let path = Target::new(target.as_bytes()).path;
        let query = RouteQuery { path, host: sent.host, method: sent.method, headers: None };
        resolve_on_upstream(sent, None, target).filter(|_| sent.routes.find(&query).is_none())
    })
}
