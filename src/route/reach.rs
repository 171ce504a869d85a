//! Service workers and cookies apply to every path below their own, which may be another route's.

use super::{Route, Routes};
use crate::message::target::below;

/// The folder of `path`, without its final slash. It is the default reach of a worker or a cookie.
pub fn folder(path: &[u8]) -> &[u8] {
    &path[..memchr::memrchr(b'/', path).unwrap_or(0)]
}

fn shares_upstream(own: &Route, other: &Route) -> bool {
    let origin = |route: &Route| Some(route.forward()?.upstream.backends[0].endpoint.named.clone());
    origin(own) == origin(other)
}

impl Routes {
    /// Whether a path below `folder` can lead to another upstream than that of `own`.
    pub fn has_stranger_below(&self, folder: &[u8], own: &Route) -> bool {
        let is_inside_own = own.pattern.matches(folder);
        let mut strangers = self.all.iter().filter(|other| {
            other.conditions.shares_host_with(&own.conditions) && !shares_upstream(own, other)
        });
        strangers.any(|other| {
            let prefix = other.pattern.fixed_prefix();
            let loses_to_own = is_inside_own && other.pattern.cmp_specificity(&own.pattern).is_lt();
            !loses_to_own && (below(prefix, folder).is_some() || below(folder, prefix).is_some())
        })
    }
}

/// The path below which a browser sends back `cookie`, which came in answer to `request_path`.
pub fn cookie_path<'a>(cookie: &'a [u8], request_path: &'a [u8]) -> &'a [u8] {
    let stated = cookie.split(|byte| *byte == b';').skip(1).filter_map(|attribute| {
        let (name, value) = attribute.split_at(memchr::memchr(b'=', attribute)?);
        name.trim_ascii().eq_ignore_ascii_case(b"path").then(|| value[1..].trim_ascii())
    });
    match stated.last().filter(|path| path.starts_with(b"/")) {
        Some(path) => path.strip_suffix(b"/").unwrap_or(path),
        None => folder(request_path),
    }
}
