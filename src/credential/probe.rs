//! Requests that Keyward sends to an upstream by itself, with the route's credential: the periodic
//! health probes, and the trial of `check --upstreams`.

use std::time::Duration;

use bytes::Bytes;
use http::Method;

use super::account::{Account, Verdict};
use super::auth::{Auth, TokenFields};
use super::digest::DigestHandshake;
use super::{Credential, rejection};
use crate::clock;
use crate::message::draft::Draft;
use crate::message::headers::Head;
use crate::upstream::Backend;
use crate::upstream::client::{CallError, ServiceResponse, call};
use crate::upstream::retry::{Backoff, Schedule, ServiceError};

/// The delays of one probe that keeps being refused while other requests seem to succeed. Those may
/// go to another server, or to a path that needs no login. So only the first retry is prompt.
const REFUSED_PROBE: Schedule = Schedule {
    passing: Duration::ZERO,
    lasting: Duration::from_secs(1),
    factor: 3600,
    longest: Duration::from_secs(86_400),
};

/// Builds a probe's target. The fields hold the parts of the credential that go in the path.
pub type ProbeTarget<'a> = &'a (dyn Fn(&TokenFields) -> Vec<u8> + Sync);

pub enum ProbeError {
    /// The token endpoint gave no token.
    Token(String),
    Call(CallError),
}

/// Starts a GET for `target`, with no credential.
pub fn draft(backend: &Backend, target: Vec<u8>) -> Draft {
    let mut head = Draft::new(Method::GET, target);
    head.set("Host", backend.endpoint.host_header.clone());
    head
}

pub async fn send(
    backend: &Backend,
    head: Draft,
    timeout: Duration,
) -> Result<ServiceResponse, CallError> {
    call(&backend.endpoint, head.into_cased().ok_or(CallError::Path)?, Bytes::new(), timeout).await
}

async fn authenticated(
    backend: &Backend,
    target: ProbeTarget<'_>,
    auth: &Auth,
    timeout: Duration,
) -> Result<ServiceResponse, CallError> {
    let mut target = target(&auth.fields);
    if let Some(pair) = auth.query_pair() {
        target.push(if target.contains(&b'?') { b'&' } else { b'?' });
        target.extend(pair);
    }
    let mut digest =
        auth.digest.as_ref().map(|login| DigestHandshake::new(login, backend.endpoint.id));
    loop {
        let mut head = draft(backend, target.clone());
        auth.add_to(&mut head);
        auth.sign(&mut head, None).map_err(|_| CallError::Path)?;
        if let Some(digest) = &mut digest {
            digest.sign(&mut head).map_err(|_| CallError::Path)?;
        }
        let response = send(backend, head, timeout).await?;
        if response.status != 401
            || !digest.as_mut().is_some_and(|digest| digest.answer_challenge(&response.headers))
        {
            return Ok(response);
        }
    }
}

fn verdict(response: &ServiceResponse, auth: &Auth) -> Verdict {
    let ServiceResponse { status, headers, body, .. } = response;
    match status {
        _ if !auth.is_some() => Verdict::Unknown,
        401 => Verdict::Refused,
        _ if rejection::in_head(*status, headers)
            || rejection::in_body(body, rejection::is_gzipped(headers)) =>
        {
            Verdict::Refused
        }
        403 => Verdict::Forbidden,
        _ => Verdict::of_status(*status),
    }
}

/// Sends a GET with the credential. Returns the response, and what it shows about the credential.
pub async fn probe(
    backend: &Backend,
    credential: &Credential,
    target: ProbeTarget<'_>,
    timeout: Duration,
) -> Result<(ServiceResponse, Verdict), ProbeError> {
    let auth = credential.auth().await.map_err(ProbeError::Token)?;
    let mut response =
        authenticated(backend, target, &auth, timeout).await.map_err(ProbeError::Call)?;
    // An access token may have been revoked before its expiry, so a new token gets one try.
    if verdict(&response, &auth) == Verdict::Refused {
        credential.refused(&auth);
        let new = credential.auth().await.map_err(ProbeError::Token)?;
        if !std::ptr::eq(&*new, &*auth) {
            response =
                authenticated(backend, target, &new, timeout).await.map_err(ProbeError::Call)?;
        }
    }
    let verdict = verdict(&response, &auth);
    Ok((response, verdict))
}

/// Whether `response` may be how this API refuses a login, although Keyward cannot be sure.
fn may_be_refusal(response: &ServiceResponse) -> bool {
    let location = response.headers.get("location").and_then(|value| value.to_str().ok());
    let location = location.unwrap_or_default().to_ascii_lowercase();
    matches!(response.status, 400 | 423)
        || ["login", "logon", "signin", "sign_in", "auth", "sso"]
            .iter()
            .any(|word| location.contains(word))
}

/// Probes `backend` at every `interval`, for as long as the worker runs. The probes pause after the
/// upstream has refused the credential.
pub async fn keep_probing(
    backend: &Backend,
    (credential, account): (&Credential, &Account),
    target: impl Fn(&TokenFields) -> Vec<u8> + Sync,
    interval: Duration,
) {
    let mut backoff = Backoff::default();
    loop {
        // The probes of one account take turns, so that only the first of them is refused.
        let turn = match credential.fixed() {
            Some(auth) if !auth.is_some() => None,
            _ => Some(account.take_turn().await),
        };
        let now = clock::monotonic();
        if account.history().allows_probe(now) && backoff.check(now).is_ok() {
            match probe(backend, credential, &target, interval.max(Duration::from_secs(1))).await {
                // A probe that was never sent says nothing about the backend.
                Err(ProbeError::Token(_)) => {}
                Err(ProbeError::Call(error)) => report(backend, Some(error.to_string())),
                Ok((response, mut verdict)) => {
                    let status = response.status;
                    if verdict == Verdict::Unknown && turn.is_some() && may_be_refusal(&response) {
                        verdict = Verdict::Forbidden;
                    }
                    account.record(verdict);
                    let mut why = format!("it answered {status}");
                    if matches!(verdict, Verdict::Refused | Verdict::Forbidden) {
                        why.push_str(" to the credential, so probes are paused");
                        backoff.failed(&REFUSED_PROBE, &ServiceError::lasting(&why), now);
                    } else {
                        backoff.reset();
                    }
                    report(backend, (status >= 400 || verdict == Verdict::Refused).then_some(why));
                }
            }
        }
        drop(turn);
        tokio::time::sleep(interval).await;
    }
}

/// Records the result of a probe in the backend's health, and logs a change.
fn report(backend: &Backend, failure: Option<String>) {
    let origin = &backend.endpoint.origin;
    match (backend.health.record_probe(failure.is_some()), failure) {
        (false, Some(why)) => log::warn!("{origin} fails its health check: {why}"),
        (true, None) => {
            log::info!("{origin} passes its health check again");
            backend.health.succeeded();
        }
        _ => {}
    }
}
