//! Sends spans to a collector, as OTLP over HTTP in protobuf encoding.
//!
//! A request only adds its spans to a bounded queue, and never waits for the collector. Spans are
//! dropped and counted if the queue is full or if the collector does not accept them.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span, TracesData};
use parking_lot::Mutex;
use pingora_http::RequestHeader;
use prost::Message;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::text;
use crate::message::headers::{CasedName, Head};
use crate::telemetry::metrics::METRICS;
use crate::upstream::client::call;
use crate::upstream::endpoint::Endpoint;

const MAX_QUEUED: usize = 8192;
const MAX_BATCH: usize = 1024;
const SEND_EVERY: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(10);

/// The delay before each retry of a batch, in seconds.
const RETRY_DELAYS: [u64; 3] = [1, 2, 4];

pub struct Exporter {
    endpoint: Endpoint,
    path: String,
    headers: Vec<(CasedName, HeaderValue)>,
    service_name: String,
    queue: Mutex<VecDeque<Span>>,
    /// Wakes `keep_sending` early when a full batch is queued.
    has_batch: Notify,
    /// Whether the last batch was dropped, so that a series of failures is logged only once. The
    /// lock is held while sending, so only one batch is in flight at a time.
    is_failing: tokio::sync::Mutex<bool>,
}

impl Exporter {
    pub fn new(
        endpoint: Endpoint,
        path: String,
        headers: Vec<(CasedName, HeaderValue)>,
        service_name: String,
    ) -> Self {
        Self {
            endpoint,
            path,
            headers,
            service_name,
            queue: <_>::default(),
            has_batch: Notify::new(),
            is_failing: false.into(),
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
        let mut is_failing = self.is_failing.lock().await;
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
            let sent = self.send(self.encode(spans)).await;
            if let Err(why) = &sent {
                METRICS.spans_dropped.inc_by(count as u64);
                if !*is_failing {
                    log::warn!("spans are being dropped: {}: {why}", self.endpoint.origin);
                }
            }
            *is_failing = sent.is_err();
            if count < MAX_BATCH {
                return;
            }
        }
    }

    /// Encodes the body of an export request. `TracesData` has the same wire format as OTLP's
    /// `ExportTraceServiceRequest`.
    fn encode(&self, spans: Vec<Span>) -> Bytes {
        let version = env!("CARGO_PKG_VERSION");
        let attributes =
            vec![text("service.name", &self.service_name), text("service.version", version)];
        let scope = InstrumentationScope {
            name: "keyward".into(),
            version: version.into(),
            ..<_>::default()
        };
        let all = ResourceSpans {
            resource: Some(Resource { attributes, ..<_>::default() }),
            scope_spans: vec![ScopeSpans { scope: Some(scope), spans, ..<_>::default() }],
            ..<_>::default()
        };
        TracesData { resource_spans: vec![all] }.encode_to_vec().into()
    }

    async fn send(&self, body: Bytes) -> Result<(), String> {
        let mut head = RequestHeader::build("POST", self.path.as_bytes(), None)
            .map_err(|_| "the path cannot be sent")?;
        head.set_text("Content-Type", "application/x-protobuf");
        self.headers.iter().for_each(|(name, value)| head.replace(name, value));
        let mut delays = RETRY_DELAYS.into_iter();
        loop {
            let why = match call(&self.endpoint, head.clone(), body.clone(), TIMEOUT)
                .await
                .map(|response| response.status)
            {
                Ok(200..300) => return Ok(()),
                Ok(status @ (429 | 502..=504)) => format!("it answered {status}"),
                Ok(status) => return Err(format!("it answered {status}")),
                Err(why) => {
                    format!("{why}; the URL must be that of OTLP over HTTP, usually at port 4318")
                }
            };
            sleep(Duration::from_secs(delays.next().ok_or(why)?)).await;
        }
    }
}
