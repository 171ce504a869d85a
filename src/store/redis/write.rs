//! Sends a batch of writes to Redis so that it is applied exactly once, or else undone.
//!
//! A batch that timed out may still have been applied. So each batch has a number, and `write.lua`
//! saves the outcomes under that number. A retry then gets the saved outcomes, and changes nothing.
//!
//! If every retry fails, the caller is told that the batch failed, although Redis may have applied
//! it. Such a batch is called unconfirmed. When Redis is back, Keyward asks for the batch's
//! outcomes, and undoes each write that cost a client something, such as a call from its quota.

use std::sync::LazyLock;

use super::{LONG_RETRY, Redis, SHORT_RETRY, codec, redis};
use crate::clock;
use crate::clock::{Millis, Now};
use crate::store::*;

static SCRIPT: LazyLock<redis::Script> =
    LazyLock::new(|| redis::Script::new(include_str!("write.lua")));

/// How long Redis waits for replicas. It is below the connection's timeout, so that a slow replica
/// is not mistaken for a dead primary.
const REPLICA_WAIT_MS: u64 = 700;

#[derive(Clone, Default)]
struct ScriptCall {
    /// The number by which `write.lua` recognises a retry of this batch. It is zero if applying the
    /// batch twice does no harm.
    number: u64,
    writes: Vec<Vec<String>>,
    /// Whether the batch must run even if Redis has reached `maxmemory`.
    when_full: bool,
}

enum Unconfirmed {
    /// A batch of writes, with its number, that was reported as failed although Redis may have
    /// applied it.
    Writes(u64, Vec<Write>),
    /// A batch that undoes writes which were wrongly reported as failed. Redis has not yet
    /// confirmed that it ran.
    Undo(ScriptCall),
}

pub struct BatchSender {
    name: String,
    batches: u64,
    unconfirmed: Option<Unconfirmed>,
}

impl BatchSender {
    pub fn new() -> Self {
        Self { name: hex::encode(rand::random::<[u8; 8]>()), batches: 0, unconfirmed: None }
    }

    fn next_number(&mut self) -> u64 {
        self.batches += 1;
        self.batches
    }
}

impl Redis {
    pub(super) fn write_once(&mut self, writes: &[Write], now: Now) -> Result<Vec<Outcome>> {
        let revokes = writes.iter().any(Write::is_revocation);
        let within = if revokes { LONG_RETRY } else { SHORT_RETRY };
        self.retry(within, Self::undo_unconfirmed)?;
        let is_harmless = |write: &Write| {
            matches!(write, Write::Sweep { .. } | Write::Touch { .. } | Write::AddUsage { .. })
        };
        let batch = ScriptCall {
            number: if writes.iter().all(is_harmless) { 0 } else { self.sender.next_number() },
            writes: writes.iter().map(|write| codec::write(write, now)).collect(),
            when_full: writes.iter().all(Write::is_essential),
        };
        let is_durable = writes.iter().any(Write::is_durable);
        let result = self.retry(within, |store| {
            store.ready()?;
            // The replicas are checked before the write. If too few respond, the write would be
            // reported as failed but would still count against a limit. A revocation skips this
            // check, because it takes effect on the primary even without the replicas.
            if is_durable && !revokes {
                store.await_replicas()?;
            }
            let outcomes = store.run(&batch, now.wall);
            if batch.number > 0 && matches!(outcomes, Ok(_) | Err(StoreError::Silent(_))) {
                store.sender.unconfirmed = Some(Unconfirmed::Writes(batch.number, writes.to_vec()));
            }
            let outcomes = outcomes?;
            if is_durable {
                store.await_replicas()?;
            }
            store.sender.unconfirmed = None;
            Ok(outcomes)
        });
        if matches!(result, Err(StoreError::Unavailable(_))) {
            let _ = self.undo_unconfirmed();
        }
        result
    }

    /// If a batch was reported as failed, finds out whether Redis applied it anyway, and undoes the
    /// writes that cost a client something.
    pub(super) fn undo_unconfirmed(&mut self) -> Result<()> {
        if self.sender.unconfirmed.is_some() {
            self.ready()?;
        }
        if let Some(Unconfirmed::Writes(number, writes)) = &self.sender.unconfirmed {
            let writes = writes.clone();
            // An empty batch is sent with the failed batch's number. If Redis did run the failed
            // batch, it answers with that batch's saved outcomes. If not, the number is now used,
            // so the failed batch cannot run later.
            let outcomes =
                self.run(&ScriptCall { number: *number, writes: vec![], when_full: true }, 0)?;
            let undo =
                writes.iter().zip(outcomes).filter_map(|(write, done)| codec::undo(write, done));
            let undo = ScriptCall {
                number: self.sender.next_number(),
                writes: undo.collect(),
                when_full: true,
            };
            self.sender.unconfirmed = (!undo.writes.is_empty()).then_some(Unconfirmed::Undo(undo));
        }
        if let Some(Unconfirmed::Undo(batch)) = &self.sender.unconfirmed {
            self.run(&batch.clone(), clock::now())?;
        }
        self.sender.unconfirmed = None;
        Ok(())
    }

    fn run(&mut self, batch: &ScriptCall, now: Millis) -> Result<Vec<Outcome>> {
        let mut script = SCRIPT.key(self.key("format"));
        script.arg(FORMAT).arg(now).arg(SWEEP_BATCH).arg(feed::KEPT);
        script
            .arg(to_json(&batch.writes))
            .arg(batch.when_full)
            .arg(&self.sender.name)
            .arg(batch.number);
        let outcomes: Vec<String> = self.link.run(|redis| script.invoke(redis))?;
        outcomes.iter().map(|text| codec::outcome(text)).collect()
    }

    /// Waits until the configured number of replicas have received every write that the primary
    /// has.
    pub(super) fn await_replicas(&mut self) -> Result<()> {
        let needed = self.link.settings().replicas;
        if needed == 0 {
            return Ok(());
        }
        self.run(
            &ScriptCall { number: 0, writes: vec![vec!["barrier".into()]], when_full: true },
            0,
        )?;
        let confirmed: u64 = self.query(redis::cmd("WAIT").arg(needed).arg(REPLICA_WAIT_MS))?;
        if confirmed < needed {
            return Err(StoreError::Unavailable(format!(
                "{confirmed} of {needed} Redis replicas confirmed"
            )));
        }
        Ok(())
    }
}
