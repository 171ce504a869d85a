//! Sends the ACME client's requests through Keyward's own HTTP client, so that they use the
//! configured resolvers, root certificates and egress proxy.

use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use pingora_http::RequestHeader;

use crate::message::headers::Head;
use crate::message::origin::Origin;
use crate::upstream::client::call;
use crate::upstream::endpoint::{ConnectOptions, Endpoint};

const TIMEOUT: Duration = Duration::from_secs(30);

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
            let (origin, target) = Origin::parse(&url)?;
            let mut head = RequestHeader::build(parts.method, target.as_bytes(), None)
                .map_err(|_| "a URL that can be sent")?;
            parts.headers.iter().for_each(|(name, value)| head.add(name, value.clone()));
            let Ok(body) = body.collect().await;
            let received =
                call(&Endpoint::new(origin, connect), head, body.to_bytes(), TIMEOUT).await;
            let received = received.map_err(|why| Error::Other(why.into()))?;
            let mut response = http::Response::builder()
                .status(received.status)
                .body(Full::new(Bytes::from(received.body)))?;
            *response.headers_mut() = received.headers;
            Ok(response.into())
        })
    }
}
