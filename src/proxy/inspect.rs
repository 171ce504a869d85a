//! The part of the access check that needs the request's body.

use std::sync::Arc;

use bytes::Bytes;
use pingora_proxy::Session;

use super::decision::Plan;
use super::held::Held;
use crate::access::body_rules::Said;
use crate::access::mirror::LiveGrant;
use crate::downstream::exchange::Exchange;
use crate::message::json;
use crate::message::request::is_websocket;
use crate::refusal::Refusal;

#[derive(Default)]
pub struct Inspection {
    /// All of it, if it has been read ahead.
    pub body: Option<Bytes>,
    pub said: Said,
}

pub fn is_needed(grant: Option<&Arc<LiveGrant>>) -> bool {
    grant.is_some_and(|grant| grant.body_rules.is_some())
}

pub async fn inspect(
    exchange: &Exchange,
    session: &mut Session,
    plan: &Plan<'static>,
) -> Result<Box<Inspection>, Refusal> {
    let grant = exchange.record.grant.clone();
    let mut inspection = Box::<Inspection>::default();
    let has_body = !session.is_body_empty();
    let head = session.req_header();
    let rules = grant.as_ref().and_then(|grant| grant.body_rules.as_ref());
    if let Some(rules) = rules {
        rules.check_query(plan.target(head).query)?;
        match has_body {
            _ if is_websocket(head) => return Err(Refusal::BODY_SOCKET),
            true => json::check_declared(&head.headers)?,
            false if rules.needs_body() && plan.readings.may_carry_content() => {
                return Err(Refusal::BODY_FIELD);
            }
            false => {}
        }
    }
    if has_body {
        let headers = head.headers.clone();
        let limit =
            plan.forward.max_body.unwrap_or(u64::MAX).min(exchange.app.config.limits.checked_body);
        let held = Held::read(exchange, session, limit as usize).await?;
        let examined = held.examine(move |body| {
            let rules = grant.as_ref().and_then(|grant| grant.body_rules.as_ref());
            rules.map_or(Ok(Said::default()), |rules| rules.check(json::parse(body)?, &headers))
        });
        let (body, said) = examined.await?;
        inspection.body = Some(body);
        inspection.said = said;
    }
    Ok(inspection)
}
