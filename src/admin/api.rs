//! The admin API: the operator's operations over HTTP. `openapi.yaml` describes it.

use std::fmt::Display;

use http::header;
use pingora_http::RequestHeader;
use pingora_proxy::Session;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use subtle::ConstantTimeEq;

use crate::access::operations::{DEFAULT_OVERLAP, OperationError, Operator};
use crate::access::presented::after_scheme;
use crate::downstream::exchange::Exchange;
use crate::message::query;
use crate::message::response::Response;
use crate::refusal::Refusal;
use crate::secret::{Digest, redact};
use crate::telemetry::metrics::METRICS;

const LARGEST_BODY: usize = 64 << 10;
const DEFAULT_PAGE: u64 = 100;
const LARGEST_PAGE: u64 = 1000;

const OFF: Refusal =
    Refusal::new(404, "admin_api_off", "The admin API is off, because admin.token is not set.");
const NOT_ADMIN: Refusal =
    Refusal::new(401, "invalid_admin_token", "Send the admin token as Authorization: Bearer.");
const INVALID: Refusal = Refusal::new(400, "invalid_input", "");
const NOT_FOUND: Refusal = Refusal::new(404, "not_found", "");
const ENDED: Refusal = Refusal::new(409, "grant_ended", "");

type Answer = Result<Response, OperationError>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rotation {
    overlap: Option<String>,
}

pub async fn serve(exchange: &Exchange, session: &mut Session) -> Result<Response, Refusal> {
    let app = exchange.app;
    let from = exchange.remote_ip;
    let expected = app.config.admin_token.ok_or(OFF)?;
    let shown = session
        .get_header(header::AUTHORIZATION)
        .and_then(|value| after_scheme(value.as_bytes(), "Bearer"));
    if !shown.is_some_and(|token| Digest::of(token).0.ct_eq(&expected.0).into()) {
        return Err(app.gate.failed(NOT_ADMIN, from));
    }
    let body = exchange.read_body(session, LARGEST_BODY).await?;
    let revokes = session.req_header().method == http::Method::DELETE;
    if app.gate.follower.is_failing() && !revokes {
        return Err(Refusal::STORE_DOWN);
    }
    let head = session.req_header().clone();
    let answer = app.gate.store.call(revokes, move |store| {
        let (routes, token_url) = (&app.config.routes, app.config.token_url());
        dispatch(
            &mut Operator { store, routes, token_url, from: format!("admin {from}") },
            &head,
            &body,
        )
    });
    let answer = answer.await.map_err(|_| Refusal::STORE_DOWN)?;
    // So that this node obeys a revocation by the time its caller hears of it.
    if answer.is_ok() {
        let _ = app.gate.follower.read_now().await;
    }
    answer.or_else(|error| {
        let refusal = match error {
            OperationError::Invalid(..) => INVALID,
            OperationError::NotFound(_) => NOT_FOUND,
            OperationError::Ended(_) => ENDED,
            OperationError::Store(error) => {
                log::error!("admin API: {error}");
                return Err(Refusal::STORE_DOWN);
            }
        };
        Ok(Response::problem(refusal, &redact(&error.to_string())))
    })
}

fn json<T: DeserializeOwned>(body: &[u8]) -> Result<T, OperationError> {
    let body = if body.is_empty() { b"{}" } else { body };
    let invalid = |why: &dyn Display| OperationError::Invalid("body", why.to_string());
    let mut reader = serde_json::Deserializer::from_slice(body);
    let value = serde_path_to_error::deserialize(&mut reader).map_err(|why| invalid(&why))?;
    reader.end().map(|()| value).map_err(|why| invalid(&why))
}

fn dispatch(operator: &mut Operator, head: &RequestHeader, body: &[u8]) -> Answer {
    let parameter = |name| query::values(head.uri.query().map(str::as_bytes), name).next();
    let number = |name: &'static str, default, range: std::ops::RangeInclusive<u64>| {
        let number = parameter(name).map_or(Some(default), |text| {
            text.parse().ok().filter(|number| range.contains(number))
        });
        number.ok_or_else(|| {
            OperationError::Invalid(
                name,
                format!("write a number from {} to {}", range.start(), range.end()),
            )
        })
    };
    let (after, limit) = (
        number("after", 0, 0..=1 << 53)?,
        number("limit", DEFAULT_PAGE, 1..=LARGEST_PAGE)? as usize,
    );
    let grant = parameter("grant");
    let path: Vec<&str> = head.uri.path().split('/').skip(2).collect();
    Ok(match (head.method.as_str(), &path[..]) {
        ("GET", ["grants"]) => Response::json(200, &operator.grants(after, limit)?),
        ("POST", ["grants"]) => Response::json(201, &operator.create_grant(json(body)?)?),
        ("GET", ["grants", id]) => Response::json(200, &operator.grant(id)?),
        ("DELETE", ["grants", id]) => Response::json(200, &operator.revoke_grant(id)?),
        ("POST", ["grants", id, "rotate"]) => {
            let Rotation { overlap } = json(body)?;
            Response::json(
                200,
                &operator.rotate_grant(id, overlap.as_deref().unwrap_or(DEFAULT_OVERLAP))?,
            )
        }
        ("POST", ["grants", id, "tokens"]) => {
            let issued = operator.issue_token(id)?;
            METRICS.tokens_issued.inc();
            Response::json(201, &issued)
        }
        ("GET", ["tokens"]) => {
            Response::json(200, &operator.tokens(grant.as_deref(), after, limit)?)
        }
        ("DELETE", ["tokens", id]) => operator.revoke_token(id).map(|()| Response::empty())?,
        ("GET", ["audit"]) => Response::json(200, &operator.audit(grant.as_deref(), after, limit)?),
        (_, ["grants"]) => Response::method_not_allowed("GET, POST"),
        (_, ["grants", _]) => Response::method_not_allowed("GET, DELETE"),
        (_, ["grants", _, "rotate" | "tokens"]) => Response::method_not_allowed("POST"),
        (_, ["tokens" | "audit"]) => Response::method_not_allowed("GET"),
        (_, ["tokens", _]) => Response::method_not_allowed("DELETE"),
        _ => Refusal::NO_ROUTE.into(),
    })
}
