//! A path that a request names in a header, such as `Destination`, as a target on its route.
//!
//! A second path is judged and rewritten as the request's own target is. The client's spelling of it never
//! reaches the upstream.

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

#[derive(Clone, Copy, PartialEq)]
enum PathForm {
    Url,
    Rooted,
    /// Object stores take `bucket/key`.
    Rootless,
    /// The same, where the upstream has the bucket in its host name and not in its paths.
    Bucket,
}

pub struct SecondPath {
    pub header: HeaderName,
    pub role: Role,
    /// Where in the header's value it stands, if it is not all of that.
    pub place: Option<Range<usize>>,
    form: PathForm,
    target: Vec<u8>,
}

impl SecondPath {
    /// Takes a URL or a path on the proxy, or one on the upstream. `None` if `value` is neither,
    /// or lies outside the route.
    pub fn parse(
        sent: &SentRequest,
        header: &HeaderName,
        role: Role,
        value: &[u8],
    ) -> Option<Self> {
        // Servers differ on where a value with one of these ends.
        if value.iter().any(|byte| matches!(byte, b'#' | b'\t')) || value.starts_with(b"//") {
            return None;
        }
        let text = str::from_utf8(value).ok()?.replace(' ', "%20");
        if header == "destination" && text.contains('?') {
            return None;
        }
        let (form, target) = match Origin::parse(&text) {
            // An object store would take the scheme for a bucket.
            Ok(_) if names_bucket(header) => return None,
            Ok((origin, rest)) if is_proxy(sent, &origin) => (PathForm::Url, on_proxy(sent, rest)?),
            Ok((origin, rest)) => (PathForm::Url, on_upstream(sent, Some(&origin), rest)?),
            Err(_) if names_bucket(header) => object(sent, &text)?,
            Err(_) if text.starts_with('/') => (PathForm::Rooted, on_either(sent, &text)?),
            Err(_)
                if header.as_str().ends_with("source")
                    && !text.split('/').next()?.contains(':') =>
            {
                (PathForm::Rootless, on_either(sent, &format!("/{text}"))?)
            }
            Err(_) => return None,
        };
        Some(Self { header: header.clone(), role, place: None, form, target })
    }

    pub fn target(&self) -> Target<'_> {
        Target::new(&self.target)
    }

    /// The header's value for `backend`, where the target has become `target`.
    pub fn value(&self, forward: &Forward, backend: &Backend, target: &[u8]) -> Vec<u8> {
        let target = target.strip_suffix(b"?").unwrap_or(target);
        match self.form {
            // A path that starts with two slashes would be read as another host.
            PathForm::Rooted if !target.starts_with(b"//") => target.into(),
            PathForm::Rootless if !target.starts_with(b"//") => target[1..].into(),
            PathForm::Bucket if let Bucket::InHost(bucket) = forward.bucket(backend) => {
                [bucket.as_bytes(), target].concat()
            }
            _ => [backend.endpoint.named.to_string().as_bytes(), target].concat(),
        }
    }
}

/// Whether the value of this header is an object store's `bucket/key`.
pub fn names_bucket(header: &HeaderName) -> bool {
    let name = with_hyphens(header.as_str());
    name.starts_with("x-amz-") || name.starts_with("x-goog-")
}

/// Where the route's upstreams have their bucket. `None` unless that is known, and alike for all.
pub fn bucket_of(forward: &Forward) -> Option<Bucket> {
    let mut all = forward.upstream.backends.iter().map(|backend| forward.bucket(backend));
    let first = all.next().filter(|first| *first != Bucket::Unknown)?;
    all.all(|other| discriminant(&other) == discriminant(&first)).then_some(first)
}

/// `text` names a bucket and a key as the upstream knows them. If that is no object of the route, it
/// may come from a client that takes the route's path for a bucket.
fn object(sent: &SentRequest, text: &str) -> Option<(PathForm, Vec<u8>)> {
    let path = format!("/{}", text.strip_prefix('/').unwrap_or(text));
    let is_root = sent.route.pattern.segments.is_empty();
    let Bucket::InHost(bucket) = bucket_of(sent.forward)? else {
        // Below a route at the root, a client sees the upstream's base as its buckets.
        let has_base = sent.forward.templates[0].leading_path() != "/";
        let own = on_upstream(sent, None, &path).filter(|_| !(is_root && has_base));
        let form = if text.starts_with('/') { PathForm::Rooted } else { PathForm::Rootless };
        return Some((form, own.or_else(|| on_proxy(sent, &path))?));
    };
    let target = match path[1..].strip_prefix(&bucket).filter(|key| key.starts_with('/')) {
        Some(key) => on_upstream(sent, None, key),
        None => on_proxy(sent, &path).filter(|_| !is_root),
    };
    Some((PathForm::Bucket, target?))
}

/// The scheme is left aside, because a proxy in front may have ended TLS.
fn is_proxy(sent: &SentRequest, origin: &Origin) -> bool {
    let scheme = if origin.tls { "https" } else { "http" };
    let asked = format!("{scheme}://{}", String::from_utf8_lossy(sent.host));
    [&*asked, sent.public_url.0]
        .into_iter()
        .any(|url| Origin::parse(url).is_ok_and(|(own, _)| own == *origin))
}

fn on_proxy(sent: &SentRequest, target: &str) -> Option<Vec<u8>> {
    let target = target.as_bytes();
    let target = below(target, sent.public_url.1.as_bytes()).unwrap_or(target);
    let path = Target::new(target).path;
    (path.starts_with(b"/") && sent.route.pattern.matches(path)).then(|| target.into())
}

fn on_upstream(sent: &SentRequest, origin: Option<&Origin>, target: &str) -> Option<Vec<u8>> {
    let own = sent.target.path;
    let prefix = super::pattern::split(own, sent.route.pattern.segments.len()).0;
    let backends = sent.forward.backends();
    backends
        .filter(|(backend, _)| origin.is_none_or(|origin| *origin == backend.endpoint.named))
        .find_map(|(_, template)| {
            let base = template.base(own, &Default::default())?;
            Some([prefix, below(target.as_bytes(), &base)?].concat())
        })
}

/// A path that another route serves was meant for that route, and is not taken for the upstream's.
fn on_either(sent: &SentRequest, target: &str) -> Option<Vec<u8>> {
    on_proxy(sent, target).or_else(|| {
        let path = Target::new(target.as_bytes()).path;
        let query = RouteQuery { path, host: sent.host, method: sent.method, headers: None };
        on_upstream(sent, None, target).filter(|_| sent.routes.find(&query).is_none())
    })
}
