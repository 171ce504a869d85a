//! The part of the access check that needs the request's body.

mod body;
mod metered;
mod socket;

use std::sync::Arc;

use bytes::Bytes;
use pingora_http::RequestHeader;
use pingora_proxy::Session;

use self::body::{BodyCheck, BodyFormat};
use self::metered::{BilledCall, is_multipart};
use super::buffered_body::BufferedBody;
use super::decision::Plan;
use super::token_form;
use crate::access::body_rules::{BodyRules, CheckedValues};
use crate::access::mirror::LiveGrant;
use crate::access::sources::CheckedFields;
use crate::downstream::exchange::Exchange;
use crate::message::refusal::Refusal;
use crate::message::request::is_websocket;
use crate::message::target::Target;
use crate::message::{path, query};
use crate::meter::Meter;
use crate::meter::call::Metering;
use crate::meter::endpoint::{ApiPath, Endpoint};
use crate::meter::request::MeteredRequest;
use crate::route::template::Template;

#[derive(Default)]
pub struct Inspection {
    /// The whole body, if it was buffered.
    pub body: Option<Bytes>,
    /// The values that the grant's body rules read from the body.
    pub checked_values: CheckedValues,
    /// The names of the body fields that the checks rely on.
    pub checked: CheckedFields,
    pub metering: Option<Box<Metering>>,
}

pub fn is_needed(plan: &Plan, grant: Option<&Arc<LiveGrant>>) -> bool {
    plan.forward.meter.is_some()
        || plan.forward.token_form.is_some()
        || grant.is_some_and(|grant| grant.body_rules.is_some())
}

/// Returns each target that the upstream may be sent, with the template that produced it. Second
/// paths, such as `Destination`, are included.
fn upstream_targets<'a>(
    plan: &'a Plan,
    head: &'a RequestHeader,
) -> impl Iterator<Item = (&'a Template, Vec<u8>)> {
    let seconds = plan.readings.second_paths().map(|second| second.target());
    seconds.chain([plan.target(head)]).flat_map(|target| {
        let templates = plan.forward.templates.iter();
        templates.map(move |template| (template, template.render(target, &<_>::default(), None)))
    })
}

/// Refuses a request whose query or headers could also supply one of the `checked` body fields.
fn check_sources(
    checked: &CheckedFields,
    plan: &Plan,
    head: &RequestHeader,
    has_body: bool,
) -> Result<(), Refusal> {
    if checked.is_empty() {
        return Ok(());
    }
    for (template, target) in upstream_targets(plan, head) {
        let pairs = Target::new(&target).query.into_iter().flat_map(query::loose_pairs);
        let mut pairs = pairs.filter(|pair| !template.has_fixed_pair(pair));
        pairs.try_for_each(|pair| checked.check_parameter(pair))?;
    }
    checked.check_headers(&head.headers, has_body)
}

/// Determines which API the call is for, from every reading of the full upstream path.
fn api_path(plan: &Plan, head: &RequestHeader) -> ApiPath {
    let readings = |(_, target): (_, Vec<u8>)| path::readings(Target::new(&target).path, false);
    let paths: Vec<_> = upstream_targets(plan, head).flat_map(readings).flatten().collect();
    ApiPath::of(paths.iter().map(Vec::as_slice))
}

/// Starts metering a call, and reserves its worst-case cost if the grant has a budget.
async fn begin_metering(
    exchange: &Exchange,
    meter: &'static Meter,
    request: MeteredRequest,
) -> Result<Box<Metering>, Refusal> {
    let mut metering = Metering::new(meter, request);
    if let Some(grant) = exchange.record.grant.as_ref().filter(|grant| grant.terms.has_budget()) {
        if grant.terms.spend.is_some() && !metering.has_price() {
            return Err(Refusal::NO_PRICE);
        }
        metering.reservation = exchange.app.gate.reserve(grant, metering.worst_case()).await?;
    }
    Ok(metering)
}

