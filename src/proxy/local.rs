//! Answers the requests that Keyward does not forward: refusals, CORS preflights, OAuth metadata,
//! `OPTIONS *` and the token path.

use http::Method;
use pingora_core::Result;
use pingora_proxy::Session;

use super::decision::Local;
use super::refuse;
use crate::downstream::exchange::Exchange;
use crate::message::refusal::Refusal;
use crate::message::response::Response;
use crate::token::TokenRequest;

/// Sends Keyward's own response to a request that is not forwarded.
///
/// Callers box this future, so that it does not enlarge the future of every forwarded request.
pub async fn answer(
    exchange: &mut Exchange,
    session: &mut Session,
    local: Result<Local, Refusal>,
) -> Result<()> {
    let response = match local {
        Ok(Local::Preflight(method)) => {
            return exchange.send(session, Response::empty(), Some(method)).await;
        }
        Ok(Local::Metadata(document)) => Ok(Response::json(200, &document)),
        Ok(Local::Server) => Ok(Response::server_options()),
        Ok(Local::Token(secret)) => token_path(exchange, session, secret.as_deref()).await,
        Err(refusal) => Err(refusal),
    };
    let response = response
        .unwrap_or_else(|refusal| refuse::response(refusal, exchange, session.req_header()));
    exchange.send(session, response, None).await
}

/// Answers a request to the token path. `secret` is the part of the path after it, if any.
async fn token_path(
    exchange: &mut Exchange,
    session: &mut Session,
    secret: Option<&[u8]>,
) -> Result<Response, Refusal> {
    let mut body = Vec::new();
    if session.req_header().method == Method::POST {
        let limits = &exchange.app.config.limits;
        body = exchange.read_body(session, limits.token_body, limits.header_timeout).await?;
        exchange.record.bytes_in = body.len() as u64;
    }
    let request = TokenRequest {
        gate: &exchange.app.gate,
        public: exchange.public(session.req_header()),
        head: session.req_header(),
        body: &body,
        remote_ip: exchange.remote_ip,
        grant: &mut exchange.record.grant,
    };
    request.answer(secret).await
}
