//! Decides, from a request's head, whether the meter bills the call and whether it reads the body.

use pingora_http::RequestHeader;

use super::body::BodyFormat;
use crate::access::sources::CheckedFields;
use crate::message::headers::media_type;
use crate::message::json;
use crate::message::refusal::Refusal;
use crate::message::request::content_length;
use crate::meter::Meter;
use crate::meter::endpoint::{ApiPath, Endpoint};
use crate::meter::request::{BOUNDING_FIELDS, MeteredRequest};
use crate::store::Terms;

/// A call that the route's meter bills, before its body is read.
pub struct BilledCall<'a> {
    pub meter: &'static Meter,
    api_path: &'a ApiPath,
    has_budget: bool,
    has_spend_limit: bool,
    /// Whether the meter reads the body.
    pub reads_body: bool,
    /// Whether the body can be trusted. Under a budget, its headers must declare a format that the
    /// meter reads.
    is_declared: bool,
    is_plain: bool,
}

pub fn is_multipart(head: &RequestHeader) -> bool {
    media_type(&head.headers).to_ascii_lowercase().starts_with(b"multipart/")
}

impl<'a> BilledCall<'a> {
    /// `limit` is the length of the longest body that may be read.
    pub fn new(
        meter: &'static Meter,
        api_path: &'a ApiPath,
        terms: Option<&Terms>,
        head: &RequestHeader,
        format: &BodyFormat,
        limit: u64,
    ) -> Self {
        let has_budget = terms.is_some_and(Terms::has_budget);
        let is_plain = *format == BodyFormat::Plain;
        let mut call = Self {
            meter,
            api_path,
            has_budget,
            has_spend_limit: terms.is_some_and(|terms| terms.spend.is_some()),
            reads_body: false,
            is_declared: !has_budget || !is_plain || json::check_declared(&head.headers).is_ok(),
            is_plain,
        };
        let fits = content_length(head).map(|length| length <= limit);
        let is_worth_reading = match format {
            BodyFormat::Form(_) => {
                call.needs_model() || fits == Some(true) && (has_budget || call.body_sets_price())
            }
            _ => call.must_request_usage() || !is_multipart(head) && fits != Some(false),
        };
        call.reads_body = is_worth_reading && (meter.counts_tokens() || call.body_sets_price());
        call
    }

    fn body_sets_price(&self) -> bool {
        self.meter.prices.differ_by_model() && self.api_path.model.is_none()
    }

    /// Whether a spend limit depends on the model that the body names.
    fn needs_model(&self) -> bool {
        self.has_spend_limit && self.body_sets_price()
    }

    fn must_request_usage(&self) -> bool {
        self.meter.counts_tokens() && self.api_path.has_optional_usage
    }

    /// Records the body fields that the grant's budgets rely on.
    pub fn add_checked_fields(&self, checked: &mut CheckedFields, has_body: bool) {
        let counts_tokens = self.meter.counts_tokens();
        checked.needs_json |= self.needs_model() && self.is_plain;
        if self.has_spend_limit && (counts_tokens || self.meter.prices.differ_by_model()) {
            checked.add(["model"]);
        }
        if self.has_budget && counts_tokens && has_body && self.reads_body {
            checked.add(BOUNDING_FIELDS);
        }
    }

    /// Returns what the meter knows about the call, or `None` if the body shows that it is free.
    /// `read` is the result of reading the body, if it was read.
    pub fn request(
        &self,
        read: Option<Result<MeteredRequest, Refusal>>,
    ) -> Result<Option<MeteredRequest>, Refusal> {
        let unknown = MeteredRequest::unknown(self.api_path);
        let must_be_read =
            self.has_budget && self.must_request_usage() || self.needs_model() && !self.is_plain;
        Ok(match read {
            // The upstream may parse this body as a form, and find other limits in it.
            Some(Ok(read)) if !self.is_declared => {
                let MeteredRequest { bound, endpoint, is_background, .. } = unknown;
                Some(MeteredRequest { bound, endpoint, is_background, ..read })
            }
            Some(Ok(read)) if self.meter.counts_tokens() && read.endpoint == Endpoint::Free => None,
            Some(Ok(read)) => Some(read),
            Some(Err(unreadable)) if must_be_read => return Err(unreadable),
            _ => Some(unknown),
        })
    }
}
