//! The admin listener: health, metrics, and the API behind the admin token.

mod api;

use std::sync::LazyLock;

use http::Method;
use pingora_proxy::Session;
use serde_json::json;

use crate::app::App;
use crate::downstream::exchange::Exchange;
use crate::downstream::screen::screen;
use crate::message::response::Response;
use crate::refusal::Refusal;
use crate::telemetry::metrics::METRICS;
use crate::{clock, vital};

static OPENAPI: LazyLock<serde_json::Value> =
    LazyLock::new(|| serde_yaml::from_str(include_str!("openapi.yaml")).unwrap_or_default());

pub async fn answer(exchange: &mut Exchange, session: &mut Session) -> pingora::Result<()> {
    let head = session.req_header();
    exchange.begin(head, head.uri.path().starts_with("/v1/"));
    let response = match exchange.check_connection(session) {
        // Health checks are answered even past the limit on connections.
        Err(Refusal::OVERLOADED) if matches!(head.uri.path(), "/healthz" | "/readyz") => {
            serve(exchange, session).await
        }
        Err(refusal) => Err(refusal),
        Ok(()) => serve(exchange, session).await,
    };
    exchange.send(session, response.unwrap_or_else(Response::from), None).await
}

async fn serve(exchange: &Exchange, session: &mut Session) -> Result<Response, Refusal> {
    let app = exchange.app;
    screen(session.req_header(), &app.config.limits)?;
    let head = session.req_header();
    let page: fn(&App) -> Response = match head.uri.path() {
        "/healthz" => |_| Response::json(200, &json!({"status": "ok"})),
        "/readyz" => readiness,
        "/metrics" => metrics,
        "/openapi.json" => |_| Response::json(200, &*OPENAPI),
        path if path.starts_with("/v1/") => return api::serve(exchange, session).await,
        _ => return Err(Refusal::NO_ROUTE),
    };
    Ok(if matches!(head.method, Method::GET | Method::HEAD) {
        page(app)
    } else {
        Response::method_not_allowed("GET, HEAD")
    })
}

/// Ready means that known tokens work. A node stays ready through the store's grace period, or a
/// load balancer would drop every node at once just when they can still serve.
fn readiness(app: &App) -> Response {
    let (follower, now) = (&app.gate.follower, clock::now());
    let (code, status) = match () {
        () if vital::is_lost() || !app.gate.is_fresh(now) || !app.gate.mirror.is_whole() => {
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

fn metrics(app: &App) -> Response {
    METRICS.tokens_live.set(app.gate.mirror.token_count() as i64);
    METRICS.store_up.set((!app.gate.follower.is_failing()).into());
    METRICS.store_lag.set(app.gate.follower.lag(clock::now()) as f64 / 1000.0);
    for (route, forward) in app.config.routes.forwarding() {
        for backend in &forward.upstream.backends {
            let labels = [&route.name, &backend.endpoint.origin.to_string()];
            METRICS.upstream_up.with_label_values(&labels).set(backend.health.is_up().into());
        }
    }
    Response::new(200, "text/plain; version=0.0.4; charset=utf-8", METRICS.render())
}
