//! One request to an upstream over HTTP/2, as a stream on a shared connection.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::Reason;
use h2::client::ResponseFuture;
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, Uri, header};
use pingora_core::{Error, ErrorType, OkOrErr, OrErr, Result};
use pingora_http::RequestHeader;

use super::h2_connection::{H2Connection, StreamSlot};
use crate::message::h2_body::H2Body;
use crate::message::h2_inbox::H2Inbox;
use crate::message::headers::items;
use crate::message::part::{Chunk, Part};

/// HTTP/2's default flow-control window, in bytes. Every stream starts with it, unless the server
/// changes the setting.
pub const FIRST_WINDOW: usize = 65_535;

/// The error type for a connection failure that another call on the same connection has already
/// reported.
pub const SHARED_FAILURE: ErrorType = ErrorType::new("SharedConnectionFailed");

pub struct Http2Session {
    pub slot: StreamSlot,
    /// Whether the call keeps other calls off the connection until its response begins.
    is_exclusive: bool,
    /// Whether the upload is waiting in `upload` for the flow-control window to open.
    is_upload_blocked: bool,
    /// Whether the upload has stalled inside the `h2` crate. See `set_upload_stalled`.
    is_upload_stalled: bool,
    upload: Option<H2Body>,
    response: Http2Response,
}

enum Http2Response {
    NotRequested,
    Head(ResponseFuture),
    Body(H2Inbox),
    Trailers(H2Inbox),
}

/// Returns whether `Content-Length` is absent, or all its values are the same number. The `h2`
/// crate checks only the first value.
fn has_valid_length(headers: &HeaderMap) -> bool {
    let mut lengths = items(headers, &header::CONTENT_LENGTH);
    match lengths.next() {
        Some(first) => first.iter().all(u8::is_ascii_digit) && lengths.all(|other| other == first),
        None => !headers.contains_key(header::CONTENT_LENGTH),
    }
}

/// Returns the `:path` for `head`. A target that is not UTF-8 is percent-encoded, because HTTP/2
/// cannot carry it otherwise.
fn target(head: &RequestHeader) -> Option<PathAndQuery> {
    if head.raw_path_is_utf8() {
        return head.uri.path_and_query().cloned();
    }
    let escaped = percent_encoding::percent_encode(head.raw_path(), percent_encoding::CONTROLS);
    escaped.to_string().try_into().ok()
}

impl Http2Session {
    pub fn new(connection: Arc<H2Connection>, is_exclusive: bool) -> Box<Self> {
        let slot = StreamSlot::new(connection, is_exclusive);
        Box::new(Self {
            slot,
            is_exclusive,
            is_upload_blocked: false,
            is_upload_stalled: false,
            upload: None,
            response: Http2Response::NotRequested,
        })
    }

    /// Queues the request's head. `origin` is sent as `:scheme` and `:authority`, and the `Host`
    /// header is removed.
    pub fn write_head(
        &mut self,
        head: RequestHeader,
        origin: &Option<(Scheme, Authority)>,
        has_body: bool,
    ) -> Result<()> {
        let uri = origin.clone().zip(target(&head)).and_then(|((scheme, authority), target)| {
            Uri::builder().scheme(scheme).authority(authority).path_and_query(target).build().ok()
        });
        let mut request = http::Request::from_parts(head.into(), ());
        *request.uri_mut() = uri.or_err(ErrorType::InvalidHTTPHeader, "its target")?;
        request.headers_mut().remove(header::HOST);
        let (response, upload) =
            self.slot.sender().send_request(request, !has_body).or_err(ErrorType::H2Error, "")?;
        self.slot.is_open = true;
        self.response = Http2Response::Head(response);
        // A new stream has no flow-control window until the connection's task has sent its head.
        // The credit is a number of bytes that may be passed to the `h2` crate without waiting for
        // a window. It lets the start of the body go out in the same write as the head.
        self.upload = has_body.then(|| H2Body::new(upload, false).with_credit(FIRST_WINDOW));
        Ok(())
    }

