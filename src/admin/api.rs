//! The handlers of the admin API, which offers the operator's operations over HTTP.
//!
//! utoipa builds each handler's entry in the OpenAPI document from the handler's doc comment and
//! types. The doc comments of the handlers are therefore text that users see.

use axum::extract::State;
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{Operations, PageQuery, Path, Query};
use super::responses::{Created, Json, NoContent, Problem};
use crate::access::lists::{AuditFilter, GrantFilter, TokenFilter};
use crate::access::operations::DEFAULT_OVERLAP;
use crate::access::terms::{GrantChange, NewGrant};
use crate::access::views::{AuditView, GrantView, PageView, TokenView};
use crate::app::App;
use crate::meter::report::{UsageFilter, UsageReport};
use crate::store::Seek;
use crate::telemetry::metrics::METRICS;

type ApiResult<T> = Result<T, Problem>;

/// Returns the API's handlers as a router, together with their OpenAPI descriptions.
pub fn endpoints() -> OpenApiRouter<&'static App> {
    OpenApiRouter::new()
        .routes(routes!(list_grants, create_grant))
        .routes(routes!(get_grant, update_grant, revoke_grant))
        .routes(routes!(rotate_grant))
        .routes(routes!(issue_token))
        .routes(routes!(list_tokens))
        .routes(routes!(revoke_token))
        .routes(routes!(list_audit))
        .routes(routes!(get_usage))
}

/// List grants, oldest first
#[utoipa::path(
    get,
    path = "/v1/grants",
    operation_id = "listGrants",
    params(GrantFilter, PageQuery)
)]
async fn list_grants(
    operations: Operations,
    Query(filter): Query<GrantFilter>,
    Query(page): Query<PageQuery>,
) -> ApiResult<Json<PageView<GrantView>>> {
    operations
        .run(move |operator| operator.grants(&filter, Seek::After(page.after), page.limit))
        .await
        .map(Json)
}

/// Create a grant
///
/// The response contains the grant's url and secret, which are not shown again.
#[utoipa::path(post, path = "/v1/grants", operation_id = "createGrant")]
async fn create_grant(
    operations: Operations,
    Json(new): Json<NewGrant>,
) -> ApiResult<Created<GrantView>> {
    operations.run(|operator| operator.create_grant(new)).await.map(Json)
}

/// Read a grant
#[utoipa::path(get, path = "/v1/grants/{id}", operation_id = "getGrant")]
async fn get_grant(operations: Operations, Path(id): Path<String>) -> ApiResult<Json<GrantView>> {
    operations.run(move |operator| operator.grant(&id)).await.map(Json)
}

/// Change, pause or resume a grant
#[utoipa::path(patch, path = "/v1/grants/{id}", operation_id = "updateGrant")]
async fn update_grant(
    operations: Operations,
    Path(id): Path<String>,
    Json(change): Json<GrantChange>,
) -> ApiResult<Json<GrantView>> {
    operations.run(move |operator| operator.update_grant(&id, &change)).await.map(Json)
}

/// Revoke a grant and all its tokens
#[utoipa::path(delete, path = "/v1/grants/{id}", operation_id = "revokeGrant")]
async fn revoke_grant(
    operations: Operations,
    Path(id): Path<String>,
) -> ApiResult<Json<GrantView>> {
    operations.run(move |operator| operator.revoke_grant(&id)).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Rotation {
    /// How long the old URL keeps working. With 0s it stops working at once.
    #[schema(default = json!(DEFAULT_OVERLAP))]
    overlap: Option<String>,
}

/// Give a grant a new URL
///
/// The response contains the grant's url and secret, which are not shown again.
#[utoipa::path(post, path = "/v1/grants/{id}/rotate", operation_id = "rotateGrant", request_body = Option<Rotation>)]
async fn rotate_grant(
    operations: Operations,
    Path(id): Path<String>,
    Json(rotation): Json<Rotation>,
) -> ApiResult<Json<GrantView>> {
    let overlap = rotation.overlap.unwrap_or_else(|| DEFAULT_OVERLAP.into());
    operations.run(move |operator| operator.rotate_grant(&id, &overlap)).await.map(Json)
}

/// Issue a token without spending a use of the grant's URL
///
/// The response contains the access_token, which is not shown again.
#[utoipa::path(post, path = "/v1/grants/{id}/tokens", operation_id = "issueToken")]
async fn issue_token(
    operations: Operations,
    Path(id): Path<String>,
) -> ApiResult<Created<TokenView>> {
    let issued = operations.run(move |operator| operator.issue_token(&id)).await?;
    METRICS.tokens_issued.inc();
    Ok(Json(issued))
}

/// List live tokens, oldest first
#[utoipa::path(
    get,
    path = "/v1/tokens",
    operation_id = "listTokens",
    params(TokenFilter, PageQuery)
)]
async fn list_tokens(
    operations: Operations,
    Query(filter): Query<TokenFilter>,
    Query(page): Query<PageQuery>,
) -> ApiResult<Json<PageView<TokenView>>> {
    operations
        .run(move |operator| operator.tokens(&filter, Seek::After(page.after), page.limit))
        .await
        .map(Json)
}

/// Revoke a token
#[utoipa::path(delete, path = "/v1/tokens/{id}", operation_id = "revokeToken")]
async fn revoke_token(operations: Operations, Path(id): Path<String>) -> ApiResult<NoContent> {
    operations.run(move |operator| operator.revoke_token(&id)).await.map(|()| NoContent)
}

/// Read the audit trail, oldest first
#[utoipa::path(get, path = "/v1/audit", operation_id = "listAudit", params(AuditFilter, PageQuery))]
async fn list_audit(
    operations: Operations,
    Query(filter): Query<AuditFilter>,
    Query(page): Query<PageQuery>,
) -> ApiResult<Json<PageView<AuditView>>> {
    operations
        .run(move |operator| operator.audit(&filter, Seek::After(page.after), page.limit))
        .await
        .map(Json)
}

/// Sum up what clients have used
#[utoipa::path(get, path = "/v1/usage", operation_id = "getUsage", params(UsageFilter))]
async fn get_usage(
    State(app): State<&'static App>,
    operations: Operations,
    Query(filter): Query<UsageFilter>,
) -> ApiResult<Json<UsageReport>> {
    operations.run(move |operator| operator.usage(&filter, &app.config.retention)).await.map(Json)
}
