//! Moves an attempt's two bodies, each at the pace of its reader and neither waiting for the other.

use std::future::poll_fn;
use std::task::{self, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{StatusCode, Version};
use pingora_core::protocols::http::{HttpTask, ServerSession};
use pingora_core::{Error, ErrorSource, ErrorType, Result};
use pingora_proxy::{ProxyHttp, Session};
use tokio::time::timeout;

use super::Proxy;
use super::context::{Context, Stage};
use crate::message::framing::expects_no_body;
use crate::message::stream::poll_once;
use crate::upstream::session::{self, Part};

/// What has come of a response is filtered together, up to this much, before any of it is sent. So
/// a short one that must be withheld gets a refusal, and one that passes takes a single write.
const BATCH: usize = 64 << 10;

/// How long an event stream may take to end after its client has left.
const END_OF_STREAM: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq)]
enum Upload {
    Reading,
    /// The last of it has been read, and is being sent.
    Ending,
    Sent,
    /// The upstream takes no more of it.
    Abandoned,
}

#[derive(Clone, Copy, PartialEq)]
enum Download {
    Reading,
    /// A 101 is being sent, and the bytes after it wait for that.
    Switching,
    Ending,
    Sent,
}

enum Step {
    Request(Option<Bytes>),
    /// The upstream is ready for more of `read_earlier`.
    ReadEarlier,
    Response(Part, bool),
    /// A state has changed, and nothing else.
    Advanced,
}

pub struct Duplex<'a> {
    proxy: &'a Proxy,
    client: &'a mut Session,
    upstream: &'a mut session::Session,
    ctx: &'a mut Context,
    /// Whether an HTTP/1 client has had as much as it was promised.
    is_complete: bool,
    upload: Upload,
    /// What is still to be sent of the body that was read before this attempt.
    read_earlier: Bytes,
    download: Download,
    batch: Vec<(Part, bool)>,
    batch_bytes: usize,
    /// The upstream's failure, which is raised once the client has what came before it.
    failure: Option<Box<Error>>,
    /// That of the final response.
    status: Option<StatusCode>,
    /// False if the upstream may leave the body unread, or its response is not read to the end.
    is_clean: bool,
    /// Whether the final response began before the upload had been sent.
    is_early: bool,
    upload_goes_first: bool,
}

impl<'a> Duplex<'a> {
    pub fn new(
        proxy: &'a Proxy,
        client: &'a mut Session,
        upstream: &'a mut session::Session,
        ctx: &'a mut Context,
    ) -> Self {
        Self {
            proxy,
            client,
            upstream,
            ctx,
            is_complete: false,
            upload: Upload::Ending,
            read_earlier: Bytes::new(),
            download: Download::Reading,
            batch: Vec::new(),
            batch_bytes: 0,
            failure: None,
            status: None,
            is_clean: true,
            is_early: false,
            upload_goes_first: false,
        }
    }

    /// Runs once the request's head is queued. Returns whether its connection can be pooled.
    pub async fn run(mut self, has_body: bool) -> Result<bool> {
        if has_body {
            self.is_clean = !expects_no_body(&self.client.req_header().method);
            self.read_earlier = self.ctx.upload.so_far();
            self.send_read_earlier().await?;
            // What has come of the body by now goes out with the head, in one write.
            if !self.ctx.upload.has_ended
                && self.ctx.exchange.record.bytes_in == 0
                && let Poll::Ready(step) =
                    poll_fn(|cx| Poll::Ready(self.poll_client(false, cx))).await
                && let Step::Request(chunk) = step?
            {
                self.take(chunk).await?;
            }
        } else {
            self.ctx.upload.has_ended = true;
        }
        while !self.is_finished() {
            match poll_fn(|cx| self.poll_step(cx)).await {
                Ok(Step::Request(chunk)) => self.take(chunk).await?,
                Ok(Step::Response(part, last)) => self.filter(part, last).await?,
                Ok(Step::ReadEarlier) => self.send_read_earlier().await?,
                Ok(Step::Advanced) => {}
                // With its whole response in hand, a client is free to stop uploading.
                Err(_) if self.download == Download::Sent => return Ok(false),
                Err(error) => return Box::pin(self.broke_off(error)).await,
            }
        }
        let is_http2 = self.upstream.version() == Version::HTTP_2;
        Ok(is_http2 || self.is_clean && !self.is_early)
    }

