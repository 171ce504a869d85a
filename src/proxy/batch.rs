//! Collects the parts of a response that arrive together, and writes them to the client together.
//!
//! Filters such as the echo guard see a whole batch before any of it is sent. If they reject a
//! short response, Keyward can therefore still send a refusal instead. A short response that they
//! accept needs only one write.

use pingora_core::Error;
use pingora_core::protocols::http::ServerSession;
use pingora_http::ResponseHeader;
use smallvec::SmallVec;

use crate::downstream::exchange::Exchange;
use crate::downstream::respond;
use crate::message::part::{Chunk, Part};

/// The size in bytes at which a batch is full.
pub const BATCH: usize = 64 << 10;

#[derive(Default)]
pub struct ResponseBatch {
    /// The parts not yet written, each with a flag that marks the last part of the response.
    queued: SmallVec<[(Part<'static>, bool); 2]>,
    size: usize,
    /// Whether bytes have been written that the client's connection has not yet accepted.
    pub is_unsent: bool,
    /// An error to return once the client has been sent the parts that came before it.
    pub failure: Option<Box<Error>>,
}

impl ResponseBatch {
    pub fn is_open(&self) -> bool {
        self.size > 0
    }

    pub fn is_full(&self) -> bool {
        self.size >= BATCH || self.failure.is_some()
    }

    /// Adds a part of `length` bytes to the batch's size. Every part counts as at least 1 KiB,
    /// because otherwise a stream of empty parts would never fill the batch.
    pub fn count(&mut self, length: usize) {
        self.size += length.max(BATCH / 64);
    }

    pub fn queue(&mut self, part: Part<'static>, last: bool) {
        self.queued.push((part, last));
    }

    /// Returns the head of the final response (as opposed to an interim 1xx response), if it has
    /// not been written yet.
    pub fn head(&mut self) -> Option<&mut ResponseHeader> {
        self.queued.iter_mut().rev().find_map(|(part, _)| match part {
            Part::Head(head) => Some(&mut **head),
            _ => None,
        })
    }

    /// Writes the queued parts, and then `chunk`.
    pub fn write(
        &mut self,
        client: &mut ServerSession,
        exchange: &Exchange,
        chunk: Chunk,
        last: bool,
    ) {
        self.write_queued(client, exchange);
        self.write_part(client, exchange, Part::Body(chunk), last);
    }

    /// Writes the queued parts, and ends the batch.
    pub fn close(&mut self, client: &mut ServerSession, exchange: &Exchange) {
        self.write_queued(client, exchange);
        self.size = 0;
    }

    fn write_queued(&mut self, client: &mut ServerSession, exchange: &Exchange) {
        self.queued.reverse();
        while let Some((part, last)) = self.queued.pop() {
            self.write_part(client, exchange, part, last);
        }
    }

    fn write_part(
        &mut self,
        client: &mut ServerSession,
        exchange: &Exchange,
        part: Part,
        last: bool,
    ) {
        self.is_unsent = true;
        if let Err(error) = respond::write(client, exchange.recipient(), part, last) {
            self.failure.get_or_insert(error);
        }
    }
}
