//! What a request keeps between its hooks.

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
use crate::message::request_line::Spelling;
use crate::meter::call::Metering;

pub struct RequestContext {
    pub exchange: Exchange,
    pub stage: Stage,
    pub upload: ReplayBuffer,
    pub spelling: Option<Spelling>,
    /// What belongs to the present attempt's head, and is not in Pingora's type for it.
    pub head_patch: HeadPatch,
    pub metering: Option<Box<Metering>>,
}

/// How far a request has come. Each stage is made from the one before it, and owns that.
#[derive(Default)]
pub enum Stage {
    /// The request has no permit, or has failed for good.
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
    /// Carries a refusal through the hooks' errors to `fail_to_proxy`.
    pub fn raise<T>(&mut self, result: Result<T, Refusal>) -> Result<T> {
        result.map_err(|refusal| {
            self.exchange.record.refusal = Some(refusal);
            Error::new_in(ErrorType::HTTPStatus(refusal.status))
        })
    }

    /// Shows the meter a piece of the response. The charge is made before the client has the last.
    pub fn meter(&mut self, chunk: &mut Chunk, last: bool) {
        if let Some(metering) = &mut self.metering {
            metering.chunk(chunk, last);
            if metering.has_read_all() {
                self.exchange.charge(metering.charge());
            }
        }
    }

    /// Holds a request that is under way to its grant's terms, if those have changed.
    pub fn follow_terms(&mut self) -> Result<()> {
        let exchange = &mut self.exchange;
        let changed = exchange.record.grant.as_ref().filter(|grant| grant.is_superseded());
        let latest = changed.and_then(|grant| exchange.app.gate.mirror.grant(&grant.id));
        let Some((latest, attempt)) = latest.zip(self.stage.attempt()) else { return Ok(()) };
        let allowed = attempt.call.is_allowed_by(&latest, exchange.remote_ip);
        exchange.record.grant = Some(latest);
        self.raise(allowed)
    }

    /// Fails closed if a hook is called at a stage where it has no place.
    pub fn out_of_order<T>(&mut self) -> Result<T> {
        self.raise(Err(Refusal::INTERNAL))
    }
}

/// A request that times out is often just dropped, with no hook to say so.
impl Drop for RequestContext {
    fn drop(&mut self) {
        if let Some(attempt) = self.stage.attempt()
            && let Some(refusal @ Refusal::UPSTREAM_TIMEOUT) = self.exchange.refusal()
        {
            attempt.backend_failed(refusal, "it was silent for too long");
        }
        let Some(mut metering) = self.metering.take() else { return };
        // An operator who stops a client wants the upstream to stop too.
        let grant = self.exchange.record.grant.as_ref();
        let is_stopped = grant.is_some_and(|grant| grant.is_revoked() || grant.terms.paused)
            || self.exchange.refusal().is_some_and(|refusal| refusal.status == 504);
        match metering.abandoned.take().filter(|_| !is_stopped) {
            Some(upstream) => follow_up::start(upstream, metering, self.exchange.hand_over()),
            None => self.exchange.charge(metering.charge()),
        }
    }
}