    /// SDKs hang up on an event stream's last event, just before the stream itself ends. Such a
    /// client has missed nothing.
    async fn broke_off(&mut self, error: Box<Error>) -> Result<bool> {
        let Stage::Relaying(relay) = &self.ctx.stage else { return Err(error) };
        if !relay.is_event_stream || *error.esource() != ErrorSource::Downstream {
            return Err(error);
        }
        let has_said_done = relay.has_said_done;
        let ends = async {
            while let Ok((part, last)) = poll_fn(|cx| self.upstream.poll_part(cx)).await {
                let mut more = if let Part::Body(more) = part { more } else { None };
                self.ctx.meter(&mut more, last);
                let is_blank = more.is_none_or(|more| more.trim_ascii().is_empty());
                if last || !is_blank {
                    return is_blank;
                }
            }
            false
        };
        let is_whole = has_said_done
            || self.download == Download::Ending
            || self.failure.is_none() && timeout(END_OF_STREAM, ends).await == Ok(true);
        if is_whole { Ok(false) } else { Err(error) }
    }

    /// An upstream may accept a request before it has read all of it. After any other early
    /// response, it has no use for the rest (RFC 9112, section 9.5).
    fn is_finished(&self) -> bool {
        self.download == Download::Sent
            && (matches!(self.upload, Upload::Sent | Upload::Abandoned)
                || !self.status.is_some_and(|status| status.is_success()))
    }

