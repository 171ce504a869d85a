//! Streams the request body and the response at the same time, during one attempt to forward a
//! request.
//!
//! Each direction moves at the pace of its receiver, and never waits for the other direction.
//! `Flow` makes the decisions, and this module does the I/O.

use std::future::poll_fn;
use std::task::{self, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, StatusCode, Version};
use pingora_core::{Error, ErrorSource, ErrorType, Result};
use pingora_http::ResponseHeader;
use pingora_proxy::{ProxyHttp, Session};
use tokio::time::timeout;

use super::Proxy;
use super::batch::{BATCH, ResponseBatch};
use super::context::{RequestContext, Stage};
use super::flow::{DownloadAction, ErrorAction, Flow, FlowEvent, StreamHangUp, UploadAction};
use crate::downstream::respond;
use crate::message::framing::expects_no_body;
use crate::message::part::{Chunk, Part};
use crate::message::stream::poll_once;
use crate::upstream::session;

/// The result of one poll, for `Duplex::run` to handle.
enum Step {
    Request(Option<Bytes>),
    /// The upstream is ready for more of the request body that was read before this attempt
    /// (`Duplex::buffered`).
    SendBuffered,
    Head(Box<ResponseHeader>, bool),
    Trailers(Box<HeaderMap>),
    /// Only the state of the `Flow` has changed, so there is nothing to handle.
    Advanced,
}

pub struct Duplex<'a> {
    proxy: &'a Proxy,
    client: &'a mut Session,
    upstream: &'a mut session::UpstreamSession,
    ctx: &'a mut RequestContext,
    flow: Flow,
    /// The unsent part of the request body that was read before this attempt.
    buffered: Bytes,
    batch: ResponseBatch,
    /// Which direction is polled first. It alternates, so that neither can starve the other.
    upload_goes_first: bool,
}

impl<'a> Duplex<'a> {
    pub fn new(
        proxy: &'a Proxy,
        client: &'a mut Session,
        upstream: &'a mut session::UpstreamSession,
        ctx: &'a mut RequestContext,
    ) -> Self {
        Self {
            proxy,
            client,
            upstream,
            ctx,
            flow: Flow::new(),
            buffered: Bytes::new(),
            batch: ResponseBatch::default(),
            upload_goes_first: false,
        }
    }

    /// Streams both bodies until the attempt ends. The request head must already be queued. Returns
    /// whether the upstream connection can go back to the pool.
    pub async fn run(mut self, has_body: bool) -> Result<bool> {
        if has_body {
            let may_go_unread = expects_no_body(&self.client.req_header().method);
            self.flow.record(FlowEvent::BodyFollows { may_go_unread });
            self.buffered = self.ctx.upload.restart(self.upstream.version() == Version::HTTP_2);
            if self.ctx.upload.has_ended || !self.buffered.is_empty() {
                self.send_buffered().await?;
            }
            // Queue the body bytes that have already arrived, so that they share a write with the
            // head.
            while !self.ctx.upload.has_ended
                && self.buffered.is_empty()
                && self.ctx.exchange.record.bytes_in < BATCH as u64
                && let Poll::Ready(step) =
                    poll_fn(|cx| Poll::Ready(self.poll_client(false, cx))).await
                && let Step::Request(chunk) = step?
            {
                self.buffer_and_send(chunk).await?;
            }
        } else {
            self.ctx.upload.has_ended = true;
        }
        while !self.flow.is_finished() {
            match poll_fn(|cx| self.poll_step(cx)).await {
                Ok(Step::Request(chunk)) => self.buffer_and_send(chunk).await?,
                Ok(Step::Head(head, last)) => self.filter_head(head, last).await?,
                Ok(Step::Trailers(trailers)) => self.filter_trailers(trailers).await?,
                Ok(Step::SendBuffered) => self.send_buffered().await?,
                Ok(Step::Advanced) => {}
                Err(error) => return Box::pin(self.end_after_error(error)).await,
            }
        }
        Ok(self.flow.is_reusable())
    }

    /// Ends the attempt after an I/O error. The connection is never pooled.
    async fn end_after_error(&mut self, error: Box<Error>) -> Result<bool> {
        let hang_up = match &self.ctx.stage {
            Stage::Relaying(relay)
                if relay.is_event_stream && *error.esource() == ErrorSource::Downstream =>
            {
                let has_failed = self.batch.failure.is_some();
                Some(StreamHangUp { has_seen_done: relay.has_seen_done, has_failed })
            }
            _ => None,
        };
        let wait = match self.flow.after_error(hang_up) {
            ErrorAction::Succeed => return Ok(false),
            ErrorAction::Fail => return Err(error),
            ErrorAction::AwaitEnd(wait) => wait,
        };
        let ends = poll_fn(|cx| {
            while let Ok((part, last)) = ready!(self.upstream.poll_part(cx)) {
                let mut more = if let Part::Body(more) = part { more } else { Chunk::EMPTY };
                self.ctx.meter(&mut more, last);
                let is_blank = more.trim_ascii().is_empty();
                if last || !is_blank {
                    return Poll::Ready(is_blank);
                }
            }
            Poll::Ready(false)
        });
        if timeout(wait, ends).await == Ok(true) { Ok(false) } else { Err(error) }
    }

