//! Reading the small body of a request that Keyward answers itself.

use std::time::Duration;

use http::{Version, header};
use pingora_proxy::Session;

use super::watch::WATCH;
use crate::message::request::content_length;
use crate::refusal::Refusal;

/// Tells a client that is waiting for leave to send its body to go ahead.
pub async fn invite_body(session: &mut Session) -> pingora::Result<()> {
    let head = session.req_header();
    let waits = head
        .headers
        .get(header::EXPECT)
        .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
    if !waits || head.version != Version::HTTP_11 || session.is_body_done() {
        return Ok(());
    }
    // Pingora would take an interim response for an early one, and give up the connection.
    session.set_close_on_response_before_downstream_finish(false);
    let sent = session.write_continue_response().await;
    session.set_close_on_response_before_downstream_finish(true);
    sent
}

pub async fn read_body(
    session: &mut Session,
    most: usize,
    timeout: Duration,
) -> Result<Vec<u8>, Refusal> {
    if content_length(session.req_header()).is_some_and(|length| length > most as u64) {
        return Err(Refusal::BODY_TOO_LARGE);
    }
    let read = async {
        invite_body(session).await.map_err(|_| Refusal::MALFORMED)?;
        let mut body = Vec::new();
        while let Some(chunk) = session.read_request_body().await.map_err(|_| Refusal::MALFORMED)? {
            body.extend(chunk);
            if body.len() > most {
                return Err(Refusal::BODY_TOO_LARGE);
            }
        }
        Ok(body)
    };
    WATCH.with(|watch| watch.state().uploading = true);
    let body = tokio::time::timeout(timeout, read).await.unwrap_or(Err(Refusal::CLIENT_TIMEOUT));
    WATCH.with(|watch| watch.state().uploading = false);
    body
}
