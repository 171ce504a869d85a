//! What has been read of a request's body, kept while it is short enough to be sent again.

use bytes::{Bytes, BytesMut};

const MOST_KEPT: usize = 64 << 10;

#[derive(Default)]
pub struct Upload {
    kept: Bytes,
    is_lost: bool,
    pub has_ended: bool,
}

impl Upload {
    /// A body of any length that has been read ahead.
    pub fn whole(body: Bytes) -> Self {
        Self { kept: body, is_lost: false, has_ended: true }
    }

    /// That of the whole body, once all of it is at hand.
    pub fn length(&self) -> Option<u64> {
        (self.has_ended && !self.is_lost).then_some(self.kept.len() as u64)
    }

    /// `None` marks the end too.
    pub fn add(&mut self, chunk: Option<&[u8]>, last: bool) {
        self.has_ended = last || chunk.is_none();
        let chunk = chunk.unwrap_or_default();
        if self.is_lost || self.kept.len() + chunk.len() > MOST_KEPT {
            self.forget();
        } else {
            let mut kept = BytesMut::from(std::mem::take(&mut self.kept));
            kept.extend_from_slice(chunk);
            self.kept = kept.freeze();
        }
    }

    /// For a request that will not be sent again.
    pub fn forget(&mut self) {
        self.kept = Bytes::new();
        self.is_lost = true;
    }

    /// Lets go of a long body that has been sent, whose memory others may be waiting for.
    pub fn sent(&mut self) {
        if self.kept.len() > MOST_KEPT {
            self.forget();
        }
    }

    pub fn is_repeatable(&self) -> bool {
        !self.is_lost
    }

    /// What earlier attempts have read.
    pub fn so_far(&self) -> Bytes {
        self.kept.clone()
    }
}