/// Applies the grant's body rules, sets up the meter, and reserves the call's worst-case cost from
/// the grant's budget. The body is buffered only if the rules, the meter or `token_form` need it.
/// `form` is the body if it has already been read to find the token.
pub async fn inspect(
    exchange: &Exchange,
    session: &mut Session,
    plan: &Plan<'static>,
    mut form: Option<Box<BufferedBody>>,
) -> Result<Box<Inspection>, Refusal> {
    if form.is_none() && plan.forward.token_form.is_some() {
        form = token_form::read_to_remove_token(exchange, session, plan).await?;
    }
    let grant = exchange.record.grant.as_ref();
    let has_body = !session.is_body_empty();
    let head = session.req_header();
    let rules = grant.and_then(|grant| grant.body_rules.as_ref());
    let meter = plan.forward.meter.as_deref();
    let has_budget = grant.is_some_and(|grant| grant.terms.has_budget()) && meter.is_some();
    if is_websocket(head) && !has_body {
        return Box::pin(socket::inspect(exchange, plan, head)).await;
    }
    if is_websocket(head) && (has_budget || rules.is_some()) {
        return Err(Refusal::BODY_SOCKET);
    }
    if !has_body && plan.readings.may_carry_content() && rules.is_some_and(BodyRules::needs_body) {
        return Err(Refusal::BODY_FIELD);
    }
    let is_read = !has_body && !plan.readings.may_carry_content();
    let needs_path = meter.is_some() || is_multipart(head);
    let api_path =
        if needs_path { api_path(plan, head).for_method(is_read) } else { <_>::default() };
    let format = BodyFormat::of(head, &api_path, rules.is_some());
    let limit = plan.buffer_limit(&exchange.app.config);

    // Reading a stored response is free, although the response repeats its usage. But the meter
    // watches it, because it may show that a background job has finished.
    let model_meter = meter.filter(|meter| meter.counts_tokens());
    let is_free = model_meter.is_some()
        && (is_read || matches!(api_path.endpoint, Endpoint::Free | Endpoint::Job));
    let job_watch = model_meter.filter(|_| api_path.endpoint == Endpoint::Job);
    let metering = job_watch.map(|meter| Metering::new(meter, MeteredRequest::unknown(&api_path)));
    let terms = grant.map(|grant| &grant.terms);
    let billed = meter
        .filter(|_| !is_free)
        .map(|meter| BilledCall::new(meter, &api_path, terms, head, &format, limit));

    let mut checked = rules.map(BodyRules::checked_fields).unwrap_or_default();
    checked.needs_json &= format == BodyFormat::Plain;
    if let Some(billed) = &billed {
        billed.add_checked_fields(&mut checked, has_body);
    }
    // Google's APIs return only the `fields` that the query lists, which could hide the usage.
    if has_budget && model_meter.is_some() && (billed.is_some() || job_watch.is_some()) {
        checked.add(["fields"]);
    }
    check_sources(&checked, plan, head, has_body)?;
    // A used-up budget is refused before the body is read. The exception is a call about a
    // conversation, because only its body shows whether it is free.
    if let Some(budget) = grant.and_then(|grant| grant.budget.as_ref())
        && billed.is_some()
        && api_path.endpoint != Endpoint::Conversation
    {
        budget.check_cached()?;
    }

    let mut inspection = Box::new(Inspection { checked, metering, ..Inspection::default() });
    let (mut body, mut read) = (form.map(|form| *form), None);
    let body_meter = billed.as_ref().filter(|billed| billed.reads_body).map(|billed| billed.meter);
    if has_body && (rules.is_some() || body_meter.is_some()) {
        let check = BodyCheck {
            grant: grant.cloned(),
            headers: rules.map(|_| head.headers.clone()).unwrap_or_default(),
            meter: body_meter,
            api_path: api_path.clone(),
            format,
        };
        let buffered = match body {
            Some(form) => form,
            None => BufferedBody::read(exchange, session, limit as usize).await?,
        };
        let (checked_body, examined) = check.run(exchange, buffered, limit as usize).await?;
        (body, (inspection.checked_values, read)) = (Some(checked_body), examined);
    }
    inspection.body = body.map(Bytes::from_owner);
    if let Some(billed) = billed
        && let Some(request) = billed.request(read)?
    {
        inspection.metering = Some(begin_metering(exchange, billed.meter, request).await?);
    }
    Ok(inspection)
}
