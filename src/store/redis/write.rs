//! Sending a batch of writes so that it is applied once, or taken back.
//!
//! A write that timed out may have happened. Each batch has a number, under which `write.lua`
//! keeps its outcomes, so it can be sent again. One that is given up on stays in doubt until Redis
//! says what became of it, and then whatever it cost a client is undone.

use std::sync::LazyLock;

use super::{LONG_RETRY, Redis, SHORT_RETRY, codec, redis};
use crate::clock;
use crate::clock::{Millis, Now};
use crate::store::*;

static SCRIPT: LazyLock<redis::Script> =
    LazyLock::new(|| redis::Script::new(include_str!("write.lua")));

/// Within the link's timeout, so that a slow replica is told from a dead primary.
const REPLICA_WAIT_MS: u64 = 700;

#[derive(Clone, Default)]
struct ScriptCall {
    /// Zero if repeating the batch does no harm.
    number: u64,
    writes: Vec<Vec<String>>,
    when_full: bool,
}

enum Unconfirmed {
    /// These writes, of the batch with this number, were reported as failed.
    Writes(u64, Vec<Write>),
    Undo(ScriptCall),
}

pub struct BatchSender {
    name: String,
    batches: u64,
    doubt: Option<Unconfirmed>,
}

impl BatchSender {
    pub fn new() -> Self {
        Self { name: hex::encode(rand::random::<[u8; 8]>()), batches: 0, doubt: None }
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
        self.retry(within, Self::take_back)?;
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
            // Asking first keeps writes that nobody would hear of from counting against limits.
            // Revocations go ahead regardless: unconfirmed, they still take effect.
            if is_durable && !revokes {
                store.await_replicas()?;
            }
            let outcomes = store.run(&batch, now.wall);
            if batch.number > 0 && matches!(outcomes, Ok(_) | Err(StoreError::Silent(_))) {
                store.sender.doubt = Some(Unconfirmed::Writes(batch.number, writes.to_vec()));
            }
            let outcomes = outcomes?;
            if is_durable {
                store.await_replicas()?;
            }
            store.sender.doubt = None;
            Ok(outcomes)
        });
        if matches!(result, Err(StoreError::Unavailable(_))) {
            let _ = self.take_back();
        }
        result
    }

    /// Settles a batch that is in doubt, if there is one.
    pub(super) fn take_back(&mut self) -> Result<()> {
        if self.sender.doubt.is_some() {
            self.ready()?;
        }
        if let Some(Unconfirmed::Writes(number, writes)) = &self.sender.doubt {
            let writes = writes.clone();
            // An empty batch under the same number gets the outcomes, or else shuts that batch out.
            let outcomes =
                self.run(&ScriptCall { number: *number, writes: vec![], when_full: true }, 0)?;
            let undo =
                writes.iter().zip(outcomes).filter_map(|(write, done)| codec::undo(write, done));
            let undo = ScriptCall {
                number: self.sender.next_number(),
                writes: undo.collect(),
                when_full: true,
            };
            self.sender.doubt = (!undo.writes.is_empty()).then_some(Unconfirmed::Undo(undo));
        }
        if let Some(Unconfirmed::Undo(batch)) = &self.sender.doubt {
            self.run(&batch.clone(), clock::now())?;
        }
        self.sender.doubt = None;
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

    /// Waits until enough replicas hold everything that the primary does.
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
