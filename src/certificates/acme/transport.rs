//! Sends the ACME client's requests through Keyward's own HTTP client, so that they use the
//! configured resolvers, root certificates and egress proxy.

use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use http::header::RETRY_AFTER;
use http_body_util::{BodyExt, Full};
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use pingora_http::RequestHeader;
use serde_json::Value;

use super::renewal::DEFAULT_CHECK_INTERVAL;
use crate::message::headers::Head;
use crate::message::origin::Origin;
use crate::upstream::client::{CallError, ServiceResponse, call};
use crate::upstream::endpoint::{ConnectOptions, Endpoint};
use crate::upstream::retry::ServiceError;

const TIMEOUT: Duration = Duration::from_secs(30);

/// Returns an error for a response that asks the client to try again later. The ACME library would
/// lose the `Retry-After` of such a response, and its status too if the body is not JSON.
fn overload(response: &ServiceResponse) -> Option<ServiceError> {
    let problem: Value = serde_json::from_slice(&response.body).unwrap_or_default();
    let detail = problem["detail"].as_str().map(|text| format!(": {text}")).unwrap_or_default();
    let mut error =
        ServiceError::of(response, format!("the CA answered {}{detail}", response.status));
    let is_overload = !error.is_lasting || response.status > 400 && error.retry_after.is_some();
    // A CA's rate limits last for hours, so a 429 gets the slower schedule.
    error.is_lasting |= response.status == 429 && error.retry_after.is_none();
    is_overload.then_some(error)
}

fn failed(error: impl Into<ServiceError>) -> Error {
    Error::Other(Box::new(error.into()))
}

pub struct AcmeHttpClient(pub ConnectOptions);

impl HttpClient for AcmeHttpClient {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let connect = self.0.clone();
        Box::pin(async move {
            let (parts, body) = request.into_parts();
            let url = parts.uri.to_string();
            let is_get = parts.method == http::Method::GET;
            let (origin, target) = Origin::parse(&url)?;
            let mut head = RequestHeader::build(parts.method, target.as_bytes(), None)
                .map_err(|_| failed(CallError::Path))?;
            parts.headers.iter().for_each(|(name, value)| head.add(name, value.clone()));
            let Ok(body) = body.collect().await;
            let received =
                call(&Endpoint::new(origin, connect), head, body.to_bytes(), TIMEOUT).await;
            let mut received = received.map_err(failed)?;
            if let Some(error) = overload(&received) {
                return Err(failed(error));
            }
            // The library rejects renewal information without `Retry-After`, which a CA may omit.
            if is_get && !received.headers.contains_key(RETRY_AFTER) {
                received.headers.insert(RETRY_AFTER, DEFAULT_CHECK_INTERVAL.as_secs().into());
            }
            let mut response = http::Response::builder()
                .status(received.status)
                .body(Full::new(Bytes::from(received.body)))?;
            *response.headers_mut() = received.headers;
            Ok(response.into())
        })
    }
}
