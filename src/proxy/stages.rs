//! What happens to a forwarded request at each of Pingora's hooks, in order.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, StatusCode, Version, header};
use pingora::Error;
use pingora_http::{RequestHeader, ResponseHeader};
use pingora_proxy::Session;

use super::body::BodyFilters;
use super::decision::Plan;
use super::exchange::Exchange;
use super::relay::{Attempt, Relay};
use super::rewrite;
use super::rewrite::{Call, upgrades_to_websocket};
use super::watch::{Direction, Phase};
use crate::access::presented;
use crate::hooks::Request;
use crate::message::headers::{Head, media_type};
use crate::message::request::{content_length, is_websocket};
use crate::refusal::Refusal;
use crate::telemetry::OncePerSecond;
use crate::telemetry::metrics::METRICS;
use crate::upstream::echo;
use crate::upstream::echo::{Withheld, range};

const CREDENTIAL_REFUSED: &str = "credential_refused";

impl Exchange {
    /// The access check. Leaves a permit in `self.relay`.
    pub(super) async fn admit(
        &mut self,
        head: &RequestHeader,
        plan: Plan<'static>,
    ) -> Result<(), Refusal> {
        let identity = match plan.forward.public {
            true => None,
            false => Some(
                self.identify(presented::find(&head.headers, plan.query_token.as_deref())).await?,
            ),
        };
        plan.check_body_size(content_length(head).unwrap_or(0))?;
        let (app, target) = (self.app, plan.target(head));
        let request = Request {
            head,
            target,
            route: plan.route,
            grant: self.grant.as_deref(),
            remote_ip: self.remote_ip,
        };
        let mut auth = None;
        // Whatever can still refuse the call comes before it is counted.
        let last_checks = async {
            if let Some(hooks) = app.hooks {
                hooks.admit(&request).await?;
            }
            auth = Some(plan.forward.upstream.credential.auth().await.map_err(|_| {
                METRICS
                    .upstream_errors
                    .with_label_values(&[&plan.route.name, Refusal::CREDENTIAL_UNAVAILABLE.code])
                    .inc();
                Refusal::CREDENTIAL_UNAVAILABLE
            })?);
            Ok(())
        };
        let permit = app
            .gate
            .permit(identity.as_ref(), plan.route, &plan.readings, last_checks, &mut self.usage)
            .await?;
        let mut state = self.watch.state();
        (state.token, state.timeouts) =
            (identity.map(|identity| identity.digest), plan.forward.timeouts);
        self.relay = Some(Relay::new(permit, plan, auth.ok_or(Refusal::INTERNAL)?));
        Ok(())
    }

    pub(super) fn relay(&mut self) -> Result<&mut Relay, Refusal> {
        self.relay.as_deref_mut().ok_or(Refusal::INTERNAL)
    }

    fn call<'a>(&'a self, head: &'a RequestHeader) -> Result<Call<'a>, Refusal> {
        let relay = self.relay.as_deref().ok_or(Refusal::INTERNAL)?;
        let (route, grant) = (relay.permit.route(), self.grant.as_deref());
        Ok(Call {
            config: &self.app.config,
            hooks: self.app.hooks,
            peer: &self.watch.client.peer,
            request: Request {
                head,
                target: relay.plan.target(head),
                route,
                grant,
                remote_ip: self.remote_ip,
            },
            readings: &relay.plan.readings,
            request_id: &self.request_id,
            forward: relay.permit.forward(),
            backend: relay.backend(),
            template: &relay.permit.forward().templates[relay.choice.map_or(0, |(index, _)| index)],
            auth: &relay.auth,
            range_to_the_end: relay.range_to_the_end,
        })
    }

    pub(super) fn connected(&mut self, uploading: bool, socket: Option<(RawFd, SocketAddr)>) {
        // A replayed body passes the filter again.
        self.bytes_in = 0;
        let mut state = self.watch.state();
        (state.phase, state.since) = (Phase::Forwarding, Instant::now());
        (state.uploading, state.upstream) = (uploading, socket);
    }

    pub(super) fn rewrite_request(
        &mut self,
        sent: &RequestHeader,
        out: &mut RequestHeader,
    ) -> Result<(), Refusal> {
        self.relay()?.asked = self.call(sent)?.request(out)?;
        Ok(())
    }

    pub(super) fn request_chunk(
        &mut self,
        body: &mut Option<Bytes>,
        last: bool,
        tunnel: bool,
    ) -> Result<(), Refusal> {
        if let Some(chunk) = body.take_if(|chunk| !chunk.is_empty()) {
            self.bytes_in += chunk.len() as u64;
            let total = if tunnel { 0 } else { self.bytes_in };
            self.relay()?.plan.check_body_size(total)?;
            *body = Some(self.watch.track(chunk, Direction::ToUpstream));
        }
        if last {
            self.watch.state().uploading = false;
        }
        Ok(())
    }

    /// Whether `response` is to be passed over, and the request sent again in another form.
    pub(super) fn asks_again(&mut self, session: &Session, response: &ResponseHeader) -> bool {
        self.relay().is_ok_and(|relay| {
            relay.asks_again = !relay.range_to_the_end
                && range::refuses_margin(&relay.asked, response)
                && !session.retry_buffer_truncated();
            relay.range_to_the_end |= relay.asks_again;
            relay.asks_again
        })
    }

