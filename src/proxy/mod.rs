//! Keyward's implementation of Pingora's `ProxyHttp`. `driver.rs` calls its hooks, which appear
//! here in about the order in which they run.
//!
//! A request has a `Plan` once it is routed, a `Call` once it is admitted, an `Attempt` once it has
//! an upstream address, and a `Relay` once it has a final response. An `Attempt` needs a `Call`,
//! and a `Call` needs a `Permit`. So no request reaches an upstream without the access check.

mod attempt;
mod batch;
mod body;
mod buffered_body;
mod call;
mod context;
pub mod decision;
mod digest_login;
pub mod driver;
mod duplex;
pub mod explain;
mod flow;
mod follow_up;
mod inspect;
mod local;
mod refuse;
mod relay;
mod replay_buffer;
pub mod rewrite;
mod sealed_cookies;
mod token_form;
mod verdict;

use async_trait::async_trait;
use bytes::Bytes;
use http::StatusCode;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::{Error, ErrorSource, ErrorType, Result};
use pingora_http::{RequestHeader, ResponseHeader};
use pingora_proxy::{FailToProxy, ProxyHttp, Session};

use self::attempt::{Attempt, FailureContext};
use self::batch::ResponseBatch;
use self::buffered_body::BufferedBody;
use self::call::Call;
use self::context::{RequestContext, Stage};
use self::decision::{Destination, Matched};
use self::relay::Relay;
use self::replay_buffer::ReplayBuffer;
use crate::access::own_secrets::OwnSecrets;
use crate::app::App;
use crate::credential::aws::{MAX_HASHED_BODY, Signer};
use crate::downstream::exchange::Exchange;
use crate::downstream::progress::{Event, Side};
use crate::downstream::read_body::{send_continue, waits_to_continue};
use crate::message::headers::Head;
use crate::message::part::Chunk;
use crate::message::refusal::Refusal;
use crate::message::request::{content_length, sent_target};
use crate::message::target::below;
use crate::message::{framing, grpc};
use crate::secret::Digest;
use crate::upstream::client::is_tls_error;

