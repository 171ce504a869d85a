//! Takes the client's token out of a form body, on a route with `token_form`.

use http::header;
use pingora_proxy::Session;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::buffered_body::BufferedBody;
use super::decision::Plan;
use crate::access::presented;
use crate::downstream::exchange::Exchange;
use crate::message::body_memory::UNCOUNTED_BYTES;
use crate::message::digests;
use crate::message::form::FormEncoding;
use crate::message::headers::{Head, media_type};
use crate::message::refusal::Refusal;
use crate::message::request::content_length;

/// The largest form that is read from a client that has shown no token yet.
const MAX_ANONYMOUS_FORM: u64 = 1 << 20;

/// Limits how many large forms are read from such clients at once. Strangers therefore cannot use
/// up the memory for buffered bodies.
static ANONYMOUS_FORMS: Semaphore = Semaphore::const_new(16);

/// Returns the encoding of the request's body, if the body is a form. A browser's beacon sends its
/// form as plain text or with no type, so such a body counts too if `may_be_beacon` is true.
fn encoding(session: &mut Session, may_be_beacon: bool) -> Option<FormEncoding> {
    let headers = &session.req_header().headers;
    let is_beacon = may_be_beacon
        && matches!(&media_type(headers).to_ascii_lowercase()[..], b"" | b"text/plain");
    FormEncoding::of(headers)
        .or(is_beacon.then_some(FormEncoding::Url))
        .filter(|_| !session.is_body_empty())
}

/// Reads the form of a request whose head has no token, and gives the form's token to `plan`.
/// Returns the body without the token, or `None` if the request has no form.
pub async fn read_for_token(
    exchange: &Exchange,
    session: &mut Session,
    plan: &mut Plan<'static>,
) -> Result<Option<Box<BufferedBody>>, Refusal> {
    let length = content_length(session.req_header());
    let fits = length.is_none_or(|length| length <= MAX_ANONYMOUS_FORM);
    let Some(encoding) = encoding(session, fits) else { return Ok(None) };
    let read = async {
        let is_large = length.is_none_or(|length| length > UNCOUNTED_BYTES as u64);
        let _permit = if is_large && fits { ANONYMOUS_FORMS.acquire().await.ok() } else { None };
        read(exchange, session, plan, encoding, MAX_ANONYMOUS_FORM).await
    };
    let read = timeout(exchange.app.config.limits.header_timeout, read).await;
    let (body, token) =
        read.map_err(|_| Refusal::CLIENT_TIMEOUT)?.map_err(|refusal| match refusal {
            Refusal::BODY_TOO_LARGE if !fits || length.is_none() => Refusal::FORM_TOO_LARGE,
            other => other,
        })?;
    plan.parameter_token = token.or(plan.parameter_token.take());
    Ok(Some(body))
}

/// Reads the form of a request whose head has a token, because some SDKs send the token in both
/// places. Returns the body without the token, or `None` if the request has no form.
pub async fn read_to_remove_token(
    exchange: &Exchange,
    session: &mut Session,
    plan: &Plan<'static>,
) -> Result<Option<Box<BufferedBody>>, Refusal> {
    let is_small =
        content_length(session.req_header()).is_some_and(|length| length <= UNCOUNTED_BYTES as u64);
    let Some(encoding) = encoding(session, is_small) else { return Ok(None) };
    Ok(Some(read(exchange, session, plan, encoding, u64::MAX).await?.0))
}

async fn read(
    exchange: &Exchange,
    session: &mut Session,
    plan: &Plan<'static>,
    encoding: FormEncoding,
    limit: u64,
) -> Result<(Box<BufferedBody>, Option<String>), Refusal> {
    let field = plan.forward.token_form.as_deref().ok_or(Refusal::INTERNAL)?;
    let limit = limit.min(plan.buffer_limit(&exchange.app.config));
    let body = BufferedBody::read(exchange, session, limit as usize).await?;
    let (body, token) =
        body.edit(move |body| Ok(encoding.take_field(body, field, presented::is_key))).await?;
    if token.is_some() {
        let head = session.req_header_mut();
        digests::remove(head);
        head.rewrite(&header::CONTENT_LENGTH, |_| Some(body.bytes.len().to_string().into()));
    }
    Ok((body.into(), token))
}
