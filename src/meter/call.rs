//! One call under its route's meter, from its request to its charge.

use http::header;
use pingora_http::ResponseHeader;

use super::added_usage::AddedUsageFilter;
use super::budget::{Amount, Reservation};
use super::request::MeteredRequest;
use super::response::UsageReader;
use super::{Charge, Cost, Meter, Price, UsageSource};
use crate::guard;
use crate::message::digests;
use crate::message::headers::{Head, same_name};
use crate::message::part::Chunk;
use crate::upstream::session::UpstreamSession;

/// An estimate takes this many bytes for a token, and this many tokens for what it cannot see.
const TOKEN_BYTES: u64 = 4;
const UNSEEN_TOKENS: u64 = 4096;

pub struct Metering {
    meter: &'static Meter,
    ask: MeteredRequest,
    price: Option<Price>,
    /// Whether the upstream has the whole request, and so may act on it.
    pub is_sent: bool,
    reading: Option<UsageReader>,
    is_success: bool,
    unasked: Option<AddedUsageFilter>,
    is_charged: bool,
    pub reservation: Option<Reservation>,
    /// The attempt's connection, if the client has left before the response's end.
    pub abandoned: Option<UpstreamSession>,
}

impl Metering {
    pub fn new(meter: &'static Meter, ask: MeteredRequest) -> Box<Self> {
        Box::new(Self {
            meter,
            price: meter.prices.find(ask.model.as_deref()),
            ask,
            is_sent: false,
            reading: None,
            is_success: false,
            unasked: None,
            is_charged: false,
            reservation: None,
            abandoned: None,
        })
    }

    /// The most that the call can cost. A call with no known bound gets the largest possible amount,
    /// so it reserves all that a budget has left.
    pub fn worst_case(&self) -> Amount {
        let bound = match self.meter.counts_tokens() {
            true => self.ask.bound,
            false => Cost { input: self.meter.max_cost.unwrap_or(u64::MAX), ..Cost::default() },
        };
        Amount {
            units: bound.units(),
            spend: self.price.map(|price| price.most(bound)).unwrap_or_default(),
        }
    }

    pub fn has_price(&self) -> bool {
        self.price.is_some()
    }

    /// Takes out of a request whatever could make its response unreadable.
    pub fn request(&mut self, out: &mut impl Head, has_body: bool) {
        self.is_sent = !has_body;
        if !matches!(self.meter.source, UsageSource::Header(_)) {
            guard::narrow_offers(out, !self.ask.has_added_usage);
            out.unset_where(|name| same_name(name, "range"));
        }
        if self.ask.has_added_usage {
            out.unset(&header::CONTENT_LENGTH);
            digests::remove(out);
        }
    }

    pub fn response(&mut self, head: &mut ResponseHeader) {
        let reading = self.reading.insert(UsageReader::begin(&self.meter.source, &head.headers));
        self.is_success = head.status.is_success();
        let is_plain =
            head.headers.get(header::CONTENT_ENCODING).is_none_or(|coding| coding == "identity");
        if self.ask.has_added_usage && reading.is_event_stream && is_plain {
            self.unasked = Some(AddedUsageFilter::default());
            head.unset(&header::CONTENT_LENGTH);
            digests::remove(head);
        }
    }

    /// Reads `chunk`, and takes out of it the usage that only Keyward has asked for.
    pub fn chunk(&mut self, chunk: &mut Chunk, last: bool) {
        let mut bytes = std::mem::replace(chunk, Chunk::EMPTY).into_bytes();
        if let Some(reading) = &mut self.reading {
            reading.push(&bytes, last);
        }
        if let Some(unasked) = &mut self.unasked {
            bytes = unasked.push(&bytes, last);
        }
        *chunk = bytes.into();
    }

    pub fn is_event_stream(&self) -> bool {
        self.reading.as_ref().is_some_and(|reading| reading.is_event_stream)
    }

    pub fn has_read_all(&self) -> bool {
        self.reading.as_ref().is_some_and(|reading| reading.is_final)
    }

    /// Whether more of the response would tell the cost.
    pub fn awaits_cost(&self) -> bool {
        (self.is_sent || self.reading.is_some()) && !self.has_read_all()
    }

    /// The cost, and whether it is an estimate.
    fn cost(&self) -> (Cost, bool) {
        let said = self.reading.as_ref().and_then(UsageReader::cost);
        let is_free = if self.reading.is_some() { !self.is_success } else { !self.is_sent };
        match said {
            Some(cost) if self.has_read_all() => (cost, false),
            _ if is_free => (said.unwrap_or_default(), false),
            _ if !self.meter.counts_tokens() => {
                let input = self.meter.max_cost.unwrap_or(1).max(said.map_or(0, Cost::units));
                (Cost { input, ..Cost::default() }, true)
            }
            _ => {
                let input =
                    self.ask.length.map_or(UNSEEN_TOKENS, |length| length.div_ceil(TOKEN_BYTES));
                let cost = said.unwrap_or(Cost { input, ..Cost::default() });
                let seen =
                    self.reading.as_ref().map_or(0, UsageReader::length).div_ceil(TOKEN_BYTES);
                let output = if self.has_read_all() { seen } else { seen.max(UNSEEN_TOKENS) };
                (Cost { output: output.min(self.ask.bound.output).max(cost.output), ..cost }, true)
            }
        }
    }

    /// Charges for what is known by now. Only the first call does.
    pub fn charge(&mut self) -> Option<Charge> {
        if std::mem::replace(&mut self.is_charged, true) {
            return None;
        }
        let (cost, is_estimate) = self.cost();
        let charge = Charge {
            units: cost.units(),
            spend: self.price.map(|price| price.of(cost)),
            is_estimate,
        };
        if let Some(reservation) = self.reservation.take() {
            reservation
                .charge(Amount { units: charge.units, spend: charge.spend.unwrap_or_default() });
        }
        Some(charge)
    }
}
