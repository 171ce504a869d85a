//! Meters one call: prepares its request, reads the cost from its response, and charges it once.

use http::header;
use pingora_http::ResponseHeader;

use super::added_usage::AddedUsageFilter;
use super::bound::Bound;
use super::budget::{Amount, Reservation};
use super::reported::Step;
use super::request::MeteredRequest;
use super::response::UsageReader;
use super::{Charge, Cost, Item, Meter, Price, UsageSource};
use crate::guard;
use crate::message::digests;
use crate::message::headers::{Head, same_name};
use crate::message::part::Chunk;
use crate::quantity::Money;
use crate::upstream::session::UpstreamSession;

/// The number of bytes that count as one model token when a call's cost has to be estimated.
const BYTES_PER_TOKEN: u64 = 4;
/// The number of model tokens that a cost estimate assumes for a request that was not read as JSON.
/// It is also the minimum that an estimate assumes for a response that was cut short.
const UNSEEN_TOKENS: u64 = 4096;

/// The metering state of one call.
pub struct Metering {
    meter: &'static Meter,
    request: MeteredRequest,
    price: Option<&'static Price>,
    /// Whether the upstream has received the whole request, and so may act on it.
    pub is_sent: bool,
    /// Reads the cost from the response. It is `None` until the response's head arrives.
    reader: Option<UsageReader>,
    is_success: bool,
    usage_filter: Option<AddedUsageFilter>,
    is_charged: bool,
    pub reservation: Option<Reservation>,
    /// The upstream connection, if the client left before the response ended. Keyward reads the
    /// rest of the response from it to learn the cost.
    pub abandoned: Option<UpstreamSession>,
}

impl Metering {
    pub fn new(meter: &'static Meter, request: MeteredRequest) -> Box<Self> {
        Box::new(Self {
            meter,
            price: meter.prices.find(request.model.as_deref()),
            request,
            is_sent: false,
            reader: None,
            is_success: false,
            usage_filter: None,
            is_charged: false,
            reservation: None,
            abandoned: None,
        })
    }

    /// Returns the most that the call can cost. A call with no known bound gets the largest
    /// possible amount, so it reserves all that a budget has left.
    pub fn worst_case(&self) -> Amount {
        let bound = match self.meter.counts_tokens() {
            true => self.request.bound,
            false => Bound { input: self.meter.max_cost.unwrap_or(u64::MAX), ..Bound::default() },
        };
        let spends =
            self.prices().flatten().map(|price| bound.spend(price, self.request.tier.as_deref()));
        Amount { units: bound.units(), spend: spends.max().unwrap_or_default() }
    }

    /// The price of each model that the request names.
    fn prices(&self) -> impl Iterator<Item = Option<&Price>> {
        let fallbacks = self.request.fallbacks.iter().map(|model| Some(model.as_str()));
        fallbacks.chain([self.request.model.as_deref()]).map(|model| self.meter.prices.find(model))
    }

    pub fn has_price(&self) -> bool {
        self.prices().all(|price| price.is_some())
    }

    /// Adjusts the upstream request's headers so that the meter can read the response. This removes
    /// `Range`, and the encodings that the meter cannot decode. If Keyward has edited the request's
    /// body, it also removes `Content-Length` and the checksum headers, which no longer match.
    pub fn request(&mut self, out: &mut impl Head, has_body: bool) {
        self.is_sent = !has_body;
        if !matches!(self.meter.source, UsageSource::Header(_)) {
            guard::restrict_accept_headers(out, !self.request.has_added_usage);
            out.unset_where(|name| same_name(name, "range"));
        }
        if self.request.is_edited {
            out.unset(&header::CONTENT_LENGTH);
            digests::remove(out);
        }
    }

    /// Starts reading the response. If Keyward will remove the event that reports usage from the
    /// body, this also removes `Content-Length` and the checksum headers, which would no longer
    /// match.
    pub fn response(&mut self, head: &mut ResponseHeader) {
        let reader = self.reader.insert(UsageReader::begin(
            &self.meter.source,
            &head.headers,
            self.meter.prices.needs_details(),
        ));
        self.is_success = head.status.is_success();
        let is_plain =
            head.headers.get(header::CONTENT_ENCODING).is_none_or(|coding| coding == "identity");
        if self.request.has_added_usage && reader.is_event_stream && is_plain {
            self.usage_filter = Some(AddedUsageFilter::default());
            head.unset(&header::CONTENT_LENGTH);
            digests::remove(head);
        }
    }

