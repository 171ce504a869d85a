//! Builds the OpenAPI document from the types of the handlers in `api`.
//!
//! The schema of a new response type must also be added in `document`. The test below fails until
//! the schema is there.

use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, OpenApi, ResponseBuilder};
use utoipa::{OpenApi as _, PartialSchema};

use super::api;
use crate::access::views::{AuditView, GrantView, PageView, TokenView};
use crate::message::response::ProblemDetails;
use crate::meter::report::UsageReport;

#[derive(utoipa::OpenApi)]
#[openapi(
    info(
        title = "Keyward admin API",
        version = "1",
        description = "Manages grants and tokens. It is served on the admin listener when admin.token is set."
    ),
    security(("adminToken" = []))
)]
struct ApiDoc;

/// The description of the error response that all operations share.
const PROBLEMS: &str = "400 invalid_input, 401 invalid_admin_token, 404 not_found or admin_api_off, \
                        409 grant_ended or ambiguous_name, 429 too_many_failures, 503 store_unavailable.";

pub fn document() -> OpenApi {
    let mut document = ApiDoc::openapi().merge_from(api::endpoints().into_openapi());
    document.info.license = None;
    let components = document.components.get_or_insert_default();
    components.schemas.extend(PageView::<GrantView>::with_item());
    components.schemas.extend(PageView::<TokenView>::with_item());
    components.schemas.extend(PageView::<AuditView>::with_item());
    components.schemas.insert("UsageReport".into(), UsageReport::schema());
    let problem = ResponseBuilder::new()
        .description(PROBLEMS)
        .content("application/problem+json", Content::new(Some(ProblemDetails::schema())));
    components.responses.insert("Problem".into(), problem.into());
    components
        .add_security_scheme("adminToken", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    document
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_reference_has_its_component() {
        let text = super::document().to_json().unwrap();
        let document: serde_json::Value = serde_json::from_str(&text).unwrap();
        let references: Vec<_> =
            text.split('"').filter_map(|word| word.strip_prefix('#')).collect();
        assert!(references.contains(&"/components/schemas/AuditPage"));
        assert_eq!(references.iter().find(|pointer| document.pointer(pointer).is_none()), None);
    }
}
