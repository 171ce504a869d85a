//! The retry policy for the services that Keyward itself calls: the ACME CA, the vault, OAuth token
//! endpoints and the trace collector.
//!
//! A failure is either passing, like an outage, or lasting, like a wrong secret. A lasting failure
//! is retried much later, because services punish repeated bad requests. No retry comes before the
//! time that the service gave in `Retry-After`.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};

use super::client::{CallError, ServiceResponse};
use crate::clock::{self, Millis};

/// The longest `Retry-After` that is obeyed. Let's Encrypt's longest rate limit is a week.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(7 * 86_400);

/// Why a call to a service failed, and what that means for a retry.
#[derive(Clone, Debug, Deserialize, Serialize, thiserror::Error)]
#[error("{cause}")]
pub struct ServiceError {
    /// A description for the operator. It must not contain a secret.
    pub cause: String,
    /// Whether the same call will probably fail until someone changes something.
    pub is_lasting: bool,
    pub retry_after: Option<Duration>,
}

impl ServiceError {
    pub fn passing(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), is_lasting: false, retry_after: None }
    }

    pub fn lasting(cause: impl Into<String>) -> Self {
        Self { is_lasting: true, ..Self::passing(cause) }
    }

    /// Classifies an error response by its status, and reads its `Retry-After`.
    pub fn of(response: &ServiceResponse, cause: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            is_lasting: !matches!(response.status, 408 | 425 | 429 | 500 | 502..),
            retry_after: retry_after(&response.headers, SystemTime::now()),
        }
    }
}

impl From<CallError> for ServiceError {
    fn from(error: CallError) -> Self {
        Self { is_lasting: matches!(error, CallError::Path), ..Self::passing(error.to_string()) }
    }
}

/// Reads `Retry-After`, which is a number of seconds or a date. A date is compared with the
/// response's own `Date` if there is one, because the service's clock may differ from `now`.
pub fn retry_after(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok().map(str::trim);
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let seconds = text(header::RETRY_AFTER)?.parse::<f64>().ok().filter(|seconds| *seconds >= 0.0);
    let wait = match seconds {
        Some(seconds) => Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX),
        None => {
            date(header::RETRY_AFTER)?.duration_since(date(header::DATE).unwrap_or(now)).ok()?
        }
    };
    Some(wait.min(LONGEST_RETRY_AFTER))
}

/// How long to wait after the failures of one service.
pub struct Schedule {
    /// The delay after the first passing failure.
    pub passing: Duration,
    /// The delay after the first lasting failure.
    pub lasting: Duration,
    /// Each further failure of the same kind multiplies the delay by this factor.
    pub factor: u32,
    /// The limit on the delay, unless `Retry-After` asks for more.
    pub longest: Duration,
}

/// The failures of a call since its last success, and when it may be tried again.
///
/// This state machine does no I/O and never reads a clock. Its fields are a stored format, because
/// the ACME client saves it across restarts.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Backoff {
    passing_failures: u32,
    lasting_failures: u32,
    last_error: Option<ServiceError>,
    failed_at: Millis,
    delay: Duration,
}

impl Backoff {
    /// Records a failure at the time `now`, and returns the delay before the next try.
    pub fn failed(&mut self, schedule: &Schedule, error: &ServiceError, now: Millis) -> Duration {
        let (failures, first) = match error.is_lasting {
            true => (&mut self.lasting_failures, schedule.lasting),
            false => (&mut self.passing_failures, schedule.passing),
        };
        let grown = first.saturating_mul(schedule.factor.saturating_pow(*failures));
        *failures = failures.saturating_add(1);
        let own_delay = grown.min(schedule.longest);
        // The jitter keeps the nodes of a cluster from retrying together. It only adds time, so a
        // retry is never early.
        let jitter = own_delay.mul_f64(fastrand::f64() / 4.0);
        self.delay = own_delay.max(error.retry_after.unwrap_or_default()) + jitter;
        (self.last_error, self.failed_at) = (Some(error.clone()), now);
        self.delay
    }

    pub fn reset(&mut self) {
        *self = Self::default();
    }

    /// Returns how long the next try must still wait at the time `now`.
    pub fn remaining(&self, now: Millis) -> Duration {
        self.delay.saturating_sub(Duration::from_millis(now.saturating_sub(self.failed_at)))
    }

    /// Fails with the last error if it is too early for another try. The error's `retry_after` is
    /// the remaining wait.
    pub fn check(&self, now: Millis) -> Result<(), ServiceError> {
        match (&self.last_error, self.remaining(now)) {
            (Some(error), wait) if !wait.is_zero() => {
                Err(ServiceError { retry_after: Some(wait), ..error.clone() })
            }
            _ => Ok(()),
        }
    }