    /// Scans a chunk of the response for usage. Removes the usage event from the chunk if Keyward
    /// requested that event and the client did not.
    pub fn chunk(&mut self, chunk: &mut Chunk, last: bool) {
        let mut bytes = std::mem::replace(chunk, Chunk::EMPTY).into_bytes();
        if let Some(reader) = &mut self.reader {
            reader.push(&bytes, last);
        }
        if let Some(usage_filter) = &mut self.usage_filter {
            bytes = usage_filter.push(&bytes, last);
        }
        *chunk = bytes.into();
    }

    pub fn is_event_stream(&self) -> bool {
        self.reader.as_ref().is_some_and(|reader| reader.is_event_stream)
    }

    /// Whether the meter has read all that the response can report about its cost.
    pub fn has_read_all(&self) -> bool {
        self.reader.as_ref().is_some_and(|reader| reader.is_final)
    }

    /// Whether reading more of the response could reveal the cost.
    pub fn awaits_cost(&self) -> bool {
        (self.is_sent || self.reader.is_some()) && !self.has_read_all()
    }

    /// Returns the cost, and whether it is an estimate.
    fn cost(&self) -> (Cost, bool) {
        let steps = self.reader.as_ref().map(|reader| reader.reported().steps());
        let reported = steps.into_iter().flatten().map(|step| step.cost).reduce(|mut sum, cost| {
            Item::ALL.into_iter().for_each(|item| sum[item] += cost[item]);
            sum
        });
        // A call is free if its response is not a 2xx, or if its request was never fully sent. The
        // exception is a response that reports a cost anyway.
        let is_free = if self.reader.is_some() { !self.is_success } else { !self.is_sent };
        match reported {
            Some(cost) if self.has_read_all() => (cost, false),
            _ if is_free => (reported.unwrap_or_default(), false),
            _ if !self.meter.counts_tokens() => {
                let input =
                    self.meter.max_cost.unwrap_or(1).max(reported.map_or(0, |cost| cost.units()));
                (Cost::of([(Item::Input, input)]), true)
            }
            _ => {
                let input = self
                    .request
                    .length
                    .map_or(UNSEEN_TOKENS, |length| length.div_ceil(BYTES_PER_TOKEN));
                let mut cost = reported.unwrap_or(Cost::of([(Item::Input, input)]));
                let seen =
                    self.reader.as_ref().map_or(0, UsageReader::length).div_ceil(BYTES_PER_TOKEN);
                let output = if self.has_read_all() { seen } else { seen.max(UNSEEN_TOKENS) };
                cost[Item::Output] = output.min(self.request.bound.output).max(cost[Item::Output]);
                (cost, true)
            }
        }
    }

    /// Prices each step of the call for the model that ran it.
    fn spend(&self, cost: Cost, is_estimate: bool) -> Option<Money> {
        let Some(reported) = self.reader.as_ref().map(UsageReader::reported) else {
            return Some(self.price?.of(cost, None));
        };
        let (answered, tier) = (reported.model(), reported.tier());
        let steps = if is_estimate { vec![Step { model: None, cost }] } else { reported.steps() };
        steps.iter().try_fold(Money::default(), |sum, step| {
            let model = step.model.or(answered.as_deref());
            let price = self.meter.prices.find_answered(
                model,
                self.request.model.as_deref(),
                self.request.is_deployment,
            )?;
            Some(sum.plus(price.of(step.cost, tier.as_deref())))
        })
    }

    /// Charges the call for the cost known so far, and settles its reservation. Returns `None` if
    /// the call has already been charged.
    pub fn charge(&mut self) -> Option<Charge> {
        if std::mem::replace(&mut self.is_charged, true) {
            return None;
        }
        let (cost, is_estimate) = self.cost();
        let charge =
            Charge { units: cost.units(), spend: self.spend(cost, is_estimate), is_estimate };
        if let Some(reservation) = self.reservation.take() {
            reservation
                .charge(Amount { units: charge.units, spend: charge.spend.unwrap_or_default() });
        }
        Some(charge)
    }
}
