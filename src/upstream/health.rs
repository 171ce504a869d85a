//! Whether one of a route's upstreams should get requests, judged from traffic and from probes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use bytes::Bytes;

use super::auth::Auth;
use super::client::{Answer, CallError, call};
use super::{Backend, Upstream};
use crate::clock;
use crate::message::draft::Draft;
use crate::message::headers::Head;

pub struct Policy {
    /// Failures in a row that take an upstream out. Failing to connect does so at once.
    pub failures: u32,
    pub cooldown: Duration,
    /// What active probes ask for; `None` for no probes.
    pub path: Option<String>,
    pub interval: Duration,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            failures: 3,
            cooldown: Duration::from_secs(10),
            path: None,
            interval: Duration::from_secs(5),
        }
    }
}

#[derive(Default)]
pub struct Health {
    failures: AtomicU32,
    out_until: AtomicU64,
    fails_probes: AtomicBool,
}

impl Health {
    pub fn is_up(&self) -> bool {
        let out_until = self.out_until.load(Relaxed);
        !self.fails_probes.load(Relaxed) && (out_until == 0 || out_until <= clock::monotonic())
    }

    pub fn succeeded(&self) {
        if self.failures.load(Relaxed) != 0 {
            self.failures.store(0, Relaxed);
            self.out_until.store(0, Relaxed);
        }
    }

    pub fn failed(&self, policy: &Policy, to_connect: bool) {
        if self.failures.fetch_add(1, Relaxed).saturating_add(1) >= policy.failures || to_connect {
            self.out_until.store(clock::monotonic() + clock::millis(policy.cooldown), Relaxed);
        }
    }
}

impl Backend {
    /// A signed GET of `path`.
    pub async fn probe(
        &self,
        path: &str,
        auth: &Auth,
        timeout: Duration,
    ) -> Result<Answer, CallError> {
        let mut target = path.as_bytes().to_vec();
        if let Some(pair) = auth.query_pair() {
            target.push(if path.contains('?') { b'&' } else { b'?' });
            target.extend(pair);
        }
        let mut head = Draft::new(http::Method::GET, target);
        head.set("Host", self.endpoint.host_header.clone());
        auth.add_to(&mut head);
        auth.sign(&mut head, None).map_err(|_| CallError::Path)?;
        call(&self.endpoint, head.into_cased().ok_or(CallError::Path)?, Bytes::new(), timeout).await
    }
}

/// Probes one upstream for as long as the worker runs.
pub async fn keep_probing(upstream: &Upstream, backend: &Backend, path: &str) {
    let interval = upstream.health.interval;
    loop {
        // Without a credential there is nothing to learn about the upstream.
        if let Ok(auth) = upstream.credential.auth().await {
            let failure =
                match backend.probe(path, &auth, interval.max(Duration::from_secs(1))).await {
                    Ok(Answer { status: 200..=399, .. }) => None,
                    Ok(answer) => Some(format!("it answered {}", answer.status)),
                    Err(error) => Some(error.to_string()),
                };
            let origin = &backend.endpoint.origin;
            match (backend.health.fails_probes.swap(failure.is_some(), Relaxed), failure) {
                (false, Some(why)) => log::warn!("{origin} fails its health check: {why}"),
                (true, None) => {
                    log::info!("{origin} passes its health check again");
                    backend.health.succeeded();
                }
                _ => {}
            }
        }
        tokio::time::sleep(interval).await;
    }
}