    fn poll_step(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<Step>> {
        if self.ctx.exchange.watch.progress().aborted().is_some() {
            return Poll::Ready(Err(Error::new_in(ErrorType::ReadTimedout)));
        }
        // The watchdog wakes this task at each of its ticks, so a silent stream comes here too.
        self.ctx.follow_terms()?;
        self.ctx.exchange.count_if_due();
        self.upload_goes_first = !self.upload_goes_first;
        if self.upload_goes_first
            && self.batch.is_empty()
            && let Poll::Ready(step) = self.poll_upload(cx)
        {
            return Poll::Ready(step);
        }
        match self.poll_download(cx) {
            // Reading also flushes what the client's socket has gathered.
            Poll::Pending => self.poll_upload(cx),
            step => step,
        }
    }

    fn poll_upload(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<Step>> {
        if matches!(self.upload, Upload::Reading | Upload::Ending) {
            let Poll::Ready(is_sent) = self.upstream.poll_sent(cx) else {
                // Only HTTP/2 can cancel a request whose body is not being read.
                return match self.client.as_http1() {
                    Some(_) => Poll::Pending,
                    None => self.poll_client(true, cx),
                };
            };
            let next = match is_sent {
                false => Upload::Abandoned,
                true if self.upload == Upload::Ending => {
                    self.ctx.upload.sent();
                    Upload::Sent
                }
                true => Upload::Reading,
            };
            if std::mem::replace(&mut self.upload, next) != next {
                return Poll::Ready(Ok(Step::Advanced));
            }
        }
        if self.upload == Upload::Reading && !self.read_earlier.is_empty() {
            return Poll::Ready(Ok(Step::ReadEarlier));
        }
        let ended = self.ctx.upload.has_ended;
        let is_tunnel = self.status == Some(StatusCode::SWITCHING_PROTOCOLS);
        // What is abandoned is read too, for a client that reads only once it has written all. But
        // not before the response, while another attempt may still need it.
        let may_be_repeated = self.upload == Upload::Abandoned && self.status.is_none();
        if ended && (is_tunnel || self.is_complete) || !ended && may_be_repeated {
            return Poll::Pending;
        }
        self.poll_client(ended, cx)
    }

    /// Once the body has `ended`, this only notices that the client has gone.
    fn poll_client(&mut self, ended: bool, cx: &mut task::Context<'_>) -> Poll<Result<Step>> {
        let read = match ended {
            true => poll_once(self.client.read_body_or_idle(true), cx),
            false => poll_once(self.client.read_request_body(), cx),
        };
        read.map_ok(Step::Request).map_err(Error::into_down)
    }

    async fn take(&mut self, chunk: Option<Bytes>) -> Result<()> {
        self.ctx.upload.add(chunk.as_ref(), self.client.is_body_done());
        self.send(chunk).await
    }

    /// In pieces, because `timeouts.write` bounds the wait for each.
    async fn send_read_earlier(&mut self) -> Result<()> {
        let piece = self.read_earlier.split_to(self.read_earlier.len().min(BATCH));
        self.send(Some(piece)).await
    }

    async fn send(&mut self, mut chunk: Option<Bytes>) -> Result<()> {
        let last = self.ctx.upload.has_ended && self.read_earlier.is_empty();
        self.proxy.request_body_filter(self.client, &mut chunk, last, self.ctx).await?;
        if self.upload == Upload::Abandoned {
            return Ok(());
        }
        self.upload = if last { Upload::Ending } else { Upload::Reading };
        self.upstream.write_body(chunk, last).await.map_err(Error::into_up)
    }

    fn poll_download(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<Step>> {
        if self.download == Download::Sent {
            return Poll::Pending;
        }
        if self.batch.is_empty() {
            if self.client.downstream_session.has_pending_downstream_proxy_tasks() {
                self.is_complete = ready!(poll_once(
                    self.client.downstream_session.write_downstream_proxy_tasks(),
                    cx
                ))?;
            }
            if let Some(error) = self.failure.take() {
                return Poll::Ready(Err(error));
            }
            // Cancelling an early response would take the last of the upload with it.
            if self.download != Download::Reading || self.is_complete && !self.is_early {
                return Poll::Ready(self.advance().map(|()| Step::Advanced));
            }
        }
        if self.download == Download::Reading && self.batch_bytes < BATCH {
            match self.upstream.poll_part(cx) {
                Poll::Ready(Ok((part, last))) => {
                    return Poll::Ready(Ok(Step::Response(part, last)));
                }
                Poll::Ready(Err(error)) => self.failure = Some(error),
                Poll::Pending if self.batch.is_empty() => return Poll::Pending,
                Poll::Pending => {}
            }
        }
        self.batch_bytes = 0;
        for (part, last) in self.batch.drain(..) {
            queue(self.client, part, last);
        }
        self.poll_download(cx)
    }

    /// Moves the download on, now that all that was queued has been sent.
    fn advance(&mut self) -> Result<()> {
        match self.download {
            Download::Switching if self.client.was_upgraded() && self.upstream.upgrade() => {
                self.ctx.upload.has_ended = false;
                self.upload = Upload::Reading;
                self.download = Download::Reading;
            }
            Download::Switching => return Err(Error::new_up(ErrorType::InvalidHTTPHeader)),
            // The client has all that it was promised. Any more is the echo guard's margin.
            Download::Reading => {
                self.is_clean = false;
                self.download = Download::Ending;
                queue(self.client, Part::Body(None), true);
            }
            Download::Ending | Download::Sent => self.download = Download::Sent,
        }
        Ok(())
    }

    async fn filter(&mut self, mut part: Part, mut last: bool) -> Result<()> {
        let Self { proxy, client, ctx, .. } = self;
        match &mut part {
            Part::Head(head) => {
                proxy.response_filter(client, head, ctx).await?;
                if head.status == StatusCode::SWITCHING_PROTOCOLS {
                    self.download = Download::Switching;
                    last = false;
                } else if head.status.is_informational() {
                    // RFC 9110, section 15.2. Each counts towards the batch, which bounds a flood.
                    self.batch_bytes += BATCH;
                    if client.req_header().version == Version::HTTP_11 {
                        self.batch.push((part, false));
                    }
                    return Ok(());
                }
                self.status = Some(head.status);
                self.is_early = self.upload != Upload::Sent;
            }
            Part::Body(chunk) => {
                // An empty one counts too, or a stream of them would never end the batch.
                self.batch_bytes += chunk.as_ref().map_or(0, Bytes::len).max(BATCH / 64);
                proxy.response_body_filter(client, chunk, last, ctx)?;
            }
            Part::Trailers(trailers) => {
                let held = proxy.response_trailer_filter(client, trailers, ctx).await?;
                self.batch.push((Part::Body(held), false));
            }
        }
        self.batch.push((part, last));
        if last {
            self.ctx.meter(&mut None, true);
            self.download = Download::Ending;
        }
        Ok(())
    }
}

fn queue(client: &mut ServerSession, part: Part, last: bool) {
    let task = match part {
        Part::Head(head) => {
            // Pingora would take an interim response for an early one, and close after it.
            client.set_close_on_response_before_downstream_finish(head.status >= StatusCode::OK);
            HttpTask::Header(head, last)
        }
        Part::Body(chunk) if client.was_upgraded() => HttpTask::UpgradedBody(chunk, last),
        Part::Body(chunk) => HttpTask::Body(chunk, last),
        Part::Trailers(trailers) => HttpTask::Trailer(Some(trailers)),
    };
    client.send_downstream_proxy_task(task);
}
