//! Requests that Keyward sends to an upstream by itself, with the route's credential: the periodic
//! health probes, and the single trial of `check --upstreams`.

use std::time::Duration;

use bytes::Bytes;

use super::Credential;
use super::auth::Auth;
use crate::message::draft::Draft;
use crate::message::headers::Head;
use crate::upstream::Backend;
use crate::upstream::client::{CallError, ServiceResponse, call};

/// Sends a GET for `path` to `backend`, authenticated with `auth`.
pub async fn probe(
    backend: &Backend,
    path: &str,
    auth: &Auth,
    timeout: Duration,
) -> Result<ServiceResponse, CallError> {
    let mut target = path.as_bytes().to_vec();
    if let Some(pair) = auth.query_pair() {
        target.push(if path.contains('?') { b'&' } else { b'?' });
        target.extend(pair);
    }
    let mut head = Draft::new(http::Method::GET, target);
    head.set("Host", backend.endpoint.host_header.clone());
    auth.add_to(&mut head);
    auth.sign(&mut head, None).map_err(|_| CallError::Path)?;
    call(&backend.endpoint, head.into_cased().ok_or(CallError::Path)?, Bytes::new(), timeout).await
}

/// Probes `backend` at every `interval`, for as long as the worker runs.
pub async fn keep_probing(
    backend: &Backend,
    credential: &Credential,
    path: &str,
    interval: Duration,
) {
    loop {
        // A probe without the credential would say nothing about the backend, so it is skipped.
        if let Ok(auth) = credential.auth().await {
            let failure =
                match probe(backend, path, &auth, interval.max(Duration::from_secs(1))).await {
                    Ok(ServiceResponse { status: 200..=399, .. }) => None,
                    Ok(response) => Some(format!("it answered {}", response.status)),
                    Err(error) => Some(error.to_string()),
                };
            let origin = &backend.endpoint.origin;
            match (backend.health.record_probe(failure.is_some()), failure) {
                (false, Some(why)) => log::warn!("{origin} fails its health check: {why}"),
                (true, None) => {
                    log::info!("{origin} passes its health check again");
                    backend.health.succeeded();
                }
                _ => {}
            }
        }
        tokio::time::sleep(interval).await;
    }
}
