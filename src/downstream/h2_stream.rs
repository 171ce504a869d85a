//! Adapts one stream of an HTTP/2 client to Pingora's session interface.
//!
//! Pingora's own HTTP/2 session cannot send `100 Continue`, and cannot read while a write is
//! blocked, so Keyward uses this adapter instead. Both leave the HTTP/2 framing to the `h2` crate.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::{HeaderMap, Method, Request, Response, StatusCode, header};
use parking_lot::Mutex;
use pingora_core::protocols::Digest;
use pingora_core::protocols::http::HttpTask;
use pingora_core::protocols::http::authority::validate_request_authority;
use pingora_core::protocols::http::custom::CustomMessageWrite;
use pingora_core::protocols::http::custom::server::Session;
use pingora_core::protocols::http::date::get_cached_date;
use pingora_core::protocols::l4::socket::SocketAddr;
use pingora_core::{Error, ErrorType, OrErr, Result};
use pingora_http::{RequestHeader, ResponseHeader};

use crate::message::framing::stated_length;
use crate::message::h2_body::H2Body;
use crate::message::h2_inbox::H2Inbox;
use crate::message::headers::is_hop_by_hop;
use crate::message::request::{host, is_options_asterisk};

pub struct H2Stream {
    request: RequestHeader,
    /// The request body, or `None` if there is none. It is shared with the connection's task, which
    /// also collects the frames that arrive.
    upload: Option<Arc<Mutex<H2Inbox>>>,
    bytes_read: usize,
    respond: SendResponse<Bytes>,
    /// The final response, once its head has been sent. The stored head has only the status.
    response: Option<(ResponseHeader, H2Body)>,
    /// The error from sending a queued part of the response, such as its head. The next call to
    /// `write_proxy_tasks` returns it.
    failure: Option<h2::Error>,
}

/// Checks the requirements of RFC 9113, section 8.3.1, that the `h2` crate does not check.
fn is_well_formed(head: &RequestHeader) -> bool {
    let has_path = head.raw_path().starts_with(b"/") || is_options_asterisk(head);
    (has_path || head.method == Method::CONNECT)
        && validate_request_authority(head).is_ok()
        && !host(head).is_empty()
}

impl H2Stream {
    /// Wraps a new stream. If the request is malformed, this sends a 400 and returns `None`.
    pub fn new((request, mut respond): (Request<RecvStream>, SendResponse<Bytes>)) -> Option<Self> {
        let (head, upload) = request.into_parts();
        let request = RequestHeader::from(head);
        if !is_well_formed(&request) {
            let mut refusal = Response::new(());
            *refusal.status_mut() = StatusCode::BAD_REQUEST;
            return respond.send_response(refusal, true).ok().and(None);
        }
        let upload = (!upload.is_end_stream()).then(|| Arc::new(H2Inbox::new(upload).into()));
        Some(Self { request, upload, bytes_read: 0, respond, response: None, failure: None })
    }

    pub fn upload(&self) -> Option<Arc<Mutex<H2Inbox>>> {
        self.upload.clone()
    }

    /// Whether the client has reset the stream before any response.
    pub fn is_cancelled(&mut self, cx: &mut Context<'_>) -> bool {
        self.respond.poll_reset(cx).is_ready()
    }

    pub fn reset(&mut self, reason: Reason) {
        self.respond.send_reset(reason);
    }

    fn send_head(&mut self, head: ResponseHeader, last: bool) -> Result<(), h2::Error> {
        let mut response = Response::from_parts(head.into(), ());
        let (status, fields) = (response.status(), response.headers_mut());
        while let Some(name) = fields.keys().find(|name| is_hop_by_hop(name)).cloned() {
            fields.remove(name);
        }
        if status.is_informational() {
            return self.respond.send_informational(response);
        }
        fields.insert(header::DATE, get_cached_date());
        let body = self.respond.send_response(response, last)?;
        let (mut written, ()) = Response::new(()).into_parts();
        written.status = status;
        self.response = Some((written.into(), H2Body::new(body, last)));
        Ok(())
    }

    async fn write(&mut self, task: HttpTask) -> Result<()> {
        self.response_duplex_vec(vec![task]).await.map(drop)
    }
}

/// Resets an unfinished stream with INTERNAL_ERROR. By default the `h2` crate would reset it with
/// CANCEL, which Node.js clients treat as a successful end of the response.
impl Drop for H2Stream {
    fn drop(&mut self) {
        if !self.response.as_ref().is_some_and(|(_, body)| body.has_ended) {
            self.reset(Reason::INTERNAL_ERROR);
        }
    }
}

type CustomMessages = Box<dyn futures_util::Stream<Item = Result<Bytes>> + Unpin + Send + Sync>;

#[async_trait]
impl Session for H2Stream {
    fn req_header(&self) -> &RequestHeader {
        &self.request
    }

    fn req_header_mut(&mut self) -> &mut RequestHeader {
        &mut self.request
    }

    async fn read_body_bytes(&mut self) -> Result<Option<Bytes>> {
        let Some(upload) = &self.upload else { return Ok(None) };
        let chunk = poll_fn(|cx| upload.lock().poll_data(cx)).await;
        let chunk = chunk.or_err(ErrorType::ReadError, "")?;
        self.bytes_read += chunk.as_ref().map_or(0, Bytes::len);
        Ok(chunk)
    }

