//! One request to an upstream and its response, in either HTTP version.
//!
//! Nothing here waits for a write, so a response is heard however the upload stands.

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Version, header};
use pingora_core::connectors::http::v2;
use pingora_core::protocols::http::v1::client::HttpSession;
use pingora_core::protocols::http::v2::client::Http2Session;
use pingora_core::{Error, ErrorType, OkOrErr, OrErr, Result};
use pingora_http::RequestHeader;

use super::wire::Wire;
use crate::message::h2_body::H2Body;
use crate::message::headers::Head;
use crate::message::letter_case::LetterCase;
use crate::message::part::{Chunk, Part};
use crate::message::request_line::Spelling;
use crate::message::stream::poll_once;

/// What an HTTP/2 upstream may send ahead of a slow client.
const H2_WINDOW: u32 = 1 << 20;

#[allow(clippy::large_enum_variant, reason = "it lives in its request's future, and never moves")]
pub enum Session {
    /// With the last chunk of the upload, which counts as being written until it is dropped.
    Http1(HttpSession, Option<Bytes>),
    Http2(Box<Http2Session>, Option<H2Body>),
}

fn wire(session: &HttpSession) -> &Wire {
    (**session.stream()).as_any().downcast_ref().expect("every session is opened on a Wire")
}

impl Session {
    pub async fn open(wire: Wire) -> Result<Self> {
        if !wire.is_http2 {
            return Ok(Self::Http1(HttpSession::new(Box::new(wire)), None));
        }
        let mut settings = v2::H2HandshakeSettings::new();
        // One request at a time on a connection: a stalled client holds up no other.
        settings.max_streams = 1;
        settings.stream_window_size = Some(H2_WINDOW);
        let stream = v2::handshake(Box::new(wire), settings).await?.spawn_stream().await?;
        Ok(Self::Http2(stream.or_err(ErrorType::H2Error, "it takes no stream")?.into(), None))
    }

    pub fn version(&self) -> Version {
        match self {
            Self::Http1(..) => Version::HTTP_11,
            Self::Http2(..) => Version::HTTP_2,
        }
    }

    /// `head` has its `Host` and its framing.
    pub async fn write_head(
        &mut self,
        mut head: RequestHeader,
        tls: bool,
        has_body: bool,
    ) -> Result<()> {
        match self {
            Self::Http1(session, _) => {
                wire(session).begin_request();
                session.write_request_header(head.into()).await.map(drop)
            }
            Self::Http2(session, body) => {
                let host = head.headers.get(header::HOST).map(|host| host.as_bytes());
                let uri = http::Uri::builder()
                    .scheme(if tls { "https" } else { "http" })
                    .authority(host.unwrap_or_default())
                    .path_and_query(escape_bytes(head.raw_path()))
                    .build();
                head.set_uri(uri.or_err(ErrorType::InvalidHTTPHeader, "its target")?);
                head.unset(&header::HOST);
                session.write_request_header(head.into(), !has_body)?;
                *body =
                    session.take_request_body_writer().map(|stream| H2Body::new(stream, !has_body));
                Ok(())
            }
        }
    }

    /// Puts the letter case of its names, and what was encoded in its target, back into the head
    /// that has just been queued.
    pub fn respell(&mut self, case: &LetterCase, target: Option<&Spelling>) {
        let Self::Http1(session, _) = self else { return };
        wire(session).edit_outbox(|head| {
            case.restore(head);
            if let Some(target) = target {
                *head = target.restore(head);
            }
        });
    }

    /// Queues `chunk`. The one before it must have been sent.
    pub async fn write_body(&mut self, chunk: Option<Bytes>, last: bool) -> Result<()> {
        match self {
            Self::Http1(session, unsent) => {
                // An empty chunk would be written as the end of a chunked body.
                if let Some(chunk) = chunk.filter(|chunk| !chunk.is_empty()) {
                    session.write_body(unsent.insert(chunk)).await?;
                }
                if last {
                    session.finish_body().await?;
                }
            }
            Self::Http2(_, body) => {
                let body = body.as_mut().or_err(ErrorType::InternalError, "no head was sent")?;
                body.push(chunk, last);
            }
        }
        Ok(())
    }

    /// Sends what is queued. `false` if the upstream takes no more: its response may say why.
    pub fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        Poll::Ready(match self {
            Self::Http1(session, unsent) => {
                let sent = ready!(wire(session).poll_sent(cx));
                *unsent = None;
                sent.is_ok()
            }
            Self::Http2(_, Some(body)) => {
                body.poll_reset(cx).is_pending() && ready!(body.poll_sent(cx)).is_ok()
            }
            Self::Http2(_, None) => false,
        })
    }

    /// The next piece of the response, and whether it is the last.
    pub fn poll_part(&mut self, cx: &mut Context<'_>) -> Poll<Result<(Part<'_>, bool)>> {
        let part = match self {
            Self::Http1(session, _) => poll_once(next_of_http1(session), cx),
            Self::Http2(session, _) => poll_once(next_of_http2(session), cx),
        };
        part.map_err(Error::into_up)
    }

    /// After a 101, lets bytes pass unframed. Returns whether the protocol has been switched.
    pub fn upgrade(&mut self) -> bool {
        let Self::Http1(session, _) = self else { return false };
        session.maybe_upgrade_body_writer();
        session.was_upgraded()
    }
}

/// HTTP/2 cannot carry a target that is not UTF-8, except with escapes.
fn escape_bytes(target: &[u8]) -> String {
    let escaped = |_| percent_encoding::percent_encode(target, percent_encoding::CONTROLS);
    String::from_utf8(target.into()).unwrap_or_else(|error| escaped(error).to_string())
}

async fn next_of_http1(session: &mut HttpSession) -> Result<(Part<'_>, bool)> {
    if session.get_status().is_none_or(|status| status.is_informational() && status != 101) {
        let head = session.read_resp_header_parts().await?;
        return Ok((Part::Head(head), session.is_body_done()));
    }
    let length = session
        .resp_header()
        .and_then(|head| crate::message::framing::stated_length(&head.headers))
        .filter(|_| !session.was_upgraded());
    let before = session.body_bytes_received();
    Ok(match session.read_body_ref().await? {
        Some(chunk) => {
            (Part::Body(Chunk::Borrowed(chunk)), length == Some((before + chunk.len()) as u64))
        }
        None => (Part::Body(Chunk::EMPTY), true),
    })
}

async fn next_of_http2(session: &mut Http2Session) -> Result<(Part<'static>, bool)> {
    let part = if session.response_header().is_none() {
        session.read_response_header().await?;
        let head = session.response_header().or_err(ErrorType::H2Error, "it sent no head")?;
        Part::Head(head.clone().into())
    } else if let Some(chunk) = session.read_response_body().await? {
        Part::Body(chunk.into())
    } else {
        let trailers = session.read_trailers().await?;
        return Ok((
            trailers.map_or(Part::Body(Chunk::EMPTY), |map| Part::Trailers(map.into())),
            true,
        ));
    };
    // An error after this part is met by the next read.
    Ok((part, session.check_response_end_or_error().unwrap_or(false)))
}
