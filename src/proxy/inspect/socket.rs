//! Applies a grant's body rules and budgets to a request that opens a WebSocket.

use pingora_http::RequestHeader;

use super::{Inspection, api_path, begin_metering, upstream_targets};
use crate::access::body_rules::BodyRules;
use crate::access::sources::CheckedFields;
use crate::downstream::exchange::Exchange;
use crate::message::refusal::Refusal;
use crate::message::target::Target;
use crate::message::{json, query};
use crate::meter::Meter;
use crate::meter::budget::Tab;
use crate::meter::endpoint::Endpoint;
use crate::meter::request::MeteredRequest;
use crate::proxy::decision::Plan;

/// Returns the model that a WebSocket's query names. Azure calls the parameter `deployment`.
fn socket_model(plan: &Plan, head: &RequestHeader) -> Result<Option<String>, Refusal> {
    let mut checked = CheckedFields::default();
    checked.add(["model", "deployment"]);
    let mut models = Vec::new();
    for (_, target) in upstream_targets(plan, head) {
        let pairs = Target::new(&target).query.into_iter().flat_map(query::loose_pairs);
        for pair in pairs.filter(|pair| checked.check_parameter(pair).is_err()) {
            let value = ["model", "deployment"]
                .iter()
                .find_map(|name| query::values(Some(pair), name).next());
            models.push(value.ok_or(Refusal::BODY_SPELLING)?);
        }
    }
    models.dedup();
    if models.len() > 1 { Err(Refusal::BODY_SPELLING) } else { Ok(models.pop()) }
}

/// Checks a request that opens a WebSocket. Its messages cannot be checked before they are sent. So
/// under rules or a budget it must be a realtime socket, whose model is fixed by its query.
pub async fn inspect(
    exchange: &Exchange,
    plan: &Plan<'static>,
    head: &RequestHeader,
) -> Result<Box<Inspection>, Refusal> {
    let grant = exchange.record.grant.as_ref();
    let rules = grant.and_then(|grant| grant.body_rules.as_ref());
    let meter = plan.forward.meter.as_deref();
    let has_budget = grant.is_some_and(|grant| grant.terms.has_budget()) && meter.is_some();
    let api_path = api_path(plan, head);
    let is_checkable = api_path.endpoint == Endpoint::Realtime
        && !plan.readings.may_carry_content()
        && rules.is_none_or(BodyRules::checks_only_model)
        && (!has_budget || meter.is_some_and(Meter::counts_tokens));
    let model = match rules.is_some() || has_budget {
        true if !is_checkable => return Err(Refusal::BODY_SOCKET),
        true => socket_model(plan, head)?,
        false => socket_model(plan, head).unwrap_or_default(),
    };
    let mut inspection = Box::<Inspection>::default();
    if let Some(rules) = rules {
        let fields = serde_json::json!({"model": model}).to_string();
        inspection.checked_values = rules.check(json::parse(fields.as_bytes())?, &head.headers)?;
    }
    let Some(meter) = meter else { return Ok(inspection) };
    let mut metering =
        begin_metering(exchange, meter, MeteredRequest::socket(meter, &api_path, model)).await?;
    if let Some((first, grant)) = metering.reservation.take().zip(grant) {
        let (gate, id, worst_case) = (&exchange.app.gate, grant.id.clone(), metering.worst_case());
        metering.tab = Some(Tab::open(first, move || {
            let latest = gate.mirror.grant(&id).ok_or(Refusal::BAD_TOKEN);
            async move { gate.reserve(&latest?, worst_case).await }
        }));
    }
    inspection.metering = Some(metering);
    Ok(inspection)
}
