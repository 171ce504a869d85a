//! The one `ProxyHttp`. A request reads from top to bottom here.
//!
//! A request is a `Plan` once routed, a `Call` once admitted, an `Attempt` once it has an address, and a
//! `Relay` once it has a response. Only a `Call` holds a `Permit`, so nothing is dialled without.

mod attempt;
mod batch;
mod body;
mod buffered_body;
mod call;
mod context;
pub mod decision;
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

use async_trait::async_trait;
use bytes::Bytes;
use http::StatusCode;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::{Error, ErrorSource, ErrorType, Result};
use pingora_http::{RequestHeader, ResponseHeader};
use pingora_proxy::{FailToProxy, ProxyHttp, Session};

use self::attempt::{Attempt, Breakage};
use self::batch::ResponseBatch;
use self::buffered_body::BufferedBody;
use self::call::Call;
use self::context::{RequestContext, Stage};
use self::decision::{Destination, Matched};
use self::relay::Relay;
use self::replay_buffer::ReplayBuffer;
use crate::access::own_secrets::OwnSecrets;
use crate::app::App;
use crate::credential::aws::{LONGEST_HASHED, Signer};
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

/// A signature covers the target as it is sent and, for most services, the body's hash.
async fn prepare_to_sign(
    call: &mut Call,
    session: &mut Session,
    ctx: &mut RequestContext,
) -> Result<()> {
    ctx.spelling = None;
    if call.auth.signer.as_deref().is_some_and(Signer::hashes_body) {
        let limit = call.plan.forward.max_body.unwrap_or(LONGEST_HASHED);
        let limit = limit.min(ctx.exchange.app.config.limits.checked_bodies) as usize;
        if !ctx.upload.has_ended {
            let held = BufferedBody::read(&ctx.exchange, session, limit).await;
            ctx.upload = ReplayBuffer::whole(Bytes::from_owner(ctx.raise(held)?));
        }
        let body = ctx.upload.so_far();
        ctx.raise(call.check_signed_body(&ctx.exchange, session.req_header(), &body))?;
        call.body_hash = Some(Digest::of(&body));
    }
    Ok(())
}

impl Proxy {
    /// Stands for `connected_to_upstream`, whose future would be boxed.
    async fn connected(&self, session: &mut Session, exchange: &mut Exchange) -> Result<()> {
        exchange.watch.report(Event::Connected);
        if grpc::is_call(session.req_header()) {
            exchange.watch.report(Event::Streaming);
        }
        // A replayed body passes the filter again.
        exchange.record.bytes_in = 0;
        if !session.is_body_done() {
            exchange.watch.report(Event::UploadStarted);
            if waits_to_continue(session) {
                Box::pin(send_continue(session)).await.map_err(Error::into_down)?;
            }
        }
        Ok(())
    }

    /// Stands for `response_body_filter`, which could not take a borrowed chunk. Replaces `chunk`
    /// with what may be sent on now, and returns what goes before that.
    fn response_chunk(
        &self,
        chunk: &mut Chunk,
        last: bool,
        batch: &mut ResponseBatch,
        ctx: &mut RequestContext,
    ) -> Result<Vec<u8>> {
        ctx.meter(chunk, last);
        let Stage::Relaying(relay) = &mut ctx.stage else { return ctx.out_of_order() };
        let mut held = relay.chunk(&mut ctx.exchange, chunk, last);
        if held.is_ok() && relay.has_false_digest() {
            held = relay.retract_digest(batch.head()).and(held);
        }
        ctx.raise(held)
    }
}

#[async_trait]
impl ProxyHttp for Proxy {
    type CTX = RequestContext;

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

    /// Routes the request and checks its token. Returns true if it has been answered here.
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

