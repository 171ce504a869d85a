//! What has been read of a request's body, kept while it is short enough to be sent again.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::message::body_memory::{BodyMemory, FREE, MemoryShare};

const MOST_KEPT: usize = FREE;

/// An HTTP/2 server can refuse a request that it has not read, as when it restarts. By then it may
/// have been sent a whole window, which is 1 MiB in the most generous of the common servers.
const MOST_KEPT_FOR_HTTP2: usize = 2 << 20;

/// Such a refusal comes within a round trip of the request.
const REFUSAL_WAIT: Duration = Duration::from_secs(2);

/// More chunks are joined, because each may hold a larger buffer in memory.
const MOST_CHUNKS: usize = 8;

#[derive(Default)]
pub struct ReplayBuffer {
    kept: Vec<Bytes>,
    /// How many of `kept`, from the start, are long enough not to be joined again.
    settled: usize,
    length: usize,
    space: MemoryShare,
    is_lost: bool,
    pub has_ended: bool,
    /// Whether the present attempt is over HTTP/2.
    may_be_refused: bool,
    /// When a long body that has been sent is let go.
    kept_until: Option<Instant>,
}

impl ReplayBuffer {
    /// A body of any length that has been read ahead.
    pub fn whole(body: Bytes) -> Self {
        Self { length: body.len(), kept: vec![body], has_ended: true, ..Self::default() }
    }

    /// That of the whole body, once all of it is at hand.
    pub fn length(&self) -> Option<u64> {
        (self.has_ended && !self.is_lost).then_some(self.length as u64)
    }

    /// `None` marks the end too. A body for which `room` has no space is not kept.
    pub fn add(&mut self, chunk: Option<&Bytes>, last: bool, room: &BodyMemory) {
        self.has_ended = last || chunk.is_none();
        let Some(chunk) = chunk else { return };
        self.length += chunk.len();
        if self.is_lost
            || self.length > self.most_kept()
            || !room.resize(&mut self.space, self.length)
        {
            return self.forget();
        }
        if self.kept.len() - self.settled == MOST_CHUNKS {
            let joined = self.kept.split_off(self.settled).concat();
            self.settled += usize::from(joined.len() >= MOST_KEPT);
            self.kept.push(joined.into());
        }
        self.kept.push(chunk.clone());
    }

    fn most_kept(&self) -> usize {
        if self.may_be_refused { MOST_KEPT_FOR_HTTP2 } else { MOST_KEPT }
    }

    /// For a request that will not be sent again.
    pub fn forget(&mut self) {
        self.kept = Vec::new();
        self.settled = 0;
        self.length = 0;
        self.space = MemoryShare::default();
        self.is_lost = true;
    }

    /// Lets go of a long body that has been sent, whose memory others may be waiting for.
    pub fn sent(&mut self, now: impl FnOnce() -> Instant) {
        if self.length > self.most_kept() {
            self.forget();
        } else if self.length > MOST_KEPT {
            self.kept_until = Some(now() + REFUSAL_WAIT);
        }
    }

    /// Lets go of a long body whose refusal is no longer expected.
    pub fn forget_if_due(&mut self, now: impl FnOnce() -> Instant) {
        if self.kept_until.take_if(|until| *until <= now()).is_some() {
            self.forget();
        }
    }

    /// Starts an attempt, and returns what earlier ones have read.
    pub fn restart(&mut self, is_http2: bool) -> Bytes {
        (self.may_be_refused, self.kept_until) = (is_http2, None);
        self.so_far()
    }

    pub fn is_repeatable(&self) -> bool {
        !self.is_lost
    }

    /// What earlier attempts have read.
    pub fn so_far(&self) -> Bytes {
        match &self.kept[..] {
            [] => Bytes::new(),
            [only] => only.clone(),
            all => all.concat().into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The buffer after the first attempt has read `length` bytes in pieces of 1,000.
    fn after_reading(length: usize, is_http2: bool) -> (ReplayBuffer, Vec<u8>) {
        let body: Vec<u8> = (0..length).map(|at| (at % 251) as u8).collect();
        let (mut buffer, memory) = (ReplayBuffer::default(), BodyMemory::new(16 << 20));
        buffer.restart(is_http2);
        for piece in body.chunks(1000) {
            buffer.add(Some(&Bytes::copy_from_slice(piece)), false, &memory);
        }
        (buffer, body)
    }

    #[test]
    fn a_body_can_be_sent_again_up_to_the_limit_of_its_http_version() {
        for (limit, is_http2) in [(MOST_KEPT, false), (MOST_KEPT_FOR_HTTP2, true)] {
            let (buffer, body) = after_reading(limit, is_http2);
            assert!(buffer.is_repeatable() && buffer.so_far() == body);
            assert!(!after_reading(limit + 1, is_http2).0.is_repeatable());
        }
    }

    #[test]
    fn only_a_long_body_is_dropped_some_time_after_it_was_sent() {
        let start = Instant::now();
        for (length, is_kept) in [(MOST_KEPT, true), (MOST_KEPT + 1, false)] {
            let (mut buffer, _) = after_reading(length, true);
            buffer.sent(|| start);
            buffer.forget_if_due(|| start + REFUSAL_WAIT / 2);
            assert!(buffer.is_repeatable());
            buffer.forget_if_due(|| start + REFUSAL_WAIT);
            assert_eq!(buffer.is_repeatable(), is_kept);
        }
    }
}
