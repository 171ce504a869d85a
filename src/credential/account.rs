//! Tracks whether an upstream accepts the operator's credential, so that Keyward does not lock the
//! account by repeating a bad login.
//!
//! All the routes that send the same credential to the same server share one `Account`.

use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::MutexGuard;
use tokio::time::timeout;

use crate::clock::{self, HOUR, Millis};
use crate::message::refusal::Refusal;

/// How long probes and calls stay stopped after a refusal. Servers commonly forget failed logins
/// after 15 or 30 minutes.
pub const COOLDOWN: Millis = HOUR;

/// Probes stop for good after this many refusals in a row. Some servers never forget failed logins,
/// and lock an account at the third.
const MAX_REFUSALS_FOR_PROBES: u32 = 2;

/// The longest time that a call waits for the first response to show whether the credential works.
/// The call is then sent anyway, because the API may just be slow.
const LONGEST_FIRST_WAIT: Duration = Duration::from_secs(5);

/// The longest time that a call waits for its turn after a refusal. The call is then refused.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// What one response shows about the credential.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Accepted,
    Refused,
    /// A probe got a response such as 403. That may be a refusal, but it may also concern only the
    /// probe's path.
    Forbidden,
    /// The response, such as a 404, may have been sent without a look at the credential.
    Unknown,
}

impl Verdict {
    /// Returns the verdict of a response that is not a refusal.
    pub fn of_status(status: u16) -> Self {
        if matches!(status, 101 | 200..300 | 304) { Self::Accepted } else { Self::Unknown }
    }
}

/// The refusals since the credential was last accepted. This state machine never reads a clock.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct LoginHistory {
    pub refusals: u32,
    forbidden_probes: u32,
    /// The time of the last refusal or forbidden probe, on the monotonic clock.
    pub refused_at: Millis,
    /// Whether there has been a response, and no refusal since the credential was last accepted.
    seems_to_work: bool,
}

impl LoginHistory {
    fn record(&mut self, verdict: Verdict, now: Millis) {
        match verdict {
            Verdict::Accepted => *self = Self::default(),
            Verdict::Refused => {
                (self.refusals, self.refused_at) = (self.refusals.saturating_add(1), now)
            }
            Verdict::Forbidden => {
                (self.forbidden_probes, self.refused_at) = (self.forbidden_probes + 1, now)
            }
            Verdict::Unknown => {}
        }
        self.seems_to_work = self.refusals == 0;
    }

    pub fn allows_probe(&self, now: Millis) -> bool {
        match self.refusals.saturating_add(self.forbidden_probes) {
            0 => true,
            count => count < MAX_REFUSALS_FOR_PROBES && self.refused_at + COOLDOWN <= now,
        }
    }

    /// Whether calls are stopped on a route whose `health.refusals` is `limit`.
    pub fn stops_calls(&self, limit: u32, now: Millis) -> bool {
        self.refusals >= limit && now < self.refused_at + COOLDOWN
    }
}

/// The right to send the credential while no probe or other waiting call does.
pub type Turn<'a> = MutexGuard<'a, ()>;

#[derive(Default)]
pub struct Account {
    history: Mutex<LoginHistory>,
    /// Whether the credential works and has no refusals. It spares ordinary responses the lock.
    is_settled: AtomicBool,
    turn: tokio::sync::Mutex<()>,
}

impl Account {
    pub fn history(&self) -> LoginHistory {
        *self.history.lock()
    }

    /// Whether a response that is not a refusal would change nothing.
    #[inline]
    pub fn is_settled(&self) -> bool {
        self.is_settled.load(Relaxed)
    }

    pub fn record(&self, verdict: Verdict) {
        let mut history = self.history.lock();
        history.record(verdict, clock::monotonic());
        let settled = LoginHistory { seems_to_work: true, ..LoginHistory::default() };
        self.is_settled.store(*history == settled, Relaxed);
    }

    pub async fn take_turn(&self) -> Turn<'_> {
        self.turn.lock().await
    }

    /// Admits a call on a route whose `health.refusals` is `limit`.
    ///
    /// Until the credential seems to work, calls take turns. Otherwise a burst of calls would send
    /// a wrong password many times before the first refusal arrived. The caller must keep the turn
    /// until it has recorded the verdict.
    pub async fn admit(&self, limit: u32) -> Result<Option<Turn<'_>>, Refusal> {
        let check = || match self.history() {
            history if history.stops_calls(limit, clock::monotonic()) => {
                Err(Refusal::CALLS_STOPPED)
            }
            history => Ok(history.seems_to_work),
        };
        if self.is_settled() || check()? {
            return Ok(None);
        }
        let mut waiting = pin!(self.take_turn());
        let mut turn = timeout(LONGEST_FIRST_WAIT, &mut waiting).await.ok();
        if turn.is_none() && !check()? && self.history().refusals > 0 {
            turn = Some(
                timeout(LONGEST_WAIT - LONGEST_FIRST_WAIT, waiting)
                    .await
                    .map_err(|_| Refusal::CALLS_STOPPED)?,
            );
        }
        Ok(if check()? { None } else { turn })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn probes_try_a_refused_credential_only_once_more() {
        for verdict in [Verdict::Refused, Verdict::Forbidden] {
            let mut history = LoginHistory::default();
            history.record(verdict, 0);
            assert!(!history.allows_probe(COOLDOWN - 1) && history.allows_probe(COOLDOWN));
            history.record(verdict, COOLDOWN);
            history.record(Verdict::Unknown, COOLDOWN);
            assert!(!history.allows_probe(1000 * COOLDOWN));
            history.record(Verdict::Accepted, COOLDOWN);
            assert!(history.allows_probe(COOLDOWN));
        }
    }

    #[test]
    fn calls_stop_after_refusals_in_a_row_and_get_one_try_after_each_cooldown() {
        use Verdict::*;
        let mut history = LoginHistory::default();
        for verdict in [Refused, Refused, Accepted, Refused, Forbidden, Unknown, Refused] {
            history.record(verdict, 0);
            assert!(!history.stops_calls(3, 0));
        }
        for now in [5, 5 + COOLDOWN] {
            history.record(Refused, now);
            assert!(history.stops_calls(3, now + COOLDOWN - 1));
            assert!(!history.stops_calls(3, now + COOLDOWN));
        }
    }
}