    async fn read_body_or_idle(&mut self, ended: bool) -> Result<Option<Bytes>> {
        if !ended {
            return self.read_body_bytes().await;
        }
        poll_fn(|cx| match &mut self.response {
            Some((_, body)) => body.poll_reset(cx).map(drop),
            None => self.respond.poll_reset(cx).map(drop),
        })
        .await;
        Error::err(ErrorType::H2Error)
    }

    async fn drain_request_body(&mut self) -> Result<()> {
        while self.read_body_bytes().await?.is_some() {}
        Ok(())
    }

    fn is_body_done(&mut self) -> bool {
        self.upload.as_ref().is_none_or(|upload| upload.lock().is_finished())
            || stated_length(&self.request.headers) == Some(0)
    }

    fn is_body_empty(&mut self) -> bool {
        self.bytes_read == 0 && self.is_body_done()
    }

    fn body_bytes_read(&self) -> usize {
        self.bytes_read
    }

    fn send_proxy_task(&mut self, task: HttpTask) {
        match (task, &mut self.response) {
            (HttpTask::Header(head, last), None) => {
                self.failure = self.send_head(*head, last).err()
            }
            (HttpTask::Body(chunk, last), Some((_, body))) => body.push(chunk, last),
            (HttpTask::Trailer(Some(trailers)), Some((_, body))) => body.end(*trailers),
            _ => _ = self.failure.get_or_insert(Reason::INTERNAL_ERROR.into()),
        }
    }

    fn has_pending_proxy_tasks(&self) -> bool {
        self.failure.is_some() || self.response.as_ref().is_some_and(|(_, body)| body.has_unsent())
    }

    /// Sends the queued parts of the response, which Pingora calls tasks. On success this always
    /// returns `false` ("response not complete"), because only a task's `last` flag marks the end
    /// of a response here.
    async fn write_proxy_tasks(&mut self) -> Result<bool> {
        let sent = match (self.failure.take(), &mut self.response) {
            (Some(failure), _) => Err(failure),
            (None, Some((_, body))) => poll_fn(|cx| body.poll_sent(cx)).await,
            (None, None) => Ok(()),
        };
        sent.map(|()| false).or_err(ErrorType::WriteError, "").map_err(Error::into_down)
    }

    async fn response_duplex_vec(&mut self, tasks: Vec<HttpTask>) -> Result<bool> {
        tasks.into_iter().for_each(|task| self.send_proxy_task(task));
        self.write_proxy_tasks().await
    }

    async fn write_response_header(&mut self, head: Box<ResponseHeader>, last: bool) -> Result<()> {
        self.write(HttpTask::Header(head, last)).await
    }

    async fn write_response_header_ref(&mut self, head: &ResponseHeader, last: bool) -> Result<()> {
        self.write_response_header(head.clone().into(), last).await
    }

    async fn write_body(&mut self, chunk: Bytes, last: bool) -> Result<()> {
        self.write(HttpTask::Body(Some(chunk), last)).await
    }

    async fn write_trailers(&mut self, trailers: HeaderMap) -> Result<()> {
        self.write(HttpTask::Trailer(Some(trailers.into()))).await
    }

    fn response_written(&self) -> Option<&ResponseHeader> {
        Some(&self.response.as_ref()?.0)
    }

    async fn shutdown(&mut self, _: u32, _: &str) {
        self.reset(Reason::INTERNAL_ERROR);
    }

    // The remaining methods are stubs, because Keyward does their jobs elsewhere. `Watch` enforces
    // the deadlines, `Exchange` keeps the byte counts and addresses, and `ReplayBuffer` keeps the
    // body for retries.

    async fn finish(&mut self) -> Result<()> {
        Ok(())
    }
    fn set_read_timeout(&mut self, _: Option<Duration>) {}
    fn get_read_timeout(&self) -> Option<Duration> {
        None
    }
    fn set_write_timeout(&mut self, _: Option<Duration>) {}
    fn get_write_timeout(&self) -> Option<Duration> {
        None
    }
    fn set_total_drain_timeout(&mut self, _: Option<Duration>) {}
    fn get_total_drain_timeout(&self) -> Option<Duration> {
        None
    }
    fn request_summary(&self) -> String {
        String::new()
    }
    fn pseudo_raw_h1_request_header(&self) -> Bytes {
        Bytes::new()
    }
    fn body_bytes_sent(&self) -> usize {
        0
    }
    fn digest(&self) -> Option<&Digest> {
        None
    }
    fn digest_mut(&mut self) -> Option<&mut Digest> {
        None
    }
    fn client_addr(&self) -> Option<&SocketAddr> {
        None
    }
    fn server_addr(&self) -> Option<&SocketAddr> {
        None
    }
    fn enable_retry_buffering(&mut self) {}
    fn retry_buffer_truncated(&self) -> bool {
        true
    }
    fn get_retry_buffer(&self) -> Option<Bytes> {
        None
    }
    async fn finish_custom(&mut self) -> Result<()> {
        Ok(())
    }
    fn take_custom_message_reader(&mut self) -> Option<CustomMessages> {
        None
    }
    fn restore_custom_message_reader(&mut self, _: CustomMessages) -> Result<()> {
        Ok(())
    }
    fn take_custom_message_writer(&mut self) -> Option<Box<dyn CustomMessageWrite>> {
        None
    }
    fn restore_custom_message_writer(&mut self, _: Box<dyn CustomMessageWrite>) -> Result<()> {
        Ok(())
    }
}
