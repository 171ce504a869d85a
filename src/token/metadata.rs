//! Builds OAuth's discovery documents: the authorization server metadata (RFC 8414), and the
//! protected resource metadata of a route (RFC 9728).
//!
//! Each document is served at its well-known path, unless a route matches that path. Each is also
//! served below the token path, which always belongs to Keyward. In the documents below the token
//! path, the issuer is the token URL.

use http::Method;
use serde_json::{Value, json};

use crate::message::query::push_path;
use crate::message::target::{below, segments};
use crate::route::public::PublicUrls;
use crate::route::table::RouteQuery;
use crate::route::{Route, pattern};

const SERVER: &str = "/.well-known/oauth-authorization-server";
/// The path that most libraries try first for the server's metadata (RFC 8414, section 5).
const OPENID: &str = "/.well-known/openid-configuration";
const RESOURCE: &str = "/.well-known/oauth-protected-resource";

/// Returns whether no route matches a GET of `path`.
fn is_unrouted(public: PublicUrls, path: &[u8]) -> bool {
    let query = RouteQuery { path, host: public.host, method: &Method::GET, headers: None };
    public.routes.find(&query).is_none()
}

/// Returns whether a client can fetch a discovery document from Keyward at `path`, relative to the
/// root of the host.
///
/// This is false if the public URL has a path, because the proxy in front of Keyward might then
/// forward only the requests below that path.
fn is_served_at_root(public: PublicUrls, path: &[u8]) -> bool {
    public.url.path.is_empty() && is_unrouted(public, path)
}

fn url(start: String, path: &[u8]) -> String {
    let mut url = start;
    push_path(&mut url, path);
    url
}

/// Returns the URL of the protected resource metadata for a request to `path` on `route`.
pub fn resource_url(public: PublicUrls, route: &Route, path: &[u8]) -> String {
    let prefix = pattern::split(path, route.pattern.segments.len()).0;
    let document_path = [RESOURCE.as_bytes(), prefix].concat();
    let token_prefix =
        if is_served_at_root(public, &document_path) { "" } else { public.token_path };
    url(public.origin_of(route) + &public.url.path + token_prefix, &document_path)
}

/// Returns the discovery document at `path`, if there is one. The caller has already checked that
/// no route matches `path`.
pub fn document(public: PublicUrls, path: &[u8]) -> Option<Value> {
    let below_token_path = below(path, public.token_path.as_bytes());
    let path = below_token_path.unwrap_or(path);
    if let Some(rest) = below(path, RESOURCE.as_bytes()) {
        return resource(public, below(rest, public.url.path.as_bytes()).unwrap_or(rest));
    }
    let rest = [SERVER, OPENID].iter().find_map(|start| below(path, start.as_bytes()))?;
    let issuer = match below(rest, public.url.path.as_bytes()).unwrap_or(rest) {
        b"" if below_token_path.is_none() => public.root(),
        b"" => public.token_url(),
        rest if rest == public.token_path.as_bytes() => public.token_url(),
        _ => return None,
    };
    let token_url = public.token_url();
    let methods = ["client_secret_basic", "client_secret_post"];
    Some(json!({
        "issuer": issuer,
        "token_endpoint": token_url,
        "token_endpoint_auth_methods_supported": methods,
        "grant_types_supported": ["client_credentials"],
        // Keyward has no authorization endpoint, but the libraries for MCP (Model Context Protocol,
        // used by AI agents) require this field. The URL leads to the page that explains how to use
        // a grant's URL.
        "authorization_endpoint": format!("{token_url}/authorize"),
        "response_types_supported": [],
        "revocation_endpoint": format!("{token_url}/revoke"),
        "revocation_endpoint_auth_methods_supported": ["none", methods[0], methods[1]],
        "introspection_endpoint": format!("{token_url}/introspect"),
        "introspection_endpoint_auth_methods_supported": ["Bearer", methods[0], methods[1]],
    }))
}

/// Returns the protected resource metadata for `path`. Returns `None` unless `path` is empty or
/// matches a route that is not public.
fn resource(public: PublicUrls, path: &[u8]) -> Option<Value> {
    let routes = public.routes;
    let route = routes
        .table
        .search(segments(path), Some(public.host), |id| routes.all[id].pattern.matches(path));
    let start = match route.map(|id| &routes.all[id]) {
        Some(route) if route.forward().is_none_or(|forward| !forward.public) => {
            public.origin_of(route) + &public.url.path
        }
        _ if path.is_empty() => public.root(),
        _ => return None,
    };
    let is_root_issuer =
        [SERVER, OPENID].iter().all(|path| is_served_at_root(public, path.as_bytes()));
    Some(json!({
        "resource": url(start, path),
        "authorization_servers": [if is_root_issuer { public.root() } else { public.token_url() }],
        "bearer_methods_supported": ["header"],
    }))
}
