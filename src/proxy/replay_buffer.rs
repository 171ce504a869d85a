//! Keeps a copy of the request body read so far, so that a retry can send it again. A body that
//! grows too large is discarded, and its request can then not be retried.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::message::body_memory::{BodyMemory, MemoryShare, UNCOUNTED_BYTES};

/// The most bytes that are kept for a retry to an HTTP/1 upstream.
const MAX_BYTES: usize = UNCOUNTED_BYTES;

/// The most bytes that are kept for a retry to an HTTP/2 upstream. Such a server can refuse a
/// request without reading it, for example when it restarts. By then it may have been sent a whole
/// flow-control window, which is at most 1 MiB in the common servers.
const MAX_BYTES_FOR_HTTP2: usize = 2 << 20;

/// How long a body larger than `MAX_BYTES` is kept for a retry after it has been sent. An HTTP/2
/// server that refuses a request does so within one round trip.
const REFUSAL_WAIT: Duration = Duration::from_secs(2);

/// When this many chunks have collected, they are merged into one chunk. Otherwise each small chunk
/// could keep a larger read buffer allocated.
const MAX_CHUNKS: usize = 8;

#[derive(Default)]
pub struct ReplayBuffer {
    chunks: Vec<Bytes>,
    /// How many leading entries of `chunks` are large enough not to be merged again.
    merged: usize,
    length: usize,
    reservation: MemoryShare,
    is_discarded: bool,
    /// Whether the client has sent the whole body.
    pub has_ended: bool,
    /// Whether the current attempt uses HTTP/2.
    is_http2: bool,
    /// When to discard a large body that has been sent.
    kept_until: Option<Instant>,
    /// Whether a whole body stays after it has been sent, because a retry is likely.
    pub is_kept_for_retry: bool,
}

impl ReplayBuffer {
    /// Wraps a body that has already been buffered completely. No size limit applies.
    pub fn whole(body: Bytes) -> Self {
        Self { length: body.len(), chunks: vec![body], has_ended: true, ..Self::default() }
    }

    /// Returns the length of the body, if the whole body is in the buffer.
    pub fn length(&self) -> Option<u64> {
        (self.has_ended && !self.is_discarded).then_some(self.length as u64)
    }

    /// Appends a chunk. The body ends if `last` is true or `chunk` is `None`. The body is discarded
    /// if it exceeds the size limit or does not fit in `memory`.
    pub fn add(&mut self, chunk: Option<&Bytes>, last: bool, memory: &BodyMemory) {
        self.has_ended = last || chunk.is_none();
        let Some(chunk) = chunk else { return };
        self.length += chunk.len();
        if self.is_discarded
            || self.length > self.max_bytes()
            || !memory.resize(&mut self.reservation, self.length)
        {
            return self.discard();
        }
        if self.chunks.len() - self.merged == MAX_CHUNKS {
            let joined = self.chunks.split_off(self.merged).concat();
            self.merged += usize::from(joined.len() >= MAX_BYTES);
            self.chunks.push(joined.into());
        }
        self.chunks.push(chunk.clone());
    }

    fn max_bytes(&self) -> usize {
        if self.is_http2 { MAX_BYTES_FOR_HTTP2 } else { MAX_BYTES }
    }

    /// Frees the buffered body. The request cannot be retried afterwards.
    pub fn discard(&mut self) {
        self.chunks = Vec::new();
        self.merged = 0;
        self.length = 0;
        self.reservation = MemoryShare::default();
        self.is_discarded = true;
    }

    /// Records that the whole body has been sent. A body larger than `MAX_BYTES` is then discarded,
    /// because other requests may be waiting for its memory. If it is within the limit for an
    /// HTTP/2 retry, it is first kept for `REFUSAL_WAIT`.
    pub fn sent(&mut self, now: impl FnOnce() -> Instant) {
        if self.length <= MAX_BYTES || self.is_kept_for_retry {
            return;
        }
        if self.length > self.max_bytes() {
            self.discard();
        } else {
            self.kept_until = Some(now() + REFUSAL_WAIT);
        }
    }

    /// Discards a large body once `REFUSAL_WAIT` has passed since it was sent.
    pub fn discard_if_due(&mut self, now: impl FnOnce() -> Instant) {
        if self.kept_until.take_if(|until| *until <= now()).is_some() {
            self.discard();
        }
    }

    /// Starts an attempt, and returns the part of the body that was read before it.
    pub fn restart(&mut self, is_http2: bool) -> Bytes {
        (self.is_http2, self.kept_until) = (is_http2, None);
        self.so_far()
    }

    pub fn is_repeatable(&self) -> bool {
        !self.is_discarded
    }

    /// Returns the part of the body that has been read so far.
    pub fn so_far(&self) -> Bytes {
        match &self.chunks[..] {
            [] => Bytes::new(),
            [only] => only.clone(),
            all => all.concat().into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the buffer and the body after a first attempt has read `length` bytes in chunks of
    /// 1,000.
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
        for (limit, is_http2) in [(MAX_BYTES, false), (MAX_BYTES_FOR_HTTP2, true)] {
            let (buffer, body) = after_reading(limit, is_http2);
            assert!(buffer.is_repeatable() && buffer.so_far() == body);
            assert!(!after_reading(limit + 1, is_http2).0.is_repeatable());
        }
    }

    #[test]
    fn only_a_long_body_is_dropped_some_time_after_it_was_sent() {
        let start = Instant::now();
        for (length, is_kept) in [(MAX_BYTES, true), (MAX_BYTES + 1, false)] {
            let (mut buffer, _) = after_reading(length, true);
            buffer.sent(|| start);
            buffer.discard_if_due(|| start + REFUSAL_WAIT / 2);
            assert!(buffer.is_repeatable());
            buffer.discard_if_due(|| start + REFUSAL_WAIT);
            assert_eq!(buffer.is_repeatable(), is_kept);
        }
    }
}