    pub(super) fn response_head(
        &mut self,
        session: &mut Session,
        response: &mut ResponseHeader,
    ) -> Result<(), Refusal> {
        let upgrades = response.status == StatusCode::SWITCHING_PROTOCOLS;
        if upgrades && !(is_websocket(session.req_header()) && upgrades_to_websocket(response)) {
            let why = "it switched to a protocol that was not asked for";
            self.relay()?.report(Refusal::UPSTREAM_FAILED.code, why);
            return Err(Refusal::UPSTREAM_FAILED);
        }
        let call = self.call(session.req_header())?;
        if call.auth.scanner.as_ref().is_some_and(|scanner| echo::mask_head(scanner, response)) {
            self.note_echo("masked", "its header holds the credential");
        }
        call.response(response);
        let now = Instant::now();
        self.watch.state().since = now;
        if response.status.is_informational() && !upgrades {
            return Ok(());
        }
        let asked = &self.relay.as_ref().ok_or(Refusal::INTERNAL)?.asked;
        let filters = BodyFilters::new(&call, asked, response).map_err(|why| self.withhold(why))?;
        let relay = self.relay()?;
        (relay.filters, relay.answered_at) = (filters, Some(now));
        relay.backend().health.succeeded();
        if response.status == StatusCode::UNAUTHORIZED && relay.auth.is_some() {
            relay.report(CREDENTIAL_REFUSED, "the upstream refused the route's credential");
            relay.permit.forward().upstream.credential.refused(&relay.auth);
            self.remark = Some(CREDENTIAL_REFUSED);
        }

        response.set_version(Version::HTTP_11);
        if session.req_header().version == Version::HTTP_10 {
            response.unset(&header::TRANSFER_ENCODING);
            self.watch.state().close_delimited = true;
        }
        if upgrades || media_type(&response.headers).eq_ignore_ascii_case(b"text/event-stream") {
            self.watch.state().streaming = true;
        }
        self.finish_head(session, response);
        Ok(())
    }

    pub(super) fn response_chunk(
        &mut self,
        body: &mut Option<Bytes>,
        last: bool,
        http2: bool,
    ) -> Result<(), Refusal> {
        let filters = &mut self.relay()?.filters;
        let had_masked = filters.has_masked();
        let (pushed, has_masked) = (filters.push(body, last), filters.has_masked());
        pushed.map_err(|why| self.withhold(why))?;
        if has_masked && !had_masked {
            self.note_echo("masked", "its body holds the credential");
        }
        self.bytes_out += body.as_ref().map_or(0, |chunk| chunk.len() as u64);
        let mut state = self.watch.state();
        // After a cut, the end of the connection must not pass for the end of the body.
        state.verdict.map_or(Ok(()), Err)?;
        if !last {
            state.since = Instant::now();
        }
        drop(state);
        // On HTTP/1 the socket itself tells when the client is not reading.
        if http2 {
            *body = body.take().map(|chunk| self.watch.track(chunk, Direction::ToClient));
        }
        Ok(())
    }

    /// Returns what was being held back of the body, which then takes the trailers' place.
    pub(super) fn response_trailers(
        &mut self,
        trailers: &mut HeaderMap,
        http2: bool,
    ) -> Result<Option<Bytes>, Refusal> {
        let relay = self.relay()?;
        rewrite::trailers(relay.permit.forward(), trailers);
        if let Some(scanner) = &relay.auth.scanner {
            echo::mask_trailers(scanner, trailers);
        }
        let mut held = None;
        self.response_chunk(&mut held, true, http2)?;
        Ok(held.filter(|held| !held.is_empty()))
    }

    /// Returns whether to try again.
    pub(super) fn attempt_failed(
        &mut self,
        session: &Session,
        error: &Error,
        reused: bool,
    ) -> bool {
        let mut state = self.watch.state();
        (state.phase, state.upstream) = (Phase::Local, None);
        state.uploading = false;
        if state.verdict.or(self.refusal).is_some() {
            return false;
        }
        drop(state);
        let harmless = self.relay().is_ok_and(|relay| relay.plan.readings.is_safe());
        let attempt = Attempt { reused, harmless, repeatable: !session.retry_buffer_truncated() };
        self.relay().is_ok_and(|relay| {
            std::mem::take(&mut relay.asks_again) || relay.broke_off(error, attempt)
        })
    }

    fn withhold(&self, why: Withheld) -> Refusal {
        self.note_echo("withheld", &why.to_string());
        Refusal::ECHO
    }

    fn note_echo(&self, action: &str, why: &str) {
        static LOG_LIMIT: OncePerSecond = OncePerSecond::new();
        let route = self.matched.route.map_or("", |route| &route.name);
        METRICS.echoes.with_label_values(&[route, action]).inc();
        if LOG_LIMIT.is_due() {
            log::warn!("route {route}: the echo guard {action} a reply: {why}");
        }
    }
}
