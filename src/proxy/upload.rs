//! What has been read of a request's body, kept while it is short enough to be sent again.

use bytes::Bytes;

const MOST_KEPT: usize = 64 << 10;

/// More chunks are joined, because each may hold a larger buffer in memory.
const MOST_CHUNKS: usize = 8;

#[derive(Default)]
pub struct Upload {
    kept: Vec<Bytes>,
    length: usize,
    is_lost: bool,
    pub has_ended: bool,
}

impl Upload {
    /// A body of any length that has been read ahead.
    pub fn whole(body: Bytes) -> Self {
        Self { length: body.len(), kept: vec![body], is_lost: false, has_ended: true }
    }

    /// That of the whole body, once all of it is at hand.
    pub fn length(&self) -> Option<u64> {
        (self.has_ended && !self.is_lost).then_some(self.length as u64)
    }

    /// `None` marks the end too.
    pub fn add(&mut self, chunk: Option<&Bytes>, last: bool) {
        self.has_ended = last || chunk.is_none();
        let Some(chunk) = chunk else { return };
        self.length += chunk.len();
        if self.is_lost || self.length > MOST_KEPT {
            return self.forget();
        }
        if self.kept.len() == MOST_CHUNKS {
            self.kept = vec![self.so_far()];
        }
        self.kept.push(chunk.clone());
    }

    /// For a request that will not be sent again.
    pub fn forget(&mut self) {
        self.kept = Vec::new();
        self.length = 0;
        self.is_lost = true;
    }

    /// Lets go of a long body that has been sent, whose memory others may be waiting for.
    pub fn sent(&mut self) {
        if self.length > MOST_KEPT {
            self.forget();
        }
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
