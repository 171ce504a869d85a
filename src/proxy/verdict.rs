//! Works out from a response whether the upstream accepted the credential, and records the verdict.

use http::{HeaderMap, header};
use pingora_http::ResponseHeader;

use super::attempt::Attempt;
use crate::credential::account::Verdict;
use crate::credential::rejection;
use crate::downstream::exchange::Exchange;

const CREDENTIAL_REFUSED: &str = "credential_refused";

/// The start of an error's body, in which some APIs say that they refuse the credential.
pub struct ErrorBody {
    start: Vec<u8>,
    is_gzipped: bool,
}

impl ErrorBody {
    /// Adds a chunk. Returns the verdict once enough of the body has arrived.
    pub fn push(&mut self, chunk: &[u8], last: bool) -> Option<Verdict> {
        let room = rejection::MAX_BODY - self.start.len();
        self.start.extend(&chunk[..chunk.len().min(room)]);
        (last || chunk.len() >= room).then(|| {
            match rejection::in_body(&self.start, self.is_gzipped) {
                true => Verdict::Refused,
                false => Verdict::Unknown,
            }
        })
    }
}

impl Attempt {
    /// Records the verdict of a final response's head. If only the body can give the verdict, this
    /// returns an `ErrorBody` to collect it.
    #[inline]
    pub fn judge_head(
        &mut self,
        exchange: &mut Exchange,
        response: &ResponseHeader,
        is_refused: bool,
    ) -> Option<Box<ErrorBody>> {
        let status = response.status.as_u16();
        if is_refused {
            self.record_verdict(exchange, Verdict::Refused);
        } else if matches!(status, 400 | 403)
            && self.call.auth.is_some()
            && response.headers.get(header::CONTENT_LENGTH).is_none_or(|length| length != "0")
        {
            let is_gzipped = rejection::is_gzipped(&response.headers);
            return Some(Box::new(ErrorBody { start: Vec::new(), is_gzipped }));
        } else if !self.call.permit.forward().account.is_settled() || self.call.turn.is_some() {
            let is_tested = !self.call.history.may_skip_login;
            self.record_verdict(
                exchange,
                if is_tested { Verdict::of_status(status) } else { Verdict::Unknown },
            );
        }
        None
    }

    pub fn judge_trailers(&mut self, exchange: &mut Exchange, trailers: &HeaderMap) {
        if self.call.auth.is_some() && rejection::in_head(200, trailers) {
            self.record_verdict(exchange, Verdict::Refused);
        }
    }

    pub fn record_verdict(&mut self, exchange: &mut Exchange, verdict: Verdict) {
        self.call.permit.forward().account.record(verdict);
        self.call.turn = None;
        if verdict == Verdict::Refused {
            self.report(CREDENTIAL_REFUSED, "the upstream refused the route's credential");
            self.call.credential().refused(&self.call.auth);
            exchange.record.note = Some(CREDENTIAL_REFUSED);
        }
    }
}
