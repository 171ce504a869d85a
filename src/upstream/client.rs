//! A small HTTP client for Keyward's own requests, such as for an OAuth token, a health check or a
//! certificate.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use pingora_core::{Error, ErrorType, OkOrErr};
use pingora_http::RequestHeader;

use super::endpoint::{Endpoint, HttpVersion};
use super::session::UpstreamSession;
use super::tls;
use crate::message::draft::Draft;
use crate::message::framing;
use crate::message::headers::Head;
use crate::message::part::Part;

/// Reading a response body stops after this many bytes. The limit is ample for a token response.
const MAX_BODY_SIZE: usize = 256 << 10;

pub struct ServiceResponse {
    pub address: SocketAddr,
    pub status: u16,
    pub headers: HeaderMap,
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
    #[error("{0} gave no usable response: {1}")]
    Response(SocketAddr, String),
    #[error("the path cannot be sent")]
    Path,
    #[error("no response in time")]
    Timeout,
}

fn io_cause(error: &Error) -> Option<&io::Error> {
    let cause = error.root_cause();
    cause.downcast_ref().or_else(|| cause.downcast_ref::<h2::Error>()?.get_io())
}

/// Returns whether `error` was caused by TLS. It need not be a handshake error: in TLS 1.3, the
/// rejection of a client certificate shows only at the first read after the handshake.
pub fn is_tls_error(error: &Error) -> bool {
    *error.etype() == ErrorType::TLSHandshakeFailure
        || io_cause(error).and_then(tls::explain).is_some()
}

/// Describes `error` for the operator. Pingora's error context is left out, because it may quote
/// bytes from the connection.
pub fn describe(error: &Error) -> String {
    let cause = error.root_cause();
    match (io_cause(error).and_then(tls::explain), error.etype()) {
        (Some(explained), _) => explained,
        (None, ErrorType::ConnectProxyFailure) => format!("the egress proxy: {cause}"),
        (None, ErrorType::TLSHandshakeFailure) => format!(
            "the handshake broke off; check that the port has TLS 1.2 or 1.3, with ECDHE and a \
             cipher other than CBC ({cause})"
        ),
        (None, kind) if cause.is::<io::Error>() || cause.is::<h2::Error>() => {
            format!("{}: {cause}", kind.as_str())
        }
        (None, kind) => kind.as_str().into(),
    }
}

/// Sends one request on a new connection, and buffers the response. The endpoint's addresses are
/// tried in order until one accepts the connection. `timeout` covers the whole call.
pub async fn call(
    endpoint: &Endpoint,
    mut head: RequestHeader,
    body: Bytes,
    timeout: Duration,
) -> Result<ServiceResponse, CallError> {
    head.set_text("User-Agent", concat!("keyward/", env!("CARGO_PKG_VERSION")));
    tokio::time::timeout(timeout, try_addresses(endpoint, head, body))
        .await
        .unwrap_or(Err(CallError::Timeout))
}

async fn try_addresses(
    endpoint: &Endpoint,
    head: RequestHeader,
    body: Bytes,
) -> Result<ServiceResponse, CallError> {
    let mut failed = Vec::new();
    let mut last = CallError::Timeout;
    while let Some(address) =
        endpoint.address(|at| failed.contains(&at)).await.map_err(CallError::Dns)?
    {
        match endpoint.dial(address, HttpVersion::Http1IfOffered).await {
            Ok(connection) => {
                let response =
                    exchange(UpstreamSession::new(connection, true), endpoint, head, body).await;
                return response
                    .map(|(status, headers, body)| ServiceResponse {
                        address,
                        status,
                        headers,
                        body,
                    })
                    .map_err(|error| {
                        let kind =
                            if is_tls_error(&error) { CallError::Tls } else { CallError::Response };
                        kind(address, describe(&error))
                    });
            }
            Err(error) => {
                let kind = if is_tls_error(&error) { CallError::Tls } else { CallError::Connect };
                if !matches!(last, CallError::Tls(..)) {
                    last = kind(address, describe(&error));
                }
                failed.push(address);
                endpoint.address_failed(address).await;
            }
        }
    }
    Err(last)
}

async fn exchange(
    mut session: UpstreamSession,
    endpoint: &Endpoint,
    head: RequestHeader,
    body: Bytes,
) -> pingora_core::Result<(u16, HeaderMap, Vec<u8>)> {
    let mut draft = Draft::new(head.method.clone(), head.raw_path().into());
    draft.version = session.version();
    draft.copy_fields(&head, endpoint.host_header.clone(), |_, _| true);
    framing::request(&mut draft, Some(body.len() as u64));
    let (head, patch) = draft.finish().or_err(ErrorType::InvalidHTTPHeader, "its target")?;
    session.write_head(head, (patch, None), endpoint, !body.is_empty())?;
    if !body.is_empty() {
        session.write_body(Some(body), true)?;
    }
    poll_fn(|cx| session.poll_sent(cx)).await;
    let mut status = 0;
    let mut headers = HeaderMap::new();
    let mut received = Vec::new();
    loop {
        let mut keep = |(part, last): (Part, bool)| {
            match part {
                Part::Head(head) => {
                    (status, headers) = (head.status.as_u16(), head.headers.clone())
                }
                Part::Body(chunk) => received.extend_from_slice(&chunk),
                Part::Trailers(_) => {}
            }
            last
        };
        let last = poll_fn(|cx| session.poll_part(cx).map_ok(&mut keep)).await?;
        if last || received.len() >= MAX_BODY_SIZE {
            return Ok((status, headers, received));
        }
    }
}