    /// Shortens the delay to `longest`, or to the service's `Retry-After` if that is longer.
    pub fn shorten(&mut self, longest: Duration) {
        let asked = self.last_error.as_ref().and_then(|error| error.retry_after);
        self.delay = self.delay.min(longest.max(asked.unwrap_or_default()));
    }

    pub fn last_error(&self) -> Option<&ServiceError> {
        self.last_error.as_ref()
    }

    pub fn lasting_failures(&self) -> u32 {
        self.lasting_failures
    }
}

/// Makes a call, and retries its passing failures. It gives up if the next try would start more
/// than `patience` after the first.
pub async fn with_retries<T, F>(
    schedule: &Schedule,
    patience: Duration,
    mut call: impl FnMut() -> F,
) -> Result<T, ServiceError>
where
    F: Future<Output = Result<T, ServiceError>>,
{
    let deadline = clock::monotonic() + clock::millis(patience);
    let mut backoff = Backoff::default();
    loop {
        let error = match call().await {
            Err(error) if !error.is_lasting => error,
            result => return result,
        };
        let now = clock::monotonic();
        let delay = backoff.failed(schedule, &error, now);
        if now + clock::millis(delay) > deadline {
            return Err(error);
        }
        tokio::time::sleep(delay).await;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const SCHEDULE: Schedule = Schedule {
        passing: Duration::from_secs(1),
        lasting: Duration::from_secs(60),
        factor: 2,
        longest: Duration::from_secs(600),
    };

    #[test]
    fn retry_after_is_seconds_or_a_date_on_the_services_own_clock() {
        let now = httpdate::parse_http_date("Thu, 24 Dec 2026 12:00:00 GMT").unwrap();
        for (value, date, seconds) in [
            ("120", "", Some(120.0)),
            ("1.5", "", Some(1.5)),
            ("99999999999999999999999", "", Some(604_800.0)),
            ("Thu, 24 Dec 2026 12:00:30 GMT", "", Some(30.0)),
            ("Thu, 24 Dec 2026 11:00:30 GMT", "Thu, 24 Dec 2026 11:00:00 GMT", Some(30.0)),
            ("Thu, 24 Dec 2026 11:00:30 GMT", "", None),
            ("-1", "", None),
            ("NaN", "", None),
            ("soon", "", None),
        ] {
            let headers = [(header::RETRY_AFTER, value), (header::DATE, date)];
            let headers =
                HeaderMap::from_iter(headers.map(|(name, text)| (name, text.parse().unwrap())));
            assert_eq!(retry_after(&headers, now), seconds.map(Duration::from_secs_f64), "{value}");
        }
    }

    #[test]
    fn delays_differ_and_can_be_shortened_only_down_to_retry_after() {
        let mut error = ServiceError::lasting("no");
        let delay = || Backoff::default().failed(&SCHEDULE, &error, 0);
        assert_ne!(delay(), delay());

        let mut backoff = Backoff::default();
        for asked in [None, Some(Duration::from_secs(30))] {
            error.retry_after = asked;
            backoff.failed(&SCHEDULE, &error, 0);
            backoff.shorten(Duration::ZERO);
            assert_eq!(backoff.remaining(0), asked.unwrap_or_default());
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        /// Each event is a success, or a failure with its kind and its `Retry-After`.
        #[test]
        fn no_try_is_early_or_much_too_late(
            events in prop::collection::vec(
                prop::option::weighted(0.95, (any::<bool>(), prop::option::of(0..2000u64))),
                1..80,
            ),
        ) {
            let (mut backoff, mut now) = (Backoff::default(), 5000);
            let mut expected = [1, 60];
            for event in events {
                prop_assert!(backoff.check(now).is_ok());
                let Some((is_lasting, asked)) = event else {
                    backoff.reset();
                    expected = [1, 60];
                    continue;
                };
                let retry_after = asked.map(Duration::from_secs);
                let error = ServiceError { cause: "why".into(), is_lasting, retry_after };
                backoff.failed(&SCHEDULE, &error, now);
                backoff = serde_json::from_value(serde_json::to_value(backoff).unwrap()).unwrap();

                let own = &mut expected[usize::from(is_lasting)];
                let earliest = now + 1000 * asked.unwrap_or(0).max(*own);
                prop_assert_eq!(backoff.check(earliest - 1).unwrap_err().cause, "why");
                now = earliest + 250 * *own;
                *own = (*own * 2).min(600);
            }
        }
    }
}
