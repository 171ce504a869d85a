//! Limits the total memory of the bodies that a worker buffers.
//!
//! The first 64 KiB of each body do not count against the limit, because the buffers of any
//! connection already use that much.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The number of bytes of each body that do not count against the limit.
pub const UNCOUNTED_BYTES: usize = 64 << 10;

/// Returns the number of semaphore permits that a body of `bytes` bytes needs. One permit stands
/// for 1 KiB, because a single acquisition is limited to 2^32 permits.
fn permits(bytes: usize) -> u32 {
    u32::try_from(bytes.saturating_sub(UNCOUNTED_BYTES).div_ceil(1024)).unwrap_or(u32::MAX)
}

#[derive(Clone)]
pub struct BodyMemory {
    available: Arc<Semaphore>,
    /// The memory, in permits of 1 KiB, that `resize` must leave available for callers of
    /// `wait_for`.
    headroom: usize,
}

/// The memory that is reserved for one body. Dropping the share releases the memory.
#[derive(Default)]
pub struct MemoryShare(Option<OwnedSemaphorePermit>);

impl BodyMemory {
    pub fn new(bytes: u64) -> Self {
        let total = bytes.div_ceil(1024) as usize;
        Self { available: Semaphore::new(total).into(), headroom: total / 2 }
    }

    /// Waits until there is memory for a body of `bytes` bytes, and reserves it. Callers are served
    /// in order of arrival.
    pub async fn wait_for(&self, bytes: usize) -> MemoryShare {
        MemoryShare(self.available.clone().acquire_many_owned(permits(bytes)).await.ok())
    }

    /// Grows or shrinks `share` to fit a body of `bytes` bytes, without waiting. Returns whether it
    /// succeeded.
    ///
    /// A share can grow only while half of the total memory stays available. The other half is kept
    /// for the callers of `wait_for`, which would otherwise starve, because a slow download can
    /// keep its share for hours.
    pub fn resize(&self, share: &mut MemoryShare, bytes: usize) -> bool {
        let needed = permits(bytes) as usize;
        let current = share.0.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        if needed <= current {
            drop(share.0.as_mut().and_then(|permit| permit.split(current - needed)));
            return true;
        }
        if self.available.available_permits() < self.headroom + needed - current {
            return false;
        }
        let Ok(more) = self.available.clone().try_acquire_many_owned((needed - current) as u32)
        else {
            return false;
        };
        match &mut share.0 {
            Some(permit) => permit.merge(more),
            none => *none = Some(more),
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_released_by_one_body_is_available_to_another() {
        let memory = BodyMemory::new(20 << 10);
        let [mut first, mut second] = [(); 2].map(|()| MemoryShare::default());
        assert!(
            memory.resize(&mut first, UNCOUNTED_BYTES + (4 << 10))
                && memory.resize(&mut first, UNCOUNTED_BYTES + (10 << 10))
        );
        assert!(
            memory.resize(&mut second, UNCOUNTED_BYTES)
                && !memory.resize(&mut second, UNCOUNTED_BYTES + 1)
        );
        assert!(
            memory.resize(&mut first, UNCOUNTED_BYTES + 1)
                && memory.resize(&mut second, UNCOUNTED_BYTES + (9 << 10))
        );
        drop(first);
        assert!(memory.resize(&mut second, UNCOUNTED_BYTES + (10 << 10)));
    }
}
