//! Reads a request's body into memory, and answers `Expect: 100-continue`.

use std::time::Duration;

use http::{Version, header};
use pingora_core::protocols::http::ServerSession;
use tokio::time::timeout;

use super::exchange::Exchange;
use super::progress::Event;
use crate::message::headers::HeaderLookup;
use crate::message::refusal::Refusal;
use crate::message::request::content_length;

impl Exchange {
    /// Reads a whole body, for a request that Keyward answers itself.
    pub async fn read_body(
        &self,
        session: &mut ServerSession,
        limit: usize,
        within: Duration,
    ) -> Result<Vec<u8>, Refusal> {
        if content_length(session.req_header()).is_some_and(|length| length > limit as u64) {
            return Err(Refusal::BODY_TOO_LARGE);
        }
        let mut body = Vec::new();
        match self.read_up_to_limit(session, &mut body, limit, within).await? {
            true => Ok(body),
            false => Err(Refusal::BODY_TOO_LARGE),
        }
    }

    /// Appends to `body` until the request body ends or `body` is longer than `limit` bytes.
    /// Returns true if the request body ended within the limit.
    pub async fn read_up_to_limit(
        &self,
        session: &mut ServerSession,
        body: &mut Vec<u8>,
        limit: usize,
        within: Duration,
    ) -> Result<bool, Refusal> {
        let read = async {
            if body.is_empty() && waits_to_continue(session) {
                send_continue(session).await.map_err(|_| Refusal::MALFORMED)?;
            }
            while body.len() <= limit {
                let chunk =
                    timeout(self.app.config.limits.stall, session.read_request_body()).await;
                match chunk.map_err(|_| Refusal::CLIENT_TIMEOUT)?.map_err(|_| Refusal::MALFORMED)? {
                    Some(chunk) => body.extend_from_slice(&chunk),
                    None => return Ok(true),
                }
            }
            Ok(false)
        };
        self.watch.report(Event::UploadStarted);
        let has_ended = timeout(within, read).await;
        self.watch.report(Event::UploadEnded);
        has_ended.unwrap_or(Err(Refusal::CLIENT_TIMEOUT))
    }
}

/// Whether the client has sent `Expect: 100-continue`, and has a body to send.
pub fn waits_to_continue(session: &mut ServerSession) -> bool {
    let head = session.req_header();
    let expected = head.headers.first(&header::EXPECT);
    expected.is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
        && head.version >= Version::HTTP_11
        && !session.is_body_done()
}

/// Answers `Expect: 100-continue` (RFC 9110, section 10.1.1).
pub async fn send_continue(session: &mut ServerSession) -> pingora_core::Result<()> {
    // The close-on-response setting is turned off for this write. Otherwise Pingora would mistake
    // `100 Continue` for a final response sent during the upload, and would close the connection.
    session.set_close_on_response_before_downstream_finish(false);
    let sent = session.write_continue_response().await;
    session.set_close_on_response_before_downstream_finish(true);
    sent
}
