//! Buffers a whole request body before it is forwarded, within the memory limit that all buffered
//! bodies share.

use std::io;
use std::time::Duration;

use pingora_proxy::Session;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use crate::downstream::exchange::Exchange;
use crate::guard::{Coding, Decoder};
use crate::message::body_memory::{MemoryShare, UNCOUNTED_BYTES};
use crate::message::refusal::Refusal;
use crate::message::request::content_length;

/// The time limit for reading a body, so that a slow client cannot keep the memory reserved.
const READ_TIMEOUT: Duration = Duration::from_secs(300);

/// A request body in memory. Its memory reservation is released on drop, which happens once the
/// last piece has been sent.
pub struct BufferedBody {
    pub bytes: Vec<u8>,
    _reservation: Option<(Option<OwnedSemaphorePermit>, MemoryShare)>,
}

impl AsRef<[u8]> for BufferedBody {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Receives decompressed bytes, and fails once they exceed `limit`.
struct LimitedSink {
    kept: Option<Vec<u8>>,
    length: usize,
    limit: usize,
}

impl io::Write for LimitedSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.length = self.length.saturating_add(bytes.len());
        if self.length > self.limit {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.kept.iter_mut().for_each(|kept| kept.extend_from_slice(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn decompress(
    body: &[u8],
    coding: Coding,
    limit: usize,
    keeps: bool,
) -> Result<LimitedSink, Refusal> {
    let mut sink = LimitedSink { kept: keeps.then(Vec::new), length: 0, limit };
    let first_byte = body.first().copied().unwrap_or(0);
    let decoded =
        Decoder::new(coding, first_byte, &mut sink).and_then(|mut decoder| decoder.push(body));
    match decoded {
        _ if sink.length > limit => Err(Refusal::BODY_TOO_LARGE),
        Ok(decoded) if decoded.consumed == body.len() && !decoded.is_incomplete => Ok(sink),
        _ => Err(Refusal::BODY_CORRUPT),
    }
}

impl BufferedBody {
    /// Reads the whole body, and refuses it if it is longer than `limit` bytes. A body longer than
    /// `UNCOUNTED_BYTES` first waits for memory.
    pub async fn read(
        exchange: &Exchange,
        session: &mut Session,
        limit: usize,
    ) -> Result<Self, Refusal> {
        let max_length = content_length(session.req_header()).unwrap_or(limit as u64);
        let max_length = Some(max_length as usize)
            .filter(|max_length| *max_length <= limit)
            .ok_or(Refusal::BODY_TOO_LARGE)?;
        let mut body = Self { bytes: Vec::new(), _reservation: None };
        if exchange
            .read_up_to_limit(
                session,
                &mut body.bytes,
                UNCOUNTED_BYTES.min(max_length),
                READ_TIMEOUT,
            )
            .await?
        {
            return Ok(body);
        }
        // Reserve memory for the whole body at once. Bodies that reserved it in steps could
        // deadlock, each waiting for memory that another holds.
        let reservation = async {
            let grant_permit = match &exchange.record.grant {
                Some(grant) => Some(grant.large_bodies.clone().acquire_owned().await.ok()?),
                None => None,
            };
            Some((grant_permit, exchange.app.body_memory.wait_for(max_length).await))
        };
        let reservation =
            timeout(exchange.app.config.limits.stall, reservation).await.ok().flatten();
        body._reservation = Some(reservation.ok_or(Refusal::BODY_MEMORY_FULL)?);
        body.bytes.reserve_exact((max_length + UNCOUNTED_BYTES).saturating_sub(body.bytes.len()));
        match exchange.read_up_to_limit(session, &mut body.bytes, max_length, READ_TIMEOUT).await? {
            true => Ok(body),
            false => Err(Refusal::BODY_TOO_LARGE),
        }
    }

    /// Returns the body together with a decompressed copy, which may have at most `limit` bytes.
    /// The body is decompressed twice, so that memory is reserved for exactly the copy's length.
    pub async fn decompress(
        self,
        exchange: &Exchange,
        coding: Coding,
        limit: usize,
    ) -> Result<(Self, Result<Self, Refusal>), Refusal> {
        let run = |body: Self, keeps: bool| async move {
            let decode = move || (decompress(&body.bytes, coding, limit, keeps), body);
            tokio::task::spawn_blocking(decode).await.map_err(|_| Refusal::INTERNAL)
        };
        let (length, body) = match run(self, false).await? {
            (Ok(measured), body) => (measured.length, body),
            (Err(refusal), body) => return Ok((body, Err(refusal))),
        };
        let mut share = None;
        if length > UNCOUNTED_BYTES {
            let reserved = timeout(
                exchange.app.config.limits.stall,
                exchange.app.body_memory.wait_for(length),
            );
            share = Some((None, reserved.await.map_err(|_| Refusal::BODY_MEMORY_FULL)?));
        }
        let (copy, body) = run(body, true).await?;
        Ok((
            body,
            copy.map(|copy| Self { bytes: copy.kept.unwrap_or_default(), _reservation: share }),
        ))
    }

    /// Runs `work` on the body, and returns the body with the result. A large body is processed on
    /// a blocking thread, so that it does not stall the proxy thread.
    pub async fn edit<T: Send + 'static>(
        mut self,
        work: impl FnOnce(&mut Vec<u8>) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<(Self, T), Refusal> {
        let is_short = self.bytes.len() <= UNCOUNTED_BYTES;
        let edit = move || work(&mut self.bytes).map(|found| (self, found));
        match is_short {
            true => edit(),
            false => tokio::task::spawn_blocking(edit).await.map_err(|_| Refusal::INTERNAL)?,
        }
    }
}
