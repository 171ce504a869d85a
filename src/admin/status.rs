//! The health, readiness and metrics endpoints. They need no token, so anyone who can connect to
//! the admin listener can read them.

use axum::extract::State;
use serde_json::json;

use crate::app::App;
use crate::clock;
use crate::message::response::Response;
use crate::process::vital;
use crate::telemetry::metrics::METRICS;

pub async fn health() -> Response {
    Response::json(200, &json!({"status": "ok"}))
}

/// Reports whether this node is ready, which means that it can serve requests whose tokens it
/// already knows.
///
/// When the store is down, the node stays ready for the time set in `store_grace`. Otherwise a load
/// balancer would remove all nodes at once, although they can still serve requests.
pub async fn readiness(State(app): State<&'static App>) -> Response {
    let follower = &app.gate.follower;
    let now = clock::monotonic();
    let (code, status) = match () {
        () if vital::is_lost() || !app.gate.is_fresh(now) || !app.gate.mirror.is_complete() => {
            (503, "unavailable")
        }
        () if follower.is_failing() => (200, "degraded"),
        () => (200, "ok"),
    };
    let store = if follower.is_failing() { "down" } else { "up" };
    Response::json(
        code,
        &json!({"status": status, "store": store, "store_lag_ms": follower.lag(now)}),
    )
}

/// Updates the gauges that reflect current state, and returns all metrics in Prometheus format.
pub async fn metrics(State(app): State<&'static App>) -> Response {
    METRICS.tokens_live.set(app.gate.mirror.token_count() as i64);
    METRICS.store_up.set((!app.gate.follower.is_failing()).into());
    METRICS.store_lag.set(app.gate.follower.lag(clock::monotonic()) as f64 / 1000.0);
    for (route, forward) in app.config.routes.forwarding() {
        for backend in &forward.upstream.backends {
            let labels = [&route.name, &backend.endpoint.origin.to_string()];
            METRICS.upstream_up.with_label_values(&labels).set(backend.health.is_up().into());
        }
    }
    Response::new(200, "text/plain; version=0.0.4; charset=utf-8", METRICS.render())
}
