//! Shows a buffered request body to the grant's body rules and to the meter, whether the body is
//! JSON, compressed JSON or a multipart form.

use std::sync::Arc;

use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use pingora_http::RequestHeader;

use crate::access::body_rules::CheckedValues;
use crate::access::mirror::LiveGrant;
use crate::downstream::exchange::Exchange;
use crate::guard::Coding;
use crate::message::framing::has_transfer_coding;
use crate::message::headers::lines;
use crate::message::refusal::Refusal;
use crate::message::{json, multipart};
use crate::meter::Meter;
use crate::meter::endpoint::{ApiPath, Endpoint};
use crate::meter::request::MeteredRequest;
use crate::proxy::buffered_body::BufferedBody;

/// How a request's body is written.
#[derive(Clone, PartialEq)]
pub enum BodyFormat {
    /// Uncompressed, and not a form. It is read as JSON.
    Plain,
    /// JSON, compressed with this coding.
    Compressed(Coding),
    /// A multipart form with this boundary.
    Form(String),
}

impl BodyFormat {
    /// A request under body rules may be a form only where the API takes one, and may never be
    /// compressed. Any other body is `Plain`, and is refused if it is not JSON and must be read.
    pub fn of(head: &RequestHeader, api_path: &ApiPath, has_rules: bool) -> Self {
        let takes_form = match api_path.endpoint {
            _ if has_transfer_coding(&head.headers) => return Self::Plain,
            Endpoint::Transcription | Endpoint::Images => true,
            _ => !has_rules && !api_path.has_optional_usage,
        };
        if let Some(boundary) = multipart::boundary(&head.headers).filter(|_| takes_form) {
            return Self::Form(boundary);
        }
        let codings: Vec<_> = lines(&head.headers, "content-encoding").collect();
        let is_json = !has_rules
            && head.headers.contains_key(CONTENT_ENCODING)
            && json::check_type(&head.headers).is_ok();
        match codings[..] {
            [only] if is_json => {
                Coding::parse(only.as_bytes()).map_or(Self::Plain, Self::Compressed)
            }
            _ => Self::Plain,
        }
    }
}

/// What the rules and the meter must do with one request's body.
pub struct BodyCheck {
    pub grant: Option<Arc<LiveGrant>>,
    /// The request's headers, if the grant has body rules.
    pub headers: HeaderMap,
    /// The meter, if it reads this body.
    pub meter: Option<&'static Meter>,
    pub api_path: ApiPath,
    pub format: BodyFormat,
}

/// The values that the rules read, and the meter's view of the request if the meter reads it.
pub type Examined = (CheckedValues, Option<Result<MeteredRequest, Refusal>>);

impl BodyCheck {
    /// Fails if the rules refuse the body. The meter may edit `body`.
    fn examine(&self, body: &mut Vec<u8>) -> Result<Examined, Refusal> {
        let rules = self.grant.as_ref().and_then(|grant| grant.body_rules.as_ref());
        let check = |json: &[u8]| {
            let values = rules.map(|rules| rules.check(json::parse(json)?, &self.headers));
            Ok::<_, Refusal>(values.transpose()?.unwrap_or_default())
        };
        let BodyFormat::Form(boundary) = &self.format else {
            let values = check(body)?;
            return Ok((
                values,
                self.meter.map(|meter| MeteredRequest::read(meter, &self.api_path, body)),
            ));
        };
        let fields = multipart::fields_as_json(body, boundary);
        let values = if rules.is_some() {
            check(fields.as_ref().map_err(|why| *why)?)?
        } else {
            <_>::default()
        };
        let read =
            |meter| MeteredRequest::read_form(meter, &self.api_path, fields?, body.len() as u64);
        Ok((values, self.meter.map(read)))
    }

    /// Returns the body to send, and what was found in it. A compressed body is sent as it came,
    /// unless the meter has edited it.
    pub async fn run(
        self,
        exchange: &Exchange,
        body: BufferedBody,
        limit: usize,
    ) -> Result<(BufferedBody, Examined), Refusal> {
        let BodyFormat::Compressed(coding) = self.format else {
            return body.edit(move |body| self.examine(body)).await;
        };
        let (body, copy) = body.decompress(exchange, coding, limit).await?;
        let (copy, examined) = match copy {
            Ok(copy) => copy.edit(move |copy| self.examine(copy)).await?,
            Err(why) => return Ok((body, (<_>::default(), Some(Err(why))))),
        };
        let is_edited = matches!(&examined.1, Some(Ok(read)) if read.is_edited);
        Ok((if is_edited { copy } else { body }, examined))
    }
}
