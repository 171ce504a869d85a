//! The parts of a response that have come together, on their way to the client.
//!
//! A batch is filtered whole before any of it is sent. So a short response that must be withheld
//! gets a refusal in its place, and one that passes takes a single write.

use pingora_core::Error;
use pingora_core::protocols::http::ServerSession;
use pingora_http::ResponseHeader;
use smallvec::SmallVec;

use crate::downstream::exchange::Exchange;
use crate::downstream::respond;
use crate::message::part::{Chunk, Part};

/// The most bytes in a batch.
pub const BATCH: usize = 64 << 10;

#[derive(Default)]
pub struct ResponseBatch {
    /// Each part, and whether it is the last of the response.
    held: SmallVec<[(Part<'static>, bool); 2]>,
    size: usize,
    /// Whether something has been written that the client's connection has not taken yet.
    pub is_unsent: bool,
    /// It is raised once the client has what came before it.
    pub failure: Option<Box<Error>>,
}

impl ResponseBatch {
    pub fn is_open(&self) -> bool {
        self.size > 0
    }

    pub fn is_full(&self) -> bool {
        self.size >= BATCH || self.failure.is_some()
    }

    /// Notes a part of `length` bytes. An empty one counts too, or a stream of them would never
    /// fill the batch.
    pub fn count(&mut self, length: usize) {
        self.size += length.max(BATCH / 64);
    }

    pub fn hold(&mut self, part: Part<'static>, last: bool) {
        self.held.push((part, last));
    }

    /// The response's final head, if that is still held.
    pub fn head(&mut self) -> Option<&mut ResponseHeader> {
        self.held.iter_mut().rev().find_map(|(part, _)| match part {
            Part::Head(head) => Some(&mut **head),
            _ => None,
        })
    }

    /// Writes what is held, and then `chunk`.
    pub fn write(
        &mut self,
        client: &mut ServerSession,
        exchange: &Exchange,
        chunk: Chunk,
        last: bool,
    ) {
        self.release(client, exchange);
        self.write_part(client, exchange, Part::Body(chunk), last);
    }

    /// Writes what is held, and ends the batch.
    pub fn close(&mut self, client: &mut ServerSession, exchange: &Exchange) {
        self.release(client, exchange);
        self.size = 0;
    }

    fn release(&mut self, client: &mut ServerSession, exchange: &Exchange) {
        self.held.reverse();
        while let Some((part, last)) = self.held.pop() {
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
