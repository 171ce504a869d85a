//! Meters one call: prepares its request, reads the cost from its response, and charges it once.

use http::{StatusCode, header};
use pingora_http::ResponseHeader;

use super::added_usage::AddedUsageFilter;
use super::bound::Bound;
use super::budget::{Amount, Reservation, Tab};
use super::endpoint::Endpoint;
use super::estimate::{self, Observed, Silence};
use super::job::{self, AcceptedJob, FinishedJob};
use super::reported::{Reported, Step};
use super::request::MeteredRequest;
use super::response::UsageReader;
use super::{Charge, Cost, Item, Meter, UsageSource};
use crate::message::digests;
use crate::message::headers::{Head, same_name};
use crate::message::part::Chunk;
use crate::upstream::session::UpstreamSession;
use crate::{clock, guard};

/// What is left to do when a call ends.
pub enum Settlement {
    /// The budget has been charged. The charge must still be added to the usage.
    Charged(Charge),
    /// The call goes on as a background job, which keeps its reservation.
    JobAccepted(Box<AcceptedJob>, Option<Reservation>),
    JobFinished(Box<FinishedJob>),
}

/// The metering state of one call.
pub struct Metering {
    pub meter: &'static Meter,
    request: MeteredRequest,
    /// Whether the upstream has received the whole request, and so may act on it.
    pub is_sent: bool,
    /// Whether the upstream ended the call by failing. Otherwise a call that ends early was ended
    /// by its client or by Keyward.
    pub has_upstream_failed: bool,
    silence: Silence,
    /// Reads the cost from the response. It is `None` until the response's head arrives.
    reader: Option<UsageReader>,
    is_success: bool,
    usage_filter: Option<AddedUsageFilter>,
    is_settled: bool,
    pub reservation: Option<Reservation>,
    /// Takes the place of `reservation` on a WebSocket.
    pub tab: Option<Tab>,
    /// Whether a turn of a WebSocket has been charged.
    has_charged_turn: bool,
    /// The upstream connection, if the client left before the response ended. Keyward reads more of
    /// the response from it to learn the cost.
    pub abandoned: Option<UpstreamSession>,
}

