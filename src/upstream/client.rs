//! Keyward's own small requests: for an OAuth token, a health check or `check --upstreams`.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use pingora_core::connectors::http::Connector;
use pingora_core::{Error, ErrorType};
use pingora_http::RequestHeader;

use super::endpoint::Endpoint;
use crate::message::headers::Head;

/// Ample for a token response. The rest of a longer body is not read.
const LONGEST_BODY: usize = 256 << 10;

static CONNECTOR: LazyLock<Connector> = LazyLock::new(|| Connector::new(None));

pub struct Answer {
    pub address: SocketAddr,
    pub status: u16,
    pub body: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("the name does not resolve: {0}")]
    Dns(String),
    #[error("cannot connect to {0}: {1}")]
    Connect(SocketAddr, String),
    #[error("TLS with {0} failed: {1}")]
    Tls(SocketAddr, String),
    #[error("{0} gave no usable reply: {1}")]
    Response(SocketAddr, String),
    #[error("the path cannot be sent")]
    Path,
    #[error("no reply in time")]
    Timeout,
}

pub fn is_tls_error(error: &Error) -> bool {
    use ErrorType::*;
    matches!(
        error.etype(),
        TLSHandshakeFailure | TLSHandshakeTimedout | InvalidCert | HandshakeError
    )
}

/// An error in words that quote nothing from the wire, as Pingora's own context may.
pub fn describe(error: &Error) -> String {
    // A handshake's context is rustls's verdict on the certificate. No request has been sent yet.
    if let Some(context) = error.context.as_ref().filter(|_| is_tls_error(error)) {
        let verdict = context.as_str().rsplit("cause: ").next().unwrap_or_default();
        return verdict.split(", SNI").next().unwrap_or_default().trim().into();
    }
    let cause = error.root_cause();
    match cause.is::<std::io::Error>() || cause.is::<h2::Error>() {
        true => format!("{}: {cause}", error.etype().as_str()),
        false => error.etype().as_str().into(),
    }
}

pub async fn call(
    endpoint: &Endpoint,
    mut head: RequestHeader,
    body: Bytes,
    timeout: Duration,
) -> Result<Answer, CallError> {
    head.set("Host", endpoint.host_header.clone());
    head.set_text("User-Agent", concat!("keyward/", env!("CARGO_PKG_VERSION")));
    if !body.is_empty() {
        head.set("Content-Length", body.len().into());
    }
    tokio::time::timeout(timeout, try_addresses(endpoint, head, body))
        .await
        .unwrap_or(Err(CallError::Timeout))
}

async fn try_addresses(
    endpoint: &Endpoint,
    mut head: RequestHeader,
    body: Bytes,
) -> Result<Answer, CallError> {
    let mut failed = Vec::new();
    let mut last = CallError::Timeout;
    while let Some(address) =
        endpoint.address(|at| failed.contains(&at)).await.map_err(CallError::Dns)?
    {
        let mut session = match CONNECTOR.get_http_session(&endpoint.peer(address, false)).await {
            Ok((session, _)) => session,
            Err(error) => {
                let kind = if is_tls_error(&error) { CallError::Tls } else { CallError::Connect };
                if !matches!(last, CallError::Tls(..)) {
                    last = kind(address, describe(&error));
                }
                failed.push(address);
                endpoint.address_failed(address).await;
                continue;
            }
        };
        if session.as_http2().is_some() {
            let url = format!("{}{}", endpoint.origin, String::from_utf8_lossy(head.raw_path()));
            head.set_uri(url.parse().unwrap_or_default());
            head.unset(&http::header::HOST);
        }
        let exchange = async {
            session.write_request_header(Box::new(head)).await?;
            if !body.is_empty() {
                session.write_request_body(body, false).await?;
            }
            session.finish_request_body().await?;
            let mut answer = Answer { address, status: 100, body: Vec::new() };
            while answer.status < 200 {
                session.read_response_header().await?;
                answer.status = session.response_header().map_or(502, |head| head.status.as_u16());
            }
            while answer.body.len() < LONGEST_BODY
                && let Some(chunk) = session.read_response_body().await?
            {
                answer.body.extend(chunk);
            }
            Ok(answer)
        };
        return exchange
            .await
            .map_err(|error: Box<Error>| CallError::Response(address, describe(&error)));
    }
    Err(last)
}
