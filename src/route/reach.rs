//! Determines whether a service worker or a cookie from one route would also apply to another
//! route.
//!
//! A browser applies both to every path below their scope, and another upstream may serve some of
//! those paths.

use super::{Route, Routes};
use crate::message::target::below;

/// Returns the directory part of `path`, without a trailing slash. This is the default scope of a
/// service worker or a cookie.
pub fn folder(path: &[u8]) -> &[u8] {
    &path[..memchr::memrchr(b'/', path).unwrap_or(0)]
}

fn shares_upstream(first: &Route, second: &Route) -> bool {
    let origin =
        |route: &Route| Some(route.forward()?.upstream.backends[0].endpoint.host_origin.clone());
    origin(first) == origin(second)
}

impl Routes {
    /// Whether a request for some path below `folder` could be routed to a different upstream than
    /// that of `route`.
    pub fn has_other_upstream_below(&self, folder: &[u8], route: &Route) -> bool {
        let is_inside_route = route.pattern.matches(folder);
        let mut foreign_routes = self.all.iter().filter(|other| {
            other.conditions.shares_host_with(&route.conditions) && !shares_upstream(route, other)
        });
        foreign_routes.any(|other| {
            let prefix = other.pattern.fixed_prefix();
            let is_shadowed =
                is_inside_route && other.pattern.cmp_specificity(&route.pattern).is_lt();
            !is_shadowed && (below(prefix, folder).is_some() || below(folder, prefix).is_some())
        })
    }
}

/// Returns the path below which a browser will send the cookie back. `cookie` is a `Set-Cookie`
/// value in the response to a request for `request_path`.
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