impl Metering {
    pub fn new(meter: &'static Meter, request: MeteredRequest) -> Box<Self> {
        Box::new(Self {
            meter,
            request,
            is_sent: false,
            has_upstream_failed: false,
            silence: Silence::default(),
            reader: None,
            is_success: false,
            usage_filter: None,
            is_settled: false,
            reservation: None,
            tab: None,
            has_charged_turn: false,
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
        let prices = self.models().flat_map(|model| self.meter.prices.possible(model));
        let spends = prices.map(|price| bound.spend(price, self.request.tier.as_deref()));
        Amount { units: bound.units(), spend: spends.max().unwrap_or_default() }
    }

    /// Each model that the request names.
    fn models(&self) -> impl Iterator<Item = Option<&str>> {
        let fallbacks = self.request.fallbacks.iter().map(|model| Some(model.as_str()));
        fallbacks.chain([self.request.model.as_deref()])
    }

    pub fn has_price(&self) -> bool {
        self.models().all(|model| self.meter.prices.find(model).is_some())
    }

    /// Adjusts the upstream request's headers so that the meter can read the response. This removes
    /// the headers that ask for a part of the response, and the encodings that the meter cannot
    /// decode. If Keyward has edited the request's body, it also removes the length, the coding and
    /// the checksums, which no longer match.
    pub fn request(&mut self, out: &mut impl Head, has_body: bool) {
        self.is_sent = !has_body;
        self.silence = Silence::starting_at(clock::monotonic());
        if !matches!(self.meter.source, UsageSource::Header(_)) {
            guard::restrict_accept_headers(out, !self.request.has_added_usage);
            out.unset_where(|name| same_name(name, "range") || same_name(name, "x-goog-fieldmask"));
        }
        if self.request.is_edited {
            out.unset(&header::CONTENT_LENGTH);
            out.unset(&header::CONTENT_ENCODING);
            digests::remove(out);
        }
    }

    /// Starts reading the response. If Keyward will remove the event that reports usage from the
    /// body, this also removes `Content-Length` and the checksum headers, which would no longer
    /// match.
    pub fn response(&mut self, head: &mut ResponseHeader) {
        let is_job = self.request.is_background || self.request.endpoint == Endpoint::Job;
        let needs_details = is_job || self.meter.prices.needs_details();
        let reader = self.reader.insert(UsageReader::begin(
            &self.meter.source,
            &head.headers,
            needs_details,
        ));
        let is_socket = head.status == StatusCode::SWITCHING_PROTOCOLS;
        if is_socket && self.meter.counts_tokens() {
            reader.upgrade();
        }
        self.is_success = head.status.is_success() || is_socket;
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
            let text = reader.reported().text;
            reader.push(&bytes, last);
            if reader.reported().text > text {
                self.silence.on_text(clock::monotonic());
            }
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
        (self.is_sent || self.reader.is_some())
            && !self.has_read_all()
            && !self.request.is_socket
            && self.request.endpoint != Endpoint::Job
            && !(self.is_unfinished_job() && self.reported().and_then(Reported::id).is_some())
    }

    /// Returns the steps of the call with their costs, and whether these are estimates.
    fn steps(&self) -> (Vec<Step<'_>>, bool) {
        let reported = self.reported();
        let mut steps = reported.map(Reported::steps).unwrap_or_default();
        let text = self.reader.as_ref().map_or(Some(0), UsageReader::text);
        let has_error = reported.is_some_and(|reported| reported.has_error);
        let is_stale = self.is_event_stream() && reported.is_some_and(Reported::is_usage_stale);
        let counts_tokens = self.meter.counts_tokens();
        if let Some(first) = steps.first_mut().filter(|_| self.request.always_searches()) {
            first.cost[Item::Search] = first.cost[Item::Search].max(1);
        }
        // Vendors do not bill a call that failed before the model produced anything. A cost that
        // the response reports anyway is still charged.
        let is_free = match self.reader {
            Some(_) => !self.is_success || has_error && text == Some(0),
            None => !self.is_sent || self.has_upstream_failed && counts_tokens,
        };
        let is_between_turns = (self.has_charged_turn
            || self.request.endpoint == Endpoint::Realtime)
            && counts_tokens
            && self.request.is_socket
            && text == Some(0);
        if is_free
            || is_between_turns
            || self.has_read_all() && !has_error && !is_stale && !steps.is_empty()
        {
            return (steps, false);
        }
        let last = steps.pop().map(|step| step.cost);
        let cost = if counts_tokens {
            let has_ended = self.has_read_all() || self.has_upstream_failed;
            let silence = match has_ended && text != Some(0) {
                // A socket is silent mostly because its user is.
                _ if self.request.is_socket => 0,
                true => self.silence.past(),
                false => self.silence.until(clock::monotonic()),
            };
            let duration = reported.and_then(|reported| reported.duration);
            let seen = Observed { text, duration, silence, is_streamed: self.is_event_stream() };
            estimate::cost(&self.request, last, seen)
        } else {
            let reported = last.map_or(0, |cost| cost.units());
            Cost::of([(Item::Input, self.meter.max_cost.unwrap_or(1).max(reported))])
        };
        steps.push(Step { model: None, cost });
        (steps, true)
    }

    /// Charges the oldest turn of a WebSocket that has ended and has not been charged yet.
    pub fn charge_turn(&mut self) -> Option<Charge> {
        let turn = self.reader.as_mut().filter(|reader| !reader.turns.is_empty())?.turns.remove(0);
        let charge = Charge::of(self.meter, &self.request, &turn.steps(), Some(&turn), false);
        self.tab.as_ref().inspect(|tab| tab.charge(charge.amount()));
        self.has_charged_turn = true;
        Some(charge)
    }

    fn reported(&self) -> Option<&Reported> {
        self.reader.as_ref().map(UsageReader::reported)
    }

    /// Whether the vendor may go on working on the call after its response has ended.
    fn is_unfinished_job(&self) -> bool {
        if !self.request.endpoint.has_jobs() || !self.meter.counts_tokens() {
            return false;
        }
        let status = self.reported().and_then(Reported::status);
        let is_accepted = match self.reader {
            Some(_) => self.is_success,
            None => self.is_sent && !self.has_upstream_failed,
        };
        let has_usage = self.reported().is_some_and(Reported::has_usage);
        let is_running = match status.as_deref() {
            Some(status) if job::is_finished(status) => {
                self.request.is_background && !self.has_read_all() && !has_usage
            }
            Some(_) => self.request.is_background || self.has_read_all() && !self.is_event_stream(),
            None => self.request.is_background && !self.has_read_all(),
        };
        is_accepted && is_running
    }

    /// Settles the call for the cost known so far. Returns `None` if nothing is left to do, as when
    /// the call has already been settled.
    pub fn settle(&mut self) -> Option<Settlement> {
        if std::mem::replace(&mut self.is_settled, true) {
            return None;
        }
        if self.request.endpoint == Endpoint::Job && self.meter.counts_tokens() {
            let is_whole = self.is_success && (self.has_read_all() || self.reported()?.has_usage());
            self.reported()?.status().filter(|status| is_whole && job::is_finished(status))?;
            let reported = self.reader.as_mut()?.take_reported();
            return Some(Settlement::JobFinished(
                FinishedJob { meter: self.meter, reported }.into(),
            ));
        }
        let charge = if self.is_unfinished_job() {
            let Amount { units, spend } = self.worst_case();
            let worst_case =
                Charge { units, spend: self.has_price().then_some(spend), is_estimate: true };
            if let Some(vendor_id) = self.reported().and_then(Reported::id) {
                let input = estimate::input(&self.request);
                let (model, tier) = (self.request.model.take(), self.request.tier.take());
                let accepted = AcceptedJob { vendor_id, model, tier, input, worst_case };
                return Some(Settlement::JobAccepted(accepted.into(), self.reservation.take()));
            }
            // Without the job's id, its real cost can never be learned.
            worst_case
        } else {
            let (steps, is_estimate) = self.steps();
            Charge::of(self.meter, &self.request, &steps, self.reported(), is_estimate)
        };
        if let Some(reservation) = self.reservation.take() {
            reservation.charge(charge.amount());
        }
        self.tab.take().inspect(|tab| tab.charge(charge.amount()));
        Some(Settlement::Charged(charge))
    }
}
