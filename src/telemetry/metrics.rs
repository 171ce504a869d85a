//! The worker's Prometheus metrics.
//!
//! Every label value comes from the config or from a fixed set, never from a client, so a client
//! cannot create unlimited series.

use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use prometheus::core::Collector;
use prometheus::*;

pub static METRICS: LazyLock<Metrics> =
    LazyLock::new(|| Metrics::new().expect("the names are valid and distinct"));

/// The upper bounds of the latency histogram's buckets, in seconds.
const BUCKETS: &[f64] =
    &[0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0];

pub struct Metrics {
    registry: Registry,
    requests: IntCounterVec,
    latency: HistogramVec,
    pub refusals: IntCounterVec,
    pub upstream_errors: IntCounterVec,
    pub upstream_up: IntGaugeVec,
    pub echoes: IntCounterVec,
    pub tokens_issued: IntCounter,
    pub tokens_live: IntGauge,
    pub store_up: IntGauge,
    pub store_lag: Gauge,
    pub store_resyncs: IntCounter,
    pub connections: IntGauge,
    pub log_lines_dropped: IntCounter,
    pub reloads: IntCounterVec,
    pub last_reload_ok: IntGauge,
    pub worker_crashes: IntCounter,
    pub certificate_expiry: IntGaugeVec,
    pub acme_failing: IntGaugeVec,
    pub vault_failing: IntGauge,
    pub spans_dropped: IntCounter,
}

impl Metrics {
    fn new() -> Result<Self> {
        let registry = Registry::new_custom(Some("keyward".into()), None)?;
        fn add<T: Collector + Clone + 'static>(
            registry: &Registry,
            metric: Result<T>,
        ) -> Result<T> {
            let metric = metric?;
            registry.register(Box::new(metric.clone())).map(|()| metric)
        }
        let counters =
            |name, help, labels| add(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let counter = |name, help| add(&registry, IntCounter::new(name, help));
        let gauge = |name, help| add(&registry, IntGauge::new(name, help));
        let latency = HistogramOpts::new(
            "request_duration_seconds",
            "Time from a request's first byte to its response's last byte.",
        );
        let gauges =
            |name, help, labels| add(&registry, IntGaugeVec::new(Opts::new(name, help), labels));
        Ok(Self {
            requests: counters(
                "requests_total",
                "Requests, by route and status.",
                &["route", "status"],
            )?,
            latency: add(
                &registry,
                HistogramVec::new(latency.buckets(BUCKETS.into()), &["route"]),
            )?,
            refusals: counters(
                "refusals_total",
                "Keyward's own error responses, by code.",
                &["code"],
            )?,
            upstream_errors: counters(
                "upstream_errors_total",
                "Failed attempts at an upstream.",
                &["route", "kind"],
            )?,
            upstream_up: gauges(
                "upstream_up",
                "Whether an upstream is taking requests.",
                &["route", "upstream"],
            )?,
            echoes: counters(
                "echoes_total",
                "Responses that the echo guard masked or withheld.",
                &["route", "action"],
            )?,
            tokens_issued: counter("tokens_issued_total", "Tokens issued by this worker.")?,
            tokens_live: gauge("tokens_live", "Tokens held in memory.")?,
            store_up: gauge("store_up", "Whether the last read of the store succeeded.")?,
            store_lag: add(
                &registry,
                Gauge::new("store_lag_seconds", "Time since the store was last read to its end."),
            )?,
            store_resyncs: counter(
                "store_resyncs_total",
                "Times that the store had to be loaded again in full.",
            )?,
            connections: gauge("connections", "Open client connections.")?,
            log_lines_dropped: counter(
                "access_log_dropped_total",
                "Access log lines that could not be written.",
            )?,
            reloads: counters("reloads_total", "Reloads since the service started.", &["outcome"])?,
            last_reload_ok: gauge(
                "last_reload_successful",
                "Whether the latest reload succeeded.",
            )?,
            worker_crashes: counter(
                "worker_crashes_total",
                "Workers that died since the service started.",
            )?,
            certificate_expiry: gauges(
                "certificate_expiry_timestamp_seconds",
                "When one of Keyward's own certificates expires.",
                &["certificate"],
            )?,
            acme_failing: gauges(
                "acme_failing",
                "Whether the last order of a certificate failed.",
                &["certificate"],
            )?,
            vault_failing: gauge(
                "vault_failing",
                "Whether the last reading of the vault's secrets failed.",
            )?,
            spans_dropped: counter("spans_dropped_total", "Spans that the collector did not get.")?,
            registry,
        })
    }

    /// Returns all metrics in the Prometheus text format.
    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

/// One route's request metrics. It caches the counter for status 200 and the latency histogram, so
/// that most requests need no lookup by label.
#[derive(Default)]
pub struct RouteMetrics(OnceLock<(IntCounter, Histogram)>);

impl RouteMetrics {
    pub fn record(&self, route: &str, status: u16, took: Duration) {
        let count = |status: u16| {
            METRICS.requests.with_label_values(&[route, itoa::Buffer::new().format(status)])
        };
        let (ok, latency) =
            self.0.get_or_init(|| (count(200), METRICS.latency.with_label_values(&[route])));
        if status == 200 {
            ok.inc()
        } else {
            count(status).inc()
        }
        latency.observe(took.as_secs_f64());
    }
}
