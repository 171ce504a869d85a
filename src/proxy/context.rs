//! The state that a request keeps between the hooks of the `ProxyHttp`.

use pingora_core::{Error, ErrorType, Result};

use super::attempt::Attempt;
use super::call::Call;
use super::follow_up;
use super::relay::Relay;
use super::replay_buffer::ReplayBuffer;
use crate::downstream::exchange::Exchange;
use crate::message::head_patch::HeadPatch;
use crate::message::part::Chunk;
use crate::message::refusal::Refusal;
use crate::message::request_line::OriginalTarget;
use crate::meter::call::Metering;

pub struct RequestContext {
    pub exchange: Exchange,
    pub stage: Stage,
    pub upload: ReplayBuffer,
    /// The client's raw form of the target, if it had to be percent-encoded for parsing.
    pub spelling: Option<OriginalTarget>,
    /// The parts of the current attempt's request head that Pingora's `RequestHeader` does not
    /// hold: the letter case of header names, and Keyward's own header lines.
    pub head_patch: HeadPatch,
    pub metering: Option<Box<Metering>>,
}

/// How far a request has progressed. Each stage owns the value of the previous stage.
#[derive(Default)]
pub enum Stage {
    /// No upstream is involved, so any response must come from Keyward itself. A request starts at
    /// this stage, and returns to it after a failure that will not be retried.
    #[default]
    Local,
    Admitted(Box<Call>),
    Attempting(Attempt),
    Relaying(Box<Relay>),
}

impl Stage {
    pub fn take(&mut self) -> Self {
        std::mem::take(self)
    }

    pub fn is_between_attempts(&self) -> bool {
        matches!(self, Self::Admitted(_))
    }

    pub fn attempt(&self) -> Option<&Attempt> {
        match self {
            Self::Attempting(attempt) => Some(attempt),
            Self::Relaying(relay) => Some(&relay.attempt),
            Self::Local | Self::Admitted(_) => None,
        }
    }
}

impl RequestContext {
    /// Converts a refusal into a Pingora error, and records it for `fail_to_proxy` to send.
    pub fn raise<T>(&mut self, result: Result<T, Refusal>) -> Result<T> {
        result.map_err(|refusal| {
            self.exchange.record.refusal = Some(refusal);
            Error::new_in(ErrorType::HTTPStatus(refusal.status))
        })
    }

    /// Passes a chunk of the response to the meter. The call is charged as soon as its cost is
    /// known, which is before the client receives the last chunk.
    pub fn meter(&mut self, chunk: &mut Chunk, last: bool) {
        if let Some(metering) = &mut self.metering {
            metering.chunk(chunk, last);
            while let Some(charge) = metering.charge_turn() {
                self.exchange.charge(charge);
            }
            if metering.has_read_all() {
                self.exchange.settle(metering);
            }
        }
    }

    /// Ends a WebSocket whose budget has no room for another turn.
    #[inline]
    pub fn check_tab(&mut self) -> Result<()> {
        match self.metering.as_ref().and_then(|metering| metering.tab.as_ref()) {
            Some(tab) if tab.is_refused() => self.raise(Err(Refusal::BUDGET)),
            _ => Ok(()),
        }
    }

    /// Checks a request in progress against its grant's new terms, if the grant has changed.
    pub fn recheck_terms(&mut self) -> Result<()> {
        let exchange = &mut self.exchange;
        let changed = exchange.record.grant.as_ref().filter(|grant| grant.is_superseded());
        let latest = changed.and_then(|grant| exchange.app.gate.mirror.grant(&grant.id));
        let Some((latest, attempt)) = latest.zip(self.stage.attempt()) else { return Ok(()) };
        let allowed = attempt.call.is_allowed_by(&latest, exchange.remote_ip);
        exchange.record.grant = Some(latest);
        self.raise(allowed)
    }

    /// Returns an internal error. A hook that is called at the wrong stage uses this to fail
    /// closed.
    pub fn out_of_order<T>(&mut self) -> Result<T> {
        self.raise(Err(Refusal::INTERNAL))
    }
}

/// Reports an upstream timeout and settles the meter. This happens on drop because a request that
/// times out is often cancelled without any hook being called.
impl Drop for RequestContext {
    fn drop(&mut self) {
        if let Some(attempt) = self.stage.attempt()
            && let Some(refusal @ Refusal::UPSTREAM_TIMEOUT) = self.exchange.refusal()
        {
            attempt.backend_failed(refusal, "it was silent for too long");
        }
        let Some(mut metering) = self.metering.take() else { return };
        metering.has_upstream_failed = self
            .exchange
            .refusal()
            .is_some_and(|refusal| refusal.status == 502 && refusal.code.starts_with("upstream_"));
        let has_timed_out = self.exchange.refusal().is_some_and(|refusal| refusal.status == 504);
        match metering.abandoned.take().filter(|_| !has_timed_out) {
            Some(upstream) => follow_up::start(upstream, metering, &mut self.exchange),
            None => self.exchange.settle(&mut metering),
        }
    }
}
