//! OAuth's discovery documents: of the authorization server (RFC 8414) and of a route (RFC 9728).
//!
//! They stand at their well-known paths wherever no route has those. They also stand below the token
//! path, which is always Keyward's, and there the issuer is the token URL.

use http::Method;
use serde_json::{Value, json};

use crate::message::query::push_path;
use crate::message::target::{below, segments};
use crate::route::public::Public;
use crate::route::table::RouteQuery;
use crate::route::{Route, pattern};

const SERVER: &str = "/.well-known/oauth-authorization-server";
/// Where most libraries look first (RFC 8414, section 5).
const OPENID: &str = "/.well-known/openid-configuration";
const RESOURCE: &str = "/.well-known/oauth-protected-resource";

fn is_free(public: Public, path: &[u8]) -> bool {
    let query = RouteQuery { path, host: public.host, method: &Method::GET, headers: None };
    public.routes.find(&query).is_none()
}

/// Whether a client that asks the host for `path` gets a document. Below a public path it may not:
/// the proxy in front need not send the rest of the host here.
fn has_root(public: Public, path: &[u8]) -> bool {
    public.url.path.is_empty() && is_free(public, path)
}

fn url(start: String, path: &[u8]) -> String {
    let mut url = start;
    push_path(&mut url, path);
    url
}

/// Where the document of `route` is, for a request to `path`.
pub fn resource_url(public: Public, route: &Route, path: &[u8]) -> String {
    let prefix = pattern::split(path, route.pattern.segments.len()).0;
    let own = [RESOURCE.as_bytes(), prefix].concat();
    let below_tokens = if has_root(public, &own) { "" } else { public.token_path };
    url(public.origin_of(route) + &public.url.path + below_tokens, &own)
}

/// The document at `path`, which no route has.
pub fn document(public: Public, path: &[u8]) -> Option<Value> {
    let below_tokens = below(path, public.token_path.as_bytes());
    let path = below_tokens.unwrap_or(path);
    if let Some(rest) = below(path, RESOURCE.as_bytes()) {
        return resource(public, below(rest, public.url.path.as_bytes()).unwrap_or(rest));
    }
    let rest = [SERVER, OPENID].iter().find_map(|start| below(path, start.as_bytes()))?;
    let issuer = match below(rest, public.url.path.as_bytes()).unwrap_or(rest) {
        b"" if below_tokens.is_none() => public.root(),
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
        // MCP's libraries insist on one. It is the page that explains a grant's URL.
        "authorization_endpoint": format!("{token_url}/authorize"),
        "response_types_supported": [],
        "revocation_endpoint": format!("{token_url}/revoke"),
        "revocation_endpoint_auth_methods_supported": ["none", methods[0], methods[1]],
        "introspection_endpoint": format!("{token_url}/introspect"),
        "introspection_endpoint_auth_methods_supported": ["Bearer", methods[0], methods[1]],
    }))
}

fn resource(public: Public, path: &[u8]) -> Option<Value> {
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
    let has_root = [SERVER, OPENID].iter().all(|path| has_root(public, path.as_bytes()));
    Some(json!({
        "resource": url(start, path),
        "authorization_servers": [if has_root { public.root() } else { public.token_url() }],
        "bearer_methods_supported": ["header"],
    }))
}
