//! Loading an archive into Redis, as one transaction.

use std::time::Duration;

use super::{Redis, codec, connect, redis};
use crate::store::*;

/// Redis runs the whole transaction before it answers: about ten seconds for a million tokens.
const TIMEOUT: Duration = Duration::from_secs(600);

impl Redis {
    pub(super) fn load(&mut self, records: &[Record], replace: bool) -> Result<()> {
        let kept = self.sealed()?;
        let index = self.key("grants");
        // A grant created from here on makes the transaction fail instead of being half deleted.
        self.query::<()>(redis::cmd("WATCH").arg(&index))?;
        let old: Vec<String> = self.query(redis::cmd("ZRANGE").arg(&index).arg(0).arg(-1))?;
        if !replace && !old.is_empty() {
            self.link.close();
            return Err(StoreError::NotEmpty);
        }

        let mut load = redis::pipe();
        load.atomic();
        let shared = [
            "grants", "tokens", "order", "expiry", "revoked", "counters", "windows", "audit",
            "feed",
        ];
        let of_grants = old
            .iter()
            .flat_map(|id| [format!("grant:{id}"), format!("live:{id}"), format!("used:{id}")]);
        for name in shared.map(String::from).into_iter().chain(of_grants) {
            load.unlink(self.key(&name));
        }
        load.unlink(self.usage_keys()?);
        for (seq, record) in (1u64..).zip(records) {
            let outdates = |kept: &Sealed| matches!(record, Record::Sealed(old) if old.key == kept.key && old.version <= kept.version);
            if !kept.iter().any(outdates) {
                self.add(&mut load, seq, record);
            }
        }
        load.set(self.key("seq"), records.len());
        load.cmd("XADD").arg(self.key("feed")).arg("*").arg("e").arg(feed::GENESIS);

        let done: Option<Vec<redis::Value>> = self.link.run(|redis| {
            connect::set_timeout(redis, TIMEOUT)?;
            let done = load.query(redis)?;
            connect::set_timeout(redis, connect::TIMEOUT)?;
            Ok(done)
        })?;
        done.ok_or_else(|| {
            StoreError::Unavailable("a grant was created during the import".into())
        })?;
        self.await_replicas()
    }

    fn add(&self, load: &mut redis::Pipeline, seq: u64, record: &Record) {
        match record {
            Record::Grant(grant) => {
                let key = self.key(&format!("grant:{}", grant.id));
                load.cmd("HSET").arg(key).arg(codec::grant_fields(grant));
                if StoredTerms::of(grant).current.is_some() {
                    load.set(self.key("format"), FORMAT);
                }
                load.zadd(self.key("grants"), &grant.id, seq);
            }
            Record::Token(token) => {
                let id = token.digest.token_id();
                load.hset(self.key("tokens"), &id, feed::encode_token(token));
                load.zadd(self.key("order"), &id, seq);
                load.zadd(self.key("expiry"), &id, token.expires_at);
                load.zadd(self.key(&format!("live:{}", token.grant)), &id, seq);
            }
            Record::Counter(Counter { key, used, ends_at }) => {
                load.hset(self.key("counters"), key, format!("{used} {ends_at}"));
                load.zadd(self.key("windows"), key, ends_at);
            }
            Record::Sealed(Sealed { key, version, data }) => {
                load.hset(self.key("sealed"), key.to_string(), format!("{version} {data}"));
            }
            Record::Usage(row) => self.load_usage(load, row),
            Record::Audit(entry) => {
                load.zadd(self.key("audit"), format!("{seq} {}", to_json(entry)), seq);
            }
        }
    }
}