    pub fn write_body(&mut self, chunk: Option<Bytes>, last: bool) -> Result<()> {
        self.upload
            .as_mut()
            .or_err(ErrorType::InternalError, "no body was announced")?
            .push(chunk, last);
        Ok(())
    }

    pub fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let Some(upload) = &mut self.upload else { return Poll::Ready(true) };
        let sent = match upload.poll_reset(cx) {
            Poll::Ready(_) => Poll::Ready(false),
            Poll::Pending => upload.poll_sent(cx).map(|sent| sent.is_ok()),
        };
        self.is_upload_blocked = sent.is_pending();
        self.update_reservation();
        sent
    }

    /// Keeps new calls off the connection while this call needs it alone or its upload is stuck. An
    /// upload that the server does not read may have used up the whole connection's window.
    fn update_reservation(&mut self) {
        self.slot.reserve(self.is_exclusive || self.is_upload_blocked || self.is_upload_stalled);
    }

    /// Records whether the upload has stalled. The start of a body is passed to the `h2` crate
    /// without waiting for a flow-control window, and this session cannot see whether the crate has
    /// sent it. Only the request's `Progress`, which tracks its activity, notices that those bytes
    /// are stuck.
    pub fn set_upload_stalled(&mut self, is_stalled: bool) {
        self.is_upload_stalled = is_stalled;
        self.update_reservation();
    }

    pub fn gather(&mut self, cx: &mut Context<'_>) {
        if let Http2Response::Body(body) = &mut self.response {
            body.gather(cx);
        }
    }

    pub fn poll_part(&mut self, cx: &mut Context<'_>) -> Poll<Result<(Part<'static>, bool)>> {
        let part = ready!(self.poll_frames(cx));
        self.slot.is_open = matches!(part, Ok((_, false)));
        Poll::Ready(part.map_err(|error| {
            let is_repeat = !error.is_reset() && !self.slot.is_first_to_fail();
            Error::because(if is_repeat { SHARED_FAILURE } else { ErrorType::H2Error }, "", error)
        }))
    }

    fn poll_frames(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(Part<'static>, bool), h2::Error>> {
        Poll::Ready(Ok(match &mut self.response {
            Http2Response::NotRequested => return Poll::Ready(Err(Reason::INTERNAL_ERROR.into())),
            Http2Response::Head(head) => {
                if let Some(interim) = ready!(head.poll_informational(cx)) {
                    let head = interim?.into_parts().0;
                    return Poll::Ready(Ok((Part::Head(Box::new(head.into())), false)));
                }
                let (head, body) = ready!(Pin::new(head).poll(cx))?.into_parts();
                let last = body.is_end_stream();
                self.response = Http2Response::Body(H2Inbox::new(body));
                self.is_exclusive = false;
                self.update_reservation();
                if !has_valid_length(&head.headers) {
                    return Poll::Ready(Err(Reason::PROTOCOL_ERROR.into()));
                }
                (Part::Head(Box::new(head.into())), last)
            }
            Http2Response::Body(body) => match ready!(body.poll_data(cx))? {
                Some(chunk) => (Part::Body(chunk.into()), body.is_finished()),
                None => {
                    if let Http2Response::Body(body) =
                        std::mem::replace(&mut self.response, Http2Response::NotRequested)
                    {
                        self.response = Http2Response::Trailers(body);
                    }
                    return self.poll_frames(cx);
                }
            },
            Http2Response::Trailers(body) => match ready!(body.poll_trailers(cx)) {
                Ok(Some(trailers)) => (Part::Trailers(trailers.into()), true),
                Ok(None) => (Part::Body(Chunk::EMPTY), true),
                // After a complete response, a reset with NO_ERROR only stops the upload (RFC 9113,
                // section 8.1).
                Err(error) if error.is_remote() && error.reason() == Some(Reason::NO_ERROR) => {
                    (Part::Body(Chunk::EMPTY), true)
                }
                Err(error) => return Poll::Ready(Err(error)),
            },
        }))
    }
}
