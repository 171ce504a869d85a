//! Keyward with hooks that confine each client to its own path in a shared API.
//!
//! `GET /extapi/orders` from the client `acme` becomes `GET /v1/tenants/acme/orders`. The program
//! has all of Keyward's commands: `cargo run --example tenant -- run --config keyward.yaml`.

use keyward::http::{HeaderName, HeaderValue, Method, StatusCode, header};
use keyward::{Headers, Hooks, Refusal, Request};

const NO_TENANT: Refusal = Refusal::new(403, "no_tenant", "This client has no tenant.");
const NO_DELETE: Refusal = Refusal::new(403, "no_delete", "Tenants cannot delete.");

struct Tenants;

/// Returns the client's name, if the name is safe to use as a path segment.
fn tenant<'a>(request: &Request<'a>) -> Option<&'a str> {
    request.client().filter(|name| name.bytes().all(|byte| byte.is_ascii_alphanumeric()))
}

#[keyward::async_trait]
impl Hooks for Tenants {
    async fn admit(&self, request: &Request<'_>) -> Result<(), Refusal> {
        tenant(request).ok_or(NO_TENANT)?;
        if request.method() == Method::DELETE { Err(NO_DELETE) } else { Ok(()) }
    }

    fn upstream_path(&self, request: &Request<'_>) -> Option<String> {
        Some(format!("/tenants/{}{}", tenant(request)?, request.rest()))
    }

    fn request_headers(&self, request: &Request<'_>, headers: &mut Headers<'_>) {
        if let Some(Ok(name)) = tenant(request).map(HeaderValue::from_str) {
            headers.set(HeaderName::from_static("x-tenant"), name);
        }
    }

    fn reply_headers(&self, _: &Request<'_>, _: StatusCode, headers: &mut Headers<'_>) {
        headers.remove(header::SERVER);
    }
}

fn main() -> std::process::ExitCode {
    keyward::main_with(Tenants)
}
