//! The admin listener, which serves health checks, metrics, the admin API and the console.
//!
//! One axum router serves all of them. The API and the console require the admin token.

mod api;
mod console;
mod extract;
mod guard;
mod openapi;
mod responses;
mod server;
mod status;

use std::sync::LazyLock;

use axum::routing::get;
use axum::{Router, middleware};

pub use self::server::Admin;
use crate::app::App;
use crate::message::refusal::Refusal;
use crate::message::response::Response;

fn router(app: &'static App) -> Router {
    static DOCUMENT: LazyLock<utoipa::openapi::OpenApi> = LazyLock::new(openapi::document);
    let yaml = async || {
        Response::new(
            200,
            "application/yaml",
            serde_yaml::to_string(&*DOCUMENT).unwrap_or_default(),
        )
    };
    let endpoints = Router::from(api::endpoints())
        .method_not_allowed_fallback(async || responses::MethodNotAllowed)
        .fallback(async || Refusal::NO_ROUTE)
        .with_state(app);
    // The token check wraps the API's whole router. A caller without the token is therefore refused
    // before routing, and does not even get that router's 404 and 405 responses.
    let api = Router::new()
        .fallback_service(endpoints)
        .layer(middleware::from_fn_with_state(app, guard::check));
    let console = app.config.admin_token.map(|_| console::pages()).unwrap_or_default();
    Router::new()
        .route("/healthz", get(status::health))
        .route("/readyz", get(status::readiness))
        .route("/metrics", get(status::metrics))
        .route("/openapi.json", get(async || Response::json(200, &*DOCUMENT)))
        .route("/openapi.yaml", get(yaml))
        .method_not_allowed_fallback(async || Response::method_not_allowed("GET, HEAD"))
        .merge(console)
        .fallback_service(api)
        .with_state(app)
}
