//! The part of the access check that needs the request's body.

use std::sync::Arc;

use bytes::Bytes;
use pingora_http::RequestHeader;
use pingora_proxy::Session;

use super::decision::Plan;
use super::held::Held;
use super::metering::Metering;
use crate::access::body_rules::{BodyRules, Said};
use crate::access::mirror::LiveGrant;
use crate::downstream::exchange::Exchange;
use crate::message::headers::media_type;
use crate::message::request::{content_length, is_websocket};
use crate::message::{json, path, query};
use crate::refusal::Refusal;
use crate::route::meter::Meter;
use crate::route::meter::ask::{Ask, Endpoint};

#[derive(Default)]
pub struct Inspection {
    /// All of it, if it has been read ahead.
    pub body: Option<Bytes>,
    pub said: Said,
    pub metering: Option<Box<Metering>>,
}

pub fn is_needed(plan: &Plan, grant: Option<&Arc<LiveGrant>>) -> bool {
    plan.forward.meter.is_some() || grant.is_some_and(|grant| grant.body_rules.is_some())
}

/// All that body rules can tell without the body.
fn check_head(
    rules: &BodyRules,
    plan: &Plan,
    head: &RequestHeader,
    has_body: bool,
) -> Result<(), Refusal> {
    rules.check_query(plan.target(head).query)?;
    match has_body {
        _ if is_websocket(head) => Err(Refusal::BODY_SOCKET),
        true => json::check_declared(&head.headers),
        false if rules.needs_body() && plan.readings.may_carry_content() => {
            Err(Refusal::BODY_FIELD)
        }
        false => Ok(()),
    }
}

/// What the upstream's whole path says, in every reading, a second path's too.
fn endpoint(plan: &Plan, head: &RequestHeader) -> Endpoint {
    let seconds = plan.readings.second_paths().map(|second| second.target());
    let mut paths = Vec::new();
    for target in seconds.chain([plan.target(head)]) {
        for template in &plan.forward.templates {
            let sent = template.render(target, &<_>::default(), None);
            let sent = sent.split(|byte| *byte == b'?').next().unwrap_or_default();
            paths.extend(path::readings(sent, false).unwrap_or_default());
        }
    }
    Endpoint::of(paths.iter().map(Vec::as_slice))
}

pub async fn inspect(
    exchange: &Exchange,
    session: &mut Session,
    plan: &Plan<'static>,
) -> Result<Box<Inspection>, Refusal> {
    let grant = exchange.record.grant.as_ref();
    let has_body = !session.is_body_empty();
    let head = session.req_header();
    let rules = grant.and_then(|grant| grant.body_rules.as_ref());
    rules.map_or(Ok(()), |rules| check_head(rules, plan, head, has_body))?;
    let budgeted = grant.filter(|grant| grant.terms.has_budget() && plan.forward.meter.is_some());
    if budgeted.is_some() && is_websocket(head) {
        return Err(Refusal::BODY_SOCKET);
    }
    // Reading a stored completion shows its usage again, and costs nothing.
    let is_free =
        |meter: &Meter| meter.counts_tokens() && !has_body && !plan.readings.may_carry_content();
    let meter = plan.forward.meter.as_deref().filter(|meter| !is_free(meter));
    let endpoint = meter.map(|_| endpoint(plan, head)).unwrap_or_default();
    // Any other cost is in the response, whatever the request says.
    let must_ask = meter.is_some_and(|meter| endpoint.has_optional_usage(&meter.source));
    let is_priced_by_body = budgeted.is_some_and(|grant| grant.terms.spend.is_some())
        && meter.is_some_and(|meter| meter.prices.differ_by_model())
        && !endpoint.names_model();
    if is_priced_by_body && has_body {
        json::check_declared(&head.headers)?;
        if query::values(plan.target(head).query, "model").next().is_some() {
            return Err(Refusal::BODY_SPELLING);
        }
    }

    let limit =
        plan.forward.max_body.unwrap_or(u64::MAX).min(exchange.app.config.limits.checked_body);
    let is_upload = media_type(&head.headers).to_ascii_lowercase().starts_with(b"multipart/")
        || content_length(head).is_some_and(|length| length > limit);
    let reader = meter.filter(|meter| {
        (must_ask || !is_upload) && (meter.counts_tokens() || meter.prices.differ_by_model())
    });
    let mut inspection = Box::<Inspection>::default();
    let mut ask = Ask::unknown(&endpoint);
    if has_body && (rules.is_some() || reader.is_some()) {
        let headers = rules.map(|_| head.headers.clone()).unwrap_or_default();
        let own = grant.cloned();
        let held = Held::read(exchange, session, limit as usize).await?;
        let examined = held.examine(move |body| {
            let rules = own.as_ref().and_then(|grant| grant.body_rules.as_ref());
            let said = rules.map(|rules| rules.check(json::parse(body)?, &headers)).transpose()?;
            Ok((said, reader.map(|meter| Ask::read(&meter.source, &endpoint, body))))
        });
        let (body, (said, read)) = examined.await?;
        inspection.body = Some(body);
        inspection.said = said.unwrap_or_default();
        match read {
            Some(Ok(read)) => ask = read,
            Some(Err(unreadable)) if must_ask && budgeted.is_some() => return Err(unreadable),
            _ if must_ask => ask.length = inspection.body.as_ref().map(|body| body.len() as u64),
            _ => {}
        }
    }
    inspection.metering = meter.map(|meter| Metering::new(meter, ask));
    if let Some((metering, grant)) = inspection.metering.as_mut().zip(budgeted) {
        metering.reserve(&exchange.app.gate, grant).await?;
    }
    Ok(inspection)
}