    fn poll_step(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<Step>> {
        let progress = self.ctx.exchange.watch.progress();
        if progress.aborted().is_some() {
            return Poll::Ready(Err(Error::new_in(ErrorType::ReadTimedout)));
        }
        if let session::UpstreamSession::Http2(upstream) = self.upstream {
            upstream.set_upload_stalled(progress.is_upload_stalled(Instant::now));
        }
        drop(progress);
        // The connection's watchdog timer wakes this task at regular intervals, so these checks
        // also run on a stream that carries no data.
        self.ctx.recheck_terms()?;
        self.ctx.exchange.count_if_due();
        self.ctx.upload.discard_if_due(Instant::now);
        self.upload_goes_first = !self.upload_goes_first;
        if self.upload_goes_first
            && !self.flow.is_upload_sent()
            && !self.batch.is_open()
            && let Poll::Ready(step) = self.poll_upload(cx)
        {
            return Poll::Ready(step);
        }
        match self.poll_download(cx) {
            Poll::Pending => self.poll_upload(cx),
            step => step,
        }
    }

    fn poll_upload(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<Step>> {
        if self.flow.is_uploading() {
            let Poll::Ready(is_sent) = self.upstream.poll_sent(cx) else {
                // Watch for the client cancelling the request. Only an HTTP/2 client can signal a
                // cancellation while its body is not being read.
                return match self.client.as_http1() {
                    Some(_) => Poll::Pending,
                    None => self.poll_client(true, cx),
                };
            };
            if !is_sent {
                self.flow.record(FlowEvent::UpstreamStoppedReading);
                return Poll::Ready(Ok(Step::Advanced));
            }
            self.flow.record(FlowEvent::UpstreamTookAll);
            if self.flow.is_upload_sent() {
                self.ctx.upload.sent(Instant::now);
                return Poll::Ready(Ok(Step::Advanced));
            }
        }
        match self.flow.next_for_upload(!self.buffered.is_empty(), self.ctx.upload.has_ended) {
            UploadAction::SendBuffered => Poll::Ready(Ok(Step::SendBuffered)),
            UploadAction::ReadBody => self.poll_client(false, cx),
            UploadAction::WatchClient => self.poll_client(true, cx),
            UploadAction::Nothing => Poll::Pending,
        }
    }

    /// Reads the next chunk of the request body. If `ended` is true, this reads nothing and only
    /// detects that the client has disconnected.
    fn poll_client(&mut self, ended: bool, cx: &mut task::Context<'_>) -> Poll<Result<Step>> {
        let read = match ended {
            true => poll_once(self.client.read_body_or_idle(true), cx),
            false => poll_once(self.client.read_request_body(), cx),
        };
        read.map_ok(Step::Request).map_err(Error::into_down)
    }

    async fn buffer_and_send(&mut self, chunk: Option<Bytes>) -> Result<()> {
        self.ctx.upload.add(chunk.as_ref(), self.client.is_body_done(), &self.proxy.0.body_memory);
        self.send(chunk).await
    }

    /// Sends the next piece of the buffered body. The body is sent in pieces because
    /// `timeouts.write` applies to each write.
    async fn send_buffered(&mut self) -> Result<()> {
        let piece = self.buffered.split_to(self.buffered.len().min(BATCH));
        self.send(Some(piece)).await
    }

    async fn send(&mut self, mut chunk: Option<Bytes>) -> Result<()> {
        let last = self.ctx.upload.has_ended && self.buffered.is_empty();
        self.proxy.request_body_filter(self.client, &mut chunk, last, self.ctx).await?;
        if self.flow.is_upload_abandoned() {
            return Ok(());
        }
        self.flow.record(FlowEvent::ChunkQueued { last });
        self.upstream.write_body(chunk, last)
    }

    /// Reads, filters and writes one batch of the response, once the previous batch has been sent.
    fn poll_download(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<Step>> {
        if self.flow.is_response_sent() {
            return Poll::Pending;
        }
        if !self.batch.is_open() && ready!(self.poll_batch_sent(cx))? {
            return Poll::Ready(Ok(Step::Advanced));
        }
        while self.flow.is_reading_response() && !self.batch.is_full() {
            let (mut chunk, last) = match self.upstream.poll_part(cx) {
                Poll::Ready(Ok((Part::Body(chunk), last))) => (chunk, last),
                Poll::Ready(Ok((Part::Head(head), last))) => {
                    return Poll::Ready(Ok(Step::Head(head, last)));
                }
                Poll::Ready(Ok((Part::Trailers(trailers), _))) => {
                    return Poll::Ready(Ok(Step::Trailers(trailers)));
                }
                Poll::Ready(Err(error)) => {
                    self.batch.failure = Some(error);
                    break;
                }
                Poll::Pending if self.batch.is_open() => break,
                Poll::Pending => return Poll::Pending,
            };
            self.batch.count(chunk.len());
            let released =
                self.proxy.response_chunk(&mut chunk, last, &mut self.batch, self.ctx)?;
            if !released.is_empty() {
                self.batch.queue(Part::Body(Bytes::from(released).into()), false);
            }
            match chunk {
                Chunk::Owned(bytes) => self.batch.queue(Part::Body(bytes.into()), last),
                // A chunk that is still borrowed from the read buffer can be written at once. It
                // stays borrowed only if the body has no filter that could reject the response
                // later.
                borrowed => self.batch.write(self.client, &self.ctx.exchange, borrowed, last),
            }
            if last {
                self.flow.record(FlowEvent::ResponseEnded);
            }
        }
        self.batch.close(self.client, &self.ctx.exchange);
        self.poll_batch_sent(cx).map_ok(|_| Step::Advanced)
    }

    /// Polls until the client's connection has accepted the previous batch. Returns false if the
    /// next step is to read more of the response, and true if the response has ended or has
    /// switched to the WebSocket protocol.
    fn poll_batch_sent(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<bool>> {
        if self.batch.is_unsent {
            if respond::poll_sent(self.client, cx)?.is_pending() {
                self.upstream.gather(cx);
                return Poll::Pending;
            }
            self.batch.is_unsent = false;
            let is_complete = respond::is_complete(self.client);
            self.flow.record(FlowEvent::ClientTookAll { is_complete });
        }
        if let Some(error) = self.batch.failure.take() {
            return Poll::Ready(Err(error));
        }
        match self.flow.next_for_download() {
            DownloadAction::ReadMore => return Poll::Ready(Ok(false)),
            DownloadAction::Upgrade if self.client.was_upgraded() && self.upstream.upgrade() => {
                self.ctx.upload.has_ended = false;
            }
            DownloadAction::Upgrade => {
                return Poll::Ready(Err(Error::new_up(ErrorType::InvalidHTTPHeader)));
            }
            DownloadAction::EndEarly => {
                self.batch.queue(Part::Body(Chunk::EMPTY), true);
                self.batch.close(self.client, &self.ctx.exchange);
            }
            DownloadAction::Done => {}
        }
        Poll::Ready(Ok(true))
    }

    async fn filter_head(&mut self, mut head: Box<ResponseHeader>, last: bool) -> Result<()> {
        self.proxy.response_filter(self.client, &mut head, self.ctx).await?;
        let is_switch = head.status == StatusCode::SWITCHING_PROTOCOLS;
        if head.status.is_informational() && !is_switch {
            // An HTTP/1.0 client must not be sent a 1xx (RFC 9110, section 15.2). Each interim
            // response fills the batch, so that a flood of them cannot pile up in memory.
            self.batch.count(BATCH);
            if self.client.req_header().version == Version::HTTP_11 {
                self.batch.queue(Part::Head(head), false);
            }
            return Ok(());
        }
        self.flow.record(FlowEvent::FinalHead(head.status));
        self.batch.count(0);
        self.batch.queue(Part::Head(head), last && !is_switch);
        if last && !is_switch {
            self.end_download();
        }
        Ok(())
    }

    async fn filter_trailers(&mut self, mut trailers: Box<HeaderMap>) -> Result<()> {
        let released =
            self.proxy.response_trailer_filter(self.client, &mut trailers, self.ctx).await?;
        self.batch.count(0);
        self.batch.queue(Part::Body(released.unwrap_or_default().into()), false);
        self.batch.queue(Part::Trailers(trailers), true);
        self.end_download();
        Ok(())
    }

    /// Ends a response whose last part is a head or trailers. The meter sees only body chunks, so
    /// it is given an empty last chunk to tell it that the response has ended.
    fn end_download(&mut self) {
        self.ctx.meter(&mut Bytes::new().into(), true);
        self.flow.record(FlowEvent::ResponseEnded);
    }
}
