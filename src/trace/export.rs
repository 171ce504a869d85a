//! Sends spans to a collector, as OTLP over HTTP in protobuf encoding.
//!
//! A request only adds its spans to a bounded queue, and never waits for the collector. Spans are
//! dropped and counted if the queue is full or if the collector does not accept them.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceResponse;
use opentelemetry_proto::tonic::common::v1::{InstrumentationScope, KeyValue};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span, TracesData};
use parking_lot::Mutex;
use pingora_http::RequestHeader;
use prost::Message;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::text;
use crate::clock;
use crate::message::headers::{CasedName, Head};
use crate::telemetry::metrics::METRICS;
use crate::upstream::client::call;
use crate::upstream::endpoint::Endpoint;
use crate::upstream::retry::{Backoff, Schedule, ServiceError};

const MAX_QUEUED: usize = 8192;
const MAX_BATCH: usize = 1024;
const SEND_EVERY: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(10);

/// How many times a batch is sent before it is dropped.
const MAX_TRIES: u32 = 4;

const RETRIES: Schedule = Schedule {
    passing: Duration::from_secs(1),
    lasting: Duration::from_secs(1),
    factor: 2,
    longest: Duration::from_secs(30),
};

pub struct Exporter {
    endpoint: Endpoint,
    path: String,
    headers: Vec<(CasedName, HeaderValue)>,
    /// The attributes that describe this service, such as `service.name`.
    resource: Vec<KeyValue>,
    queue: Mutex<VecDeque<Span>>,
    /// Wakes `keep_sending` early when a full batch is queued.
    has_batch: Notify,
    /// The lock is held while sending, so only one batch is in flight at a time.
    delivery: tokio::sync::Mutex<Delivery>,
}

#[derive(Default)]
struct Delivery {
    backoff: Backoff,
    /// Whether the last batch lost spans, so that a series of failures is logged only once.
    is_failing: bool,
}

impl Exporter {
    pub fn new(
        endpoint: Endpoint,
        path: String,
        headers: Vec<(CasedName, HeaderValue)>,
        resource: &[(String, String)],
    ) -> Self {
        Self {
            endpoint,
            path,
            headers,
            resource: resource.iter().map(|(key, value)| text(key, value)).collect(),
            queue: <_>::default(),
            has_batch: Notify::new(),
            delivery: <_>::default(),
        }
    }

    pub fn add(&self, spans: Vec<Span>) {
        let mut queue = self.queue.lock();
        if queue.len() + spans.len() > MAX_QUEUED {
            return METRICS.spans_dropped.inc_by(spans.len() as u64);
        }
        queue.extend(spans);
        if queue.len() >= MAX_BATCH {
            self.has_batch.notify_one();
        }
    }

    pub async fn keep_sending(&self) {
        loop {
            let _ = timeout(SEND_EVERY, self.has_batch.notified()).await;
            self.flush().await;
        }
    }

    /// Sends all queued spans, in batches.
    pub async fn flush(&self) {
        let mut delivery = self.delivery.lock().await;
        loop {
            let spans: Vec<_> = {
                let mut queue = self.queue.lock();
                let count = queue.len().min(MAX_BATCH);
                queue.drain(..count).collect()
            };
            let count = spans.len();
            if count == 0 {
                return;
            }
            let (dropped, why) = match self.deliver(self.encode(spans), &mut delivery.backoff).await
            {
                Ok(rejected) => (rejected.min(count), "it rejected part of a batch".into()),
                Err(error) => (count, error.cause),
            };
            METRICS.spans_dropped.inc_by(dropped as u64);
            if dropped > 0 && !delivery.is_failing {
                log::warn!("spans are being dropped: {}: {why}", self.endpoint.origin);
            }
            delivery.is_failing = dropped > 0;
            if count < MAX_BATCH {
                return;
            }
        }
    }

    /// Encodes the body of an export request. `TracesData` has the same wire format as OTLP's
    /// `ExportTraceServiceRequest`.
    fn encode(&self, spans: Vec<Span>) -> Bytes {
        let version = env!("CARGO_PKG_VERSION");
        let scope = InstrumentationScope {
            name: "keyward".into(),
            version: version.into(),
            ..<_>::default()
        };
        let all = ResourceSpans {
            resource: Some(Resource { attributes: self.resource.clone(), ..<_>::default() }),
            scope_spans: vec![ScopeSpans { scope: Some(scope), spans, ..<_>::default() }],
            ..<_>::default()
        };
        TracesData { resource_spans: vec![all] }.encode_to_vec().into()
    }

    /// Sends a batch, with retries. Returns the number of its spans that the collector rejected.
    async fn deliver(&self, body: Bytes, backoff: &mut Backoff) -> Result<usize, ServiceError> {
        let mut tries = 0;
        loop {
            sleep(backoff.remaining(clock::monotonic())).await;
            tries += 1;
            let error = match self.send(body.clone()).await {
                Ok(rejected) => {
                    backoff.reset();
                    return Ok(rejected);
                }
                Err(error) => error,
            };
            backoff.failed(&RETRIES, &error, clock::monotonic());
            if error.is_lasting || tries == MAX_TRIES {
                return Err(error);
            }
        }
    }

    async fn send(&self, body: Bytes) -> Result<usize, ServiceError> {
        let mut head = RequestHeader::build("POST", self.path.as_bytes(), None)
            .map_err(|_| ServiceError::lasting("the path cannot be sent"))?;
        head.set_text("Content-Type", "application/x-protobuf");
        self.headers.iter().for_each(|(name, value)| head.replace(name, value));
        let response = call(&self.endpoint, head, body, TIMEOUT).await.map_err(|why| {
            ServiceError::passing(format!(
                "{why}; the URL must be that of OTLP over HTTP, usually at port 4318"
            ))
        })?;
        if !(200..300).contains(&response.status) {
            let error = ServiceError::of(&response, format!("it answered {}", response.status));
            // OTLP allows a retry only after these statuses.
            return Err(ServiceError {
                is_lasting: !matches!(response.status, 429 | 502..=504),
                ..error
            });
        }
        let accepted = ExportTraceServiceResponse::decode(&response.body[..]).unwrap_or_default();
        Ok(accepted.partial_success.map_or(0, |part| part.rejected_spans.max(0) as usize))
    }
}
