//! The operator's web console. It uses the same operations as the CLI and the admin API.
//!
//! Apart from the login page and the static assets, every handler takes a `Visit`. A `Visit` can be
//! extracted only from a request with a valid session, so this is the console's access check.

mod audit;
mod chart;
mod form;
mod grant;
mod grants;
mod layout;
mod overview;
mod records;
mod routes;
mod session;
mod terms;
mod usage;
mod visit;

use axum::Router;
use axum::routing::{get, post};

use crate::app::App;
use crate::page;

pub fn pages() -> Router<&'static App> {
    let assets = page::ASSETS.into_iter().fold(Router::new(), |assets, (name, ..)| {
        let asset = async || page::asset(name.as_bytes()).ok_or(http::StatusCode::NOT_FOUND);
        assets.route(&format!("{}/{name}", layout::ASSETS), get(asset))
    });
    assets
        .route("/", get(overview::show))
        .route("/login", get(session::login_form).post(session::log_in))
        .route("/logout", post(visit::log_out))
        .route("/grants", get(grants::list))
        .route("/grants/new", get(grants::new_form).post(grants::create))
        .route("/grants/{id}", get(grant::show))
        .route("/grants/{id}/edit", get(grants::edit).post(grants::update))
        .route("/grants/{id}/pause", post(grant::pause))
        .route("/grants/{id}/rotate", get(grant::confirm_rotate).post(grant::rotate))
        .route("/grants/{id}/revoke", get(grant::confirm_revoke).post(grant::revoke))
        .route("/grants/{id}/tokens", post(grant::issue_token))
        .route("/routes", get(routes::list).post(routes::explain))
        .route("/usage", get(usage::usage))
        .route("/usage.csv", get(usage::usage_csv))
        .route("/audit", get(audit::audit))
        .route("/audit.csv", get(audit::audit_csv))
}
