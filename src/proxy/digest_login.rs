//! The steps of a call whose credential is a Digest login. Such a call may have to be sent twice,
//! because the first response brings the nonce.

use bytes::Bytes;
use http::{Method, StatusCode};
use pingora_http::ResponseHeader;
use pingora_proxy::Session;

use super::attempt::Attempt;
use super::buffered_body::BufferedBody;
use super::call::DigestCall;
use super::replay_buffer::ReplayBuffer;
use crate::credential::digest::{self, DigestHandshake};
use crate::credential::probe;
use crate::downstream::exchange::Exchange;
use crate::message::body_memory::UNCOUNTED_BYTES;
use crate::message::headers::Head;
use crate::message::refusal::Refusal;
use crate::message::request::content_length;

impl Attempt {
    /// Finds a nonce for this attempt's server.
    ///
    /// A large body streams, and so cannot be sent again after a challenge. For such a body, a HEAD
    /// request fetches a fresh nonce first. Some servers challenge only writes, so if the HEAD gets
    /// no challenge, the body is buffered where its size allows.
    pub async fn begin_digest(
        &mut self,
        exchange: &Exchange,
        session: &mut Session,
        upload: &mut ReplayBuffer,
    ) -> Result<(), Refusal> {
        let (backend, forward) = (self.backend(), self.call.permit.forward());
        let Some(login) = self.call.auth.digest.clone() else { return Ok(()) };
        let earlier =
            self.call.digest.take().filter(|digest| digest.handshake.server == backend.endpoint.id);
        let mut handshake = earlier.map_or_else(
            || DigestHandshake::new(&login, backend.endpoint.id),
            |digest| digest.handshake,
        );
        let length = content_length(session.req_header());
        let can_be_resent = session.is_body_empty()
            || upload.has_ended
            || length.is_some_and(|length| length <= UNCOUNTED_BYTES as u64);
        if !can_be_resent && !handshake.has_fresh_nonce() {
            let rewriter = self.rewriter(exchange, session.req_header());
            let mut head = rewriter.draft(http::Version::HTTP_11)?;
            rewriter.request(&mut head)?;
            head.method = Method::HEAD;
            head.unset_where(|name| {
                matches!(name.as_str(), "authorization" | "content-length" | "transfer-encoding")
            });
            let timeout = forward.timeouts.connect + forward.timeouts.read;
            let limit = exchange.app.config.limits.checked_body;
            match probe::send(backend, head, timeout).await {
                Ok(response) if digest::challenge(&response.headers).is_some() => {
                    handshake.answer_challenge(&response.headers);
                }
                Ok(_)
                    if length.is_some_and(|length| length <= limit)
                        && upload.so_far().is_empty() =>
                {
                    let body = BufferedBody::read(exchange, session, limit as usize).await?;
                    *upload = ReplayBuffer::whole(Bytes::from_owner(body));
                }
                _ => {}
            }
        }
        upload.is_kept_for_retry = upload.has_ended;
        self.call.digest = Some(Box::new(DigestCall { handshake, challenger: None }));
        Ok(())
    }

    /// Returns whether `response` is a challenge that the call is to answer in another attempt.
    /// `repeatable` says whether the body can be sent again.
    pub fn answer_digest(
        &mut self,
        response: &ResponseHeader,
        repeatable: bool,
    ) -> Result<bool, Refusal> {
        let choice = self.choice;
        let Some(digest) =
            self.call.digest.as_mut().filter(|_| response.status == StatusCode::UNAUTHORIZED)
        else {
            return Ok(false);
        };
        let is_challenge = digest.handshake.answer_challenge(&response.headers);
        digest.challenger = is_challenge.then_some(choice);
        // The nonce is kept, so the client's next try succeeds.
        if is_challenge && !repeatable { Err(Refusal::LATE_CHALLENGE) } else { Ok(is_challenge) }
    }
}