pub struct Proxy(pub &'static App);

/// Prepares a call whose credential is an AWS signature. For most services the signature covers the
/// hash of the body, so this function buffers and hashes the body.
async fn prepare_to_sign(
    call: &mut Call,
    session: &mut Session,
    ctx: &mut RequestContext,
) -> Result<()> {
    // The signature covers the encoded target, so the client's raw bytes must not be restored.
    ctx.spelling = None;
    if call.auth.signer.as_deref().is_some_and(Signer::hashes_body) {
        let limit = call.plan.forward.max_body.unwrap_or(MAX_HASHED_BODY);
        let limit = limit.min(ctx.exchange.app.config.limits.checked_bodies) as usize;
        if !ctx.upload.has_ended {
            let buffered = BufferedBody::read(&ctx.exchange, session, limit).await;
            ctx.upload = ReplayBuffer::whole(Bytes::from_owner(ctx.raise(buffered)?));
        }
        let body = ctx.upload.so_far();
        ctx.raise(call.check_signed_body(&ctx.exchange, session.req_header(), &body))?;
        call.body_hash = Some(Digest::of(&body));
    }
    Ok(())
}

impl Proxy {
    /// Runs in each attempt once it has a new or pooled connection, before the request head is
    /// built. It starts the forwarding deadlines, and sends `100 Continue` if the client waits for
    /// it. An error fails the attempt.
    ///
    /// This method replaces Pingora's `connected_to_upstream` hook, whose future would be boxed.
    async fn connected(&self, session: &mut Session, exchange: &mut Exchange) -> Result<()> {
        exchange.watch.report(Event::Connected);
        if grpc::is_call(session.req_header()) {
            exchange.watch.report(Event::Streaming);
        }
        // A retry passes the body through `request_body_filter` again, so the count restarts.
        exchange.record.bytes_in = 0;
        if !session.is_body_done() {
            exchange.watch.report(Event::UploadStarted);
            if waits_to_continue(session) {
                Box::pin(send_continue(session)).await.map_err(Error::into_down)?;
            }
        }
        Ok(())
    }

    /// Runs for each chunk of the response body, and passes it through the meter and the body
    /// filters. `chunk` is replaced with the bytes that may be sent now. The result holds bytes
    /// that the filters kept back from earlier chunks, which must be sent first. An error ends the
    /// response.
    ///
    /// This method replaces Pingora's `response_body_filter` hook, which cannot take a borrowed
    /// chunk.
    fn response_chunk(
        &self,
        chunk: &mut Chunk,
        last: bool,
        batch: &mut ResponseBatch,
        ctx: &mut RequestContext,
    ) -> Result<Vec<u8>> {
        if ctx.metering.is_some() {
            ctx.meter(chunk, last);
            ctx.check_tab()?;
        }
        let Stage::Relaying(relay) = &mut ctx.stage else { return ctx.out_of_order() };
        let mut released = relay.chunk(&mut ctx.exchange, chunk, last);
        if released.is_ok() && relay.has_stale_digest() {
            released = relay.remove_digest(batch.head()).and(released);
        }
        ctx.raise(released)
    }
}

#[async_trait]
impl ProxyHttp for Proxy {
    type CTX = RequestContext;

    /// Runs first, once for each request, and creates the state that the other hooks share.
    fn new_ctx(&self) -> RequestContext {
        RequestContext {
            exchange: Exchange::new(self.0),
            stage: Stage::Local,
            upload: ReplayBuffer::default(),
            spelling: None,
            head_patch: <_>::default(),
            metering: None,
        }
    }

    /// Runs once for each request, after its head has been read. It routes the request and runs the
    /// access check.
    ///
    /// `Ok(false)` means that the request is admitted and is to be forwarded. `Ok(true)` means that
    /// Keyward has sent its own response, which may be a refusal, and no other hook runs. An error
    /// goes to `fail_to_proxy`.
    async fn request_filter(
        &self,
        session: &mut Session,
        ctx: &mut RequestContext,
    ) -> Result<bool> {
        let exchange = &mut ctx.exchange;
        let head = session.req_header();
        exchange.begin(head, true);
        let mut secrets = OwnSecrets::suspected_in(head);
        if !secrets.is_empty()
            && below(sent_target(head).path, self.0.config.token_path.as_bytes()).is_none()
        {
            Box::pin(secrets.confirm(&self.0.gate, &head.headers)).await;
        }
        let mut matched = Matched::default();
        let destination = exchange.check_connection(session).and_then(|()| {
            Ok(decision::decide(
                &self.0.config,
                head,
                exchange.watch.connection.peer.tls,
                secrets,
                &mut matched,
            )?)
        });
        exchange.record.route = matched.route;
        exchange.cors = matched.cors;
        let local = match destination {
            Ok(Destination::Upstream(plan)) => match Call::admit(exchange, session, plan).await {
                Ok((mut call, inspection)) => {
                    if let Some(inspection) = inspection {
                        ctx.upload = inspection.body.map(ReplayBuffer::whole).unwrap_or_default();
                        ctx.metering = inspection.metering;
                    }
                    if call.seals_cookies() {
                        call.open_cookies(&ctx.exchange, session.req_header_mut());
                    }
                    if call.auth.signer.is_some() {
                        Box::pin(prepare_to_sign(&mut call, session, ctx)).await?;
                    }
                    ctx.stage = Stage::Admitted(call);
                    return Ok(false);
                }
                Err(refusal) => Err(refusal),
            },
            Ok(Destination::Local(local)) => Ok(local),
            Err(refusal) => Err(refusal),
        };
        Box::pin(local::answer(exchange, session, local)).await.map_err(Error::into_down)?;
        Ok(true)
    }

    /// Runs at the start of each attempt, and chooses the upstream address.
    ///
    /// The returned peer holds only that address, because the attempt's `Endpoint` has the other
    /// connection settings. An error means that no address is left to try, and ends the request.
    async fn upstream_peer(
        &self,
        session: &mut Session,
        ctx: &mut RequestContext,
    ) -> Result<Box<HttpPeer>> {
        let Stage::Admitted(call) = ctx.stage.take() else { return ctx.out_of_order() };
        let attempt = Attempt::begin(call, &mut ctx.exchange).await;
        let mut attempt = ctx.raise(attempt)?;
        if attempt.call.auth.digest.is_some() {
            // The login covers the encoded target, so the client's raw bytes must not be restored.
            ctx.spelling = None;
            let begun =
                Box::pin(attempt.begin_digest(&ctx.exchange, session, &mut ctx.upload)).await;
            ctx.raise(begun)?;
        }
        let peer = Box::new(HttpPeer::new(attempt.address(), false, String::new()));
        ctx.stage = Stage::Attempting(attempt);
        Ok(peer)
    }

    /// Runs when an attempt cannot connect to its address.
    ///
    /// Nothing has been sent yet, so the returned error is marked for a retry whatever the method.
    /// `upstream_peer` then chooses another address, or ends the request.
    fn fail_to_connect(
        &self,
        _: &mut Session,
        _: &HttpPeer,
        ctx: &mut RequestContext,
        mut error: Box<Error>,
    ) -> Box<Error> {
        if let Stage::Attempting(attempt) = ctx.stage.take() {
            let call = attempt.could_not_connect(&error);
            if let Some(trace) = &mut ctx.exchange.record.trace {
                trace.end_attempt(Some(call.history.failure.code));
            }
            ctx.stage = Stage::Admitted(call);
        }
        error.set_retry(matches!(ctx.stage, Stage::Admitted(_)));
        error
    }

    /// Runs in each attempt once it is connected, and builds the upstream request head in `out`. It
    /// rewrites the target and the headers, removes the client's token, and adds the credential.
    ///
    /// Unlike in Pingora's own loop, `out` starts empty except for the upstream's HTTP version. An
    /// error ends the request before this attempt has sent anything.
    async fn upstream_request_filter(
        &self,
        session: &mut Session,
        out: &mut RequestHeader,
        ctx: &mut RequestContext,
    ) -> Result<()> {
        ctx.recheck_terms()?;
        let is_empty = session.is_body_empty();
        let sent = session.req_header();
        let RequestContext {
            stage: Stage::Attempting(attempt), exchange, metering, upload, ..
        } = ctx
        else {
            return ctx.out_of_order();
        };
        let built = attempt.rewriter(exchange, sent).draft(out.version).and_then(|mut draft| {
            if let Some(metering) = metering {
                metering.request(&mut draft, !is_empty);
            }
            attempt.complete_head(exchange, sent, &mut draft)?;
            attempt.call.check_outgoing(draft.map(), !is_empty)?;
            let buffered =
                || upload.length().filter(|_| !framing::has_transfer_coding(&sent.headers));
            let length = is_empty.then_some(0).or_else(buffered).or_else(|| content_length(sent));
            framing::request(&mut draft, length);
            draft.finish().ok_or(Refusal::UNSAFE_TARGET)
        });
        (*out, ctx.head_patch) = ctx.raise(built)?;
        Ok(())
    }

    /// Runs for each chunk of the request body before the chunk is sent upstream, and runs again
    /// for the same bytes in a retry. `last` is true at the end of the body.
    ///
    /// It counts the bytes and enforces the route's `max_body`. An error ends the request.
    async fn request_body_filter(
        &self,
        session: &mut Session,
        body: &mut Option<Bytes>,
        last: bool,
        ctx: &mut RequestContext,
    ) -> Result<()> {
        let Some(attempt) = ctx.stage.attempt() else { return ctx.out_of_order() };
        if let Some(chunk) = body.take_if(|chunk| !chunk.is_empty()) {
            ctx.exchange.record.bytes_in += chunk.len() as u64;
            // WebSocket traffic is not a request body, so `max_body` does not apply to it.
            let length = if session.was_upgraded() { 0 } else { ctx.exchange.record.bytes_in };
            ctx.raise(attempt.call.plan.check_body_size(length))?;
            *body = Some(ctx.exchange.watch.track(chunk, Side::Upstream));
        }
        if last {
            ctx.exchange.watch.report(Event::UploadEnded);
        }
        if let Some(metering) = &mut ctx.metering {
            // An HTTP/2 client can send its whole `Content-Length` and never end its stream. The
            // meter must still treat that request as sent.
            metering.is_sent |=
                last || content_length(session.req_header()) == Some(ctx.exchange.record.bytes_in);
            if let Some(tab) = &metering.tab {
                Box::pin(tab.wait_for_reservation()).await;
                ctx.check_tab()?;
            }
        }
        Ok(())
    }

    /// Runs for each interim (1xx) response head and then for the final head, before the client is
    /// sent it. It edits the head in place. A final head, or a 101, also starts the `Relay`.
    ///
    /// An error discards the response and goes to `error_while_proxy`. This is also how a retry is
    /// started with a wider range or a new login.
    async fn response_filter(
        &self,
        session: &mut Session,
        response: &mut ResponseHeader,
        ctx: &mut RequestContext,
    ) -> Result<()> {
        let Stage::Attempting(mut attempt) = ctx.stage.take() else { return ctx.out_of_order() };
        let is_final = !response.status.is_informational()
            || response.status == StatusCode::SWITCHING_PROTOCOLS;
        if let Some(trace) = &mut ctx.exchange.record.trace
            && is_final
        {
            trace.record_attempt_status(response.status.as_u16());
        }
        let will_retry = attempt.prepare_retry(response, ctx.upload.is_repeatable()).await;
        if ctx.raise(will_retry)? {
            ctx.stage = Stage::Attempting(attempt);
            return Err(Error::new_up(ErrorType::HTTPStatus(response.status.as_u16())));
        }
        if let Some(metering) = ctx.metering.as_mut().filter(|_| is_final) {
            metering.response(response);
            ctx.meter(&mut Bytes::new().into(), false);
        }
        if attempt.call.seals_cookies() {
            attempt.seal_cookies(&ctx.exchange, response);
        }
        let notes =
            ctx.raise(attempt.response_head(&ctx.exchange, session.req_header(), response))?;
        if !is_final {
            framing::response(response, session.req_header());
            ctx.stage = Stage::Attempting(attempt);
            return Ok(());
        }
        ctx.upload.discard();
        let relay = Relay::begin(attempt, notes, &mut ctx.exchange, session, response);
        ctx.stage = Stage::Relaying(ctx.raise(relay)?);
        Ok(())
    }

    /// Runs when a response ends with trailers, and edits them in place.
    ///
    /// `Some` holds the last bytes of the body, which the filters had kept back and which must be
    /// sent before the trailers. An error ends the response.
    async fn response_trailer_filter(
        &self,
        _: &mut Session,
        trailers: &mut http::HeaderMap,
        ctx: &mut RequestContext,
    ) -> Result<Option<Bytes>> {
        let Stage::Relaying(relay) = &mut ctx.stage else { return ctx.out_of_order() };
        let released = relay.trailers(&mut ctx.exchange, trailers);
        ctx.raise(released)
    }

    /// Runs when an attempt fails after it has connected, and decides whether to retry. `reused` is
    /// true if the connection came from the pool.
    ///
    /// For a retry, the stage goes back to `Admitted` and the returned error is marked as
    /// retryable. Any other error goes on to `fail_to_proxy`.
    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        _: &mut Session,
        mut error: Box<Error>,
        ctx: &mut RequestContext,
        reused: bool,
    ) -> Box<Error> {
        ctx.exchange.watch.report(Event::AttemptFailed);
        let mut retry = None;
        if ctx.exchange.refusal().is_none() {
            let context = FailureContext { reused, repeatable: ctx.upload.is_repeatable() };
            retry = match ctx.stage.take() {
                Stage::Attempting(attempt) => attempt.fail_after_connect(&error, context),
                Stage::Relaying(relay) => relay
                    .attempt
                    .fail_after_connect(&error, FailureContext { repeatable: false, ..context }),
                Stage::Local | Stage::Admitted(_) => None,
            };
        }
        error.set_retry(retry.is_some());
        if let Some(call) = retry {
            if let Some(trace) = &mut ctx.exchange.record.trace {
                let is_discarded_response = matches!(error.etype(), ErrorType::HTTPStatus(_));
                trace.end_attempt((!is_discarded_response).then_some(call.history.failure.code));
            }
            ctx.stage = Stage::Admitted(call);
        }
        error
    }

    /// Runs last, when a request has failed and will not be retried. It sends the client a refusal,
    /// unless the client has disconnected or a final response has already begun.
    ///
    /// The result holds the status of the refusal, or 0 if the client has disconnected. It never
    /// allows the client's connection to be reused.
    async fn fail_to_proxy(
        &self,
        session: &mut Session,
        error: &Error,
        ctx: &mut RequestContext,
    ) -> FailToProxy {
        let exchange = &mut ctx.exchange;
        let refusal = exchange.refusal().or_else(|| refusal_for(error));
        exchange.record.refusal = refusal;
        if refusal.is_none() {
            exchange.record.note = Some("client_closed");
        }
        let has_responded = session
            .response_written()
            .is_some_and(|head| head.status == 101 || !head.status.is_informational());
        match refusal {
            Some(refusal) if !has_responded => {
                session.set_keepalive(None);
                let response = refuse::response(refusal, exchange, session.req_header());
                let _ = exchange.send(session, response, None).await;
            }
            // Leave the response unfinished, so that the client cannot mistake it for complete.
            _ => exchange.watch.report(Event::BrokeOff),
        }
        FailToProxy {
            error_code: refusal.map_or(0, |refusal| refusal.status),
            can_reuse_downstream: false,
        }
    }
}

/// Returns the refusal to send for `error`, or `None` if the client has disconnected.
fn refusal_for(error: &Error) -> Option<Refusal> {
    use ErrorType::{ConnectionClosed, H2Error, ReadError, WriteError};
    match (error.esource(), error.etype()) {
        (ErrorSource::Upstream, _) if is_tls_error(error) => Some(Refusal::UPSTREAM_TLS),
        (ErrorSource::Upstream, ErrorType::ConnectProxyFailure) => Some(Refusal::EGRESS),
        (ErrorSource::Upstream, _) => Some(Refusal::UPSTREAM_FAILED),
        (_, ReadError | WriteError | ConnectionClosed | H2Error) => None,
        (ErrorSource::Downstream, _) => Some(Refusal::MALFORMED),
        _ => Some(Refusal::INTERNAL),
    }
}
