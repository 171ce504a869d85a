//! The part of the access check that needs the request's body.

mod body;
mod socket;

use std::sync::Arc;

use bytes::Bytes;
use pingora_http::RequestHeader;
use pingora_proxy::Session;

use self::body::{BodyCheck, BodyFormat};
use super::buffered_body::BufferedBody;
use super::decision::Plan;
use super::token_form;
use crate::access::body_rules::{BodyRules, CheckedValues};
use crate::access::mirror::LiveGrant;
use crate::access::sources::CheckedFields;
use crate::downstream::exchange::Exchange;
use crate::message::headers::media_type;
use crate::message::refusal::Refusal;
use crate::message::request::{content_length, is_websocket};
use crate::message::target::Target;
use crate::message::{json, path, query};
use crate::meter::Meter;
use crate::meter::call::Metering;
use crate::meter::endpoint::{ApiPath, Endpoint};
use crate::meter::request::{BOUNDING_FIELDS, MeteredRequest};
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
    let has_spend_limit = grant.is_some_and(|grant| grant.terms.spend.is_some());
    if is_websocket(head) && !has_body {
        return Box::pin(socket::inspect(exchange, plan, head)).await;
    }
    if is_websocket(head) && (has_budget || rules.is_some()) {
        return Err(Refusal::BODY_SOCKET);
    }
    if !has_body && plan.readings.may_carry_content() && rules.is_some_and(BodyRules::needs_body) {
        return Err(Refusal::BODY_FIELD);
    }
    let is_multipart = media_type(&head.headers).to_ascii_lowercase().starts_with(b"multipart/");
    let api_path =
        if meter.is_some() || is_multipart { api_path(plan, head) } else { <_>::default() };
    let model_meter = meter.filter(|meter| meter.counts_tokens());
    // Reading a stored response is free, although the response repeats its usage. But it may show
    // that a background job has finished.
    let is_read = !has_body && !plan.readings.may_carry_content();
    let api_path = api_path.for_method(is_read);
    let is_free = is_read || matches!(api_path.endpoint, Endpoint::Free | Endpoint::Job);
    let job_watch = model_meter.filter(|_| api_path.endpoint == Endpoint::Job);
    let job_watch = job_watch.map(|meter| Metering::new(meter, MeteredRequest::unknown(&api_path)));
    let meter = meter.filter(|_| !(model_meter.is_some() && is_free));
    let format = BodyFormat::of(head, &api_path, rules.is_some());

    let must_request_usage = meter.is_some_and(Meter::counts_tokens) && api_path.has_optional_usage;
    let names_price =
        meter.is_some_and(|meter| meter.prices.differ_by_model()) && api_path.model.is_none();
    let is_priced_by_body = has_spend_limit && names_price;
    let limit =
        plan.forward.max_body.unwrap_or(u64::MAX).min(exchange.app.config.limits.checked_body);
    let fits = content_length(head).map(|length| length <= limit);
    let is_worth_reading = match format {
        BodyFormat::Form(_) => {
            is_priced_by_body || fits == Some(true) && (has_budget || names_price)
        }
        _ => must_request_usage || !is_multipart && fits != Some(false),
    };
    let body_meter =
        meter.filter(|meter| is_worth_reading && (meter.counts_tokens() || names_price));

    let mut checked = rules.map(BodyRules::checked_fields).unwrap_or_default();
    checked.needs_json = (checked.needs_json || is_priced_by_body) && format == BodyFormat::Plain;
    if has_spend_limit
        && meter.is_some_and(|meter| meter.counts_tokens() || meter.prices.differ_by_model())
    {
        checked.add(["model"]);
    }
    if has_budget && has_body && body_meter.is_some_and(Meter::counts_tokens) {
        checked.add(BOUNDING_FIELDS);
    }
    // Google's APIs return only the `fields` that the query lists, which could hide the usage.
    if has_budget && model_meter.is_some() && (!is_free || job_watch.is_some()) {
        checked.add(["fields"]);
    }
    check_sources(&checked, plan, head, has_body)?;
    // Only its body shows whether a call about a conversation is free.
    if meter.is_some() && api_path.endpoint != Endpoint::Conversation {
        grant
            .and_then(|grant| grant.budget.as_ref())
            .map_or(Ok(()), |budget| budget.check_cached())?;
    }
    let mut inspection =
        Box::new(Inspection { checked, metering: job_watch, ..Inspection::default() });
    let mut metered = MeteredRequest::unknown(&api_path);
    if has_body && (rules.is_some() || body_meter.is_some()) {
        let is_declared =
            format != BodyFormat::Plain || json::check_declared(&head.headers).is_ok();
        let must_be_read =
            has_budget && must_request_usage || is_priced_by_body && format != BodyFormat::Plain;
        let headers = rules.map(|_| head.headers.clone()).unwrap_or_default();
        let check =
            BodyCheck { grant: grant.cloned(), headers, meter: body_meter, api_path, format };
        let buffered = match form.take() {
            Some(form) => *form,
            None => BufferedBody::read(exchange, session, limit as usize).await?,
        };
        let (body, (checked_values, read)) = check.run(exchange, buffered, limit as usize).await?;
        inspection.checked_values = checked_values;
        match read {
            Some(Ok(read)) if !has_budget || is_declared => metered = read,
            // The body is not declared as JSON, so the upstream may parse it as a form and find
            // other limits in it. Keep the worst-case bound.
            Some(Ok(read)) => {
                metered = MeteredRequest {
                    bound: metered.bound,
                    endpoint: metered.endpoint,
                    is_background: metered.is_background,
                    ..read
                }
            }
            Some(Err(unreadable)) if must_be_read => return Err(unreadable),
            _ => {}
        }
        inspection.body = Some(Bytes::from_owner(body));
    }
    if let Some(form) = form {
        inspection.body = Some(Bytes::from_owner(*form));
    }
    if let Some(meter) =
        meter.filter(|meter| !meter.counts_tokens() || metered.endpoint != Endpoint::Free)
    {
        inspection.metering = Some(begin_metering(exchange, meter, metered).await?);
    }
    Ok(inspection)
}
