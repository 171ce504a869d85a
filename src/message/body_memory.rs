//! The memory that all the bodies which a worker holds may take together.
//!
//! The first 64 KiB of each body do not count, because any connection's buffers take as much.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub const FREE: usize = 64 << 10;

/// Room is counted in KiB, because a semaphore hands out at most 2^32 permits at once.
fn permits(bytes: usize) -> u32 {
    u32::try_from(bytes.saturating_sub(FREE).div_ceil(1024)).unwrap_or(u32::MAX)
}

#[derive(Clone)]
pub struct BodyMemory {
    free: Arc<Semaphore>,
    /// `resize` leaves this many permits to `wait_for`.
    kept_back: usize,
}

/// One body's part of the room. It is given back when this is dropped.
#[derive(Default)]
pub struct MemoryShare(Option<OwnedSemaphorePermit>);

impl BodyMemory {
    pub fn new(bytes: u64) -> Self {
        let all = bytes.div_ceil(1024) as usize;
        Self { free: Semaphore::new(all).into(), kept_back: all / 2 }
    }

    /// Waits in turn until a body of this size fits.
    pub async fn wait_for(&self, bytes: usize) -> MemoryShare {
        MemoryShare(self.free.clone().acquire_many_owned(permits(bytes)).await.ok())
    }

    /// Makes `space` fit a body of this size, if that takes no wait. Returns whether it did. Such
    /// bodies leave half of the room free, because a slow download can hold its space for hours.
    pub fn resize(&self, space: &mut MemoryShare, bytes: usize) -> bool {
        let wanted = permits(bytes) as usize;
        let held = space.0.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        if wanted <= held {
            drop(space.0.as_mut().and_then(|permit| permit.split(held - wanted)));
            return true;
        }
        if self.free.available_permits() < self.kept_back + wanted - held {
            return false;
        }
        let Ok(more) = self.free.clone().try_acquire_many_owned((wanted - held) as u32) else {
            return false;
        };
        match &mut space.0 {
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
    fn what_one_body_gives_back_another_can_take() {
        let room = BodyMemory::new(20 << 10);
        let [mut first, mut second] = [(); 2].map(|()| MemoryShare::default());
        assert!(
            room.resize(&mut first, FREE + (4 << 10)) && room.resize(&mut first, FREE + (10 << 10))
        );
        assert!(room.resize(&mut second, FREE) && !room.resize(&mut second, FREE + 1));
        assert!(room.resize(&mut first, FREE + 1) && room.resize(&mut second, FREE + (9 << 10)));
        drop(first);
        assert!(room.resize(&mut second, FREE + (10 << 10)));
    }
}