    /// Runs before each attempt, and ends the request once every address has been tried. The peer
    /// holds only the address, because the attempt's endpoint dials it.
    async fn upstream_peer(
        &self,
        _: &mut Session,
        ctx: &mut RequestContext,
    ) -> Result<Box<HttpPeer>> {
        let Stage::Admitted(call) = ctx.stage.take() else { return ctx.out_of_order() };
        let attempt = Attempt::begin(call, &mut ctx.exchange).await;
        let attempt = ctx.raise(attempt)?;
        let peer = Box::new(HttpPeer::new(attempt.address(), false, String::new()));
        ctx.stage = Stage::Attempting(attempt);
        Ok(peer)
    }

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
                trace.attempt_ends(Some(call.history.failure.code));
            }
            ctx.stage = Stage::Admitted(call);
        }
        error.set_retry(matches!(ctx.stage, Stage::Admitted(_)));
        error
    }

    /// Makes the upstream's request from the client's: rewrites the target and the headers, removes
    /// the token, and adds the credential. `out` comes empty, with the upstream's HTTP version.
    async fn upstream_request_filter(
        &self,
        session: &mut Session,
        out: &mut RequestHeader,
        ctx: &mut RequestContext,
    ) -> Result<()> {
        ctx.follow_terms()?;
        let is_empty = session.is_body_empty();
        let sent = session.req_header();
        let RequestContext {
            stage: Stage::Attempting(attempt), exchange, metering, upload, ..
        } = ctx
        else {
            return ctx.out_of_order();
        };
        let made = attempt.rewriter(exchange, sent).draft(out.version).and_then(|mut draft| {
            if let Some(metering) = metering {
                metering.request(&mut draft, !is_empty);
            }
            attempt.complete_head(exchange, sent, &mut draft)?;
            attempt.call.check_outgoing(draft.map(), !is_empty)?;
            let read = || upload.length().filter(|_| !framing::has_transfer_coding(&sent.headers));
            let length = is_empty.then_some(0).or_else(read).or_else(|| content_length(sent));
            framing::request(&mut draft, length);
            draft.finish().ok_or(Refusal::UNSAFE_TARGET)
        });
        (*out, ctx.head_patch) = ctx.raise(made)?;
        Ok(())
    }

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
            // What goes through a WebSocket is no body.
            let length = if session.was_upgraded() { 0 } else { ctx.exchange.record.bytes_in };
            ctx.raise(attempt.call.plan.check_body_size(length))?;
            *body = Some(ctx.exchange.watch.track(chunk, Side::Upstream));
        }
        if last {
            ctx.exchange.watch.report(Event::UploadEnded);
        }
        if let Some(metering) = &mut ctx.metering {
            // An HTTP/2 client can send all that it declared, and never end its stream.
            metering.is_sent |=
                last || content_length(session.req_header()) == Some(ctx.exchange.record.bytes_in);
        }
        Ok(())
    }

    /// Runs for each interim response, and then for the final one.
    async fn response_filter(
        &self,
        session: &mut Session,
        response: &mut ResponseHeader,
        ctx: &mut RequestContext,
    ) -> Result<()> {
        let Stage::Attempting(mut attempt) = ctx.stage.take() else { return ctx.out_of_order() };
        if let Some(trace) = &mut ctx.exchange.record.trace
            && (!response.status.is_informational()
                || response.status == StatusCode::SWITCHING_PROTOCOLS)
        {
            trace.attempt_answered(response.status.as_u16());
        }
        if attempt.prepares_retry(response, ctx.upload.is_repeatable()).await {
            ctx.stage = Stage::Attempting(attempt);
            return Err(Error::new_up(ErrorType::HTTPStatus(response.status.as_u16())));
        }
        if let Some(metering) =
            ctx.metering.as_mut().filter(|_| !response.status.is_informational())
        {
            metering.response(response);
            ctx.meter(&mut Bytes::new().into(), false);
        }
        let notes =
            ctx.raise(attempt.response_head(&ctx.exchange, session.req_header(), response))?;
        if response.status.is_informational() && response.status != StatusCode::SWITCHING_PROTOCOLS
        {
            framing::response(response, session.req_header());
            ctx.stage = Stage::Attempting(attempt);
            return Ok(());
        }
        ctx.upload.forget();
        let relay = Relay::begin(attempt, notes, &mut ctx.exchange, session, response);
        ctx.stage = Stage::Relaying(ctx.raise(relay)?);
        Ok(())
    }

    async fn response_trailer_filter(
        &self,
        _: &mut Session,
        trailers: &mut http::HeaderMap,
        ctx: &mut RequestContext,
    ) -> Result<Option<Bytes>> {
        let Stage::Relaying(relay) = &mut ctx.stage else { return ctx.out_of_order() };
        let held = relay.trailers(&mut ctx.exchange, trailers);
        ctx.raise(held)
    }

    /// Runs when an attempt fails after connecting, and decides whether to make another.
    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        _: &mut Session,
        mut error: Box<Error>,
        ctx: &mut RequestContext,
        reused: bool,
    ) -> Box<Error> {
        ctx.exchange.watch.report(Event::AttemptFailed);
        let mut again = None;
        if ctx.exchange.refusal().is_none() {
            let breakage = Breakage { reused, repeatable: ctx.upload.is_repeatable() };
            again = match ctx.stage.take() {
                Stage::Attempting(attempt) => attempt.broke_off(&error, breakage),
                Stage::Relaying(relay) => {
                    relay.attempt.broke_off(&error, Breakage { repeatable: false, ..breakage })
                }
                Stage::Local | Stage::Admitted(_) => None,
            };
        }
        error.set_retry(again.is_some());
        if let Some(call) = again {
            if let Some(trace) = &mut ctx.exchange.record.trace {
                let is_passed_over = matches!(error.etype(), ErrorType::HTTPStatus(_));
                trace.attempt_ends((!is_passed_over).then_some(call.history.failure.code));
            }
            ctx.stage = Stage::Admitted(call);
        }
        error
    }

    /// Runs once a request has failed for good, and tells the client if it still can.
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
            // The response is left unfinished, so that it cannot be taken for whole.
            _ => exchange.watch.report(Event::BrokeOff),
        }
        FailToProxy {
            error_code: refusal.map_or(0, |refusal| refusal.status),
            can_reuse_downstream: false,
        }
    }
}

/// What the client is told of an error; `None` if the client has gone.
fn refusal_for(error: &Error) -> Option<Refusal> {
    use ErrorType::{ConnectionClosed, H2Error, ReadError, WriteError};
    match (error.esource(), error.etype()) {
        (ErrorSource::Upstream, _) if is_tls_error(error) => Some(Refusal::UPSTREAM_TLS),
        (ErrorSource::Upstream, _) => Some(Refusal::UPSTREAM_FAILED),
        (_, ReadError | WriteError | ConnectionClosed | H2Error) => None,
        (ErrorSource::Downstream, _) => Some(Refusal::MALFORMED),
        _ => Some(Refusal::INTERNAL),
    }
}
