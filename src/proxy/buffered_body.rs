//! Reading a request's body ahead, within the memory that all such bodies may take together.

use std::time::Duration;

use bytes::Bytes;
use pingora_proxy::Session;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use crate::downstream::exchange::Exchange;
use crate::message::body_memory::{FREE, MemoryShare};
use crate::message::refusal::Refusal;
use crate::message::request::content_length;

/// A client that trickles a body cannot keep its room for longer.
const READ_WITHIN: Duration = Duration::from_secs(300);

/// Its room is given back when the last piece has been sent.
pub struct BufferedBody {
    pub bytes: Vec<u8>,
    _room: Option<(Option<OwnedSemaphorePermit>, MemoryShare)>,
}

impl AsRef<[u8]> for BufferedBody {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl BufferedBody {
    pub async fn read(
        exchange: &Exchange,
        session: &mut Session,
        limit: usize,
    ) -> Result<Self, Refusal> {
        let most = content_length(session.req_header()).unwrap_or(limit as u64);
        let most =
            Some(most as usize).filter(|most| *most <= limit).ok_or(Refusal::BODY_TOO_LARGE)?;
        let mut held = Self { bytes: Vec::new(), _room: None };
        if exchange.read_past(session, &mut held.bytes, FREE.min(most), READ_WITHIN).await? {
            return Ok(held);
        }
        // All the room at once, so that no two bodies wait for each other's.
        let room = async {
            let turn = match &exchange.record.grant {
                Some(grant) => Some(grant.large_bodies.clone().acquire_owned().await.ok()?),
                None => None,
            };
            Some((turn, exchange.app.body_memory.wait_for(most).await))
        };
        let room = timeout(exchange.app.config.limits.stall, room).await.ok().flatten();
        held._room = Some(room.ok_or(Refusal::NO_ROOM)?);
        held.bytes.reserve_exact((most + FREE).saturating_sub(held.bytes.len()));
        match exchange.read_past(session, &mut held.bytes, most, READ_WITHIN).await? {
            true => Ok(held),
            false => Err(Refusal::BODY_TOO_LARGE),
        }
    }

    /// Runs `work` on the body: off the proxy's thread, if that would take long.
    pub async fn examine<T: Send + 'static>(
        mut self,
        work: impl FnOnce(&mut Vec<u8>) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<(Bytes, T), Refusal> {
        let is_short = self.bytes.len() <= FREE;
        let examine = move || work(&mut self.bytes).map(|found| (Bytes::from_owner(self), found));
        match is_short {
            true => examine(),
            false => tokio::task::spawn_blocking(examine).await.map_err(|_| Refusal::INTERNAL)?,
        }
    }
}
