//! Loading an archive into Redis, as one transaction.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::{Redis, codec, connect, redis};
use crate::store::*;

/// The timeout of an import. Redis answers only after the whole transaction, which takes about ten
/// seconds for a million tokens.
const TIMEOUT: Duration = Duration::from_secs(600);

impl Redis {
    pub(super) fn load(&mut self, records: &[Record], replace: bool) -> Result<()> {
        let kept = self.sealed()?;
        let index = self.key("grants");
        // WATCH makes the import fail if a grant is created meanwhile. Otherwise the import would
        // delete only some of the keys of that grant.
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
        let mut versions: HashMap<_, _> =
            kept.iter().map(|sealed| (sealed.key, sealed.version)).collect();
        let mut revoked: HashSet<&String> = HashSet::new();
        let mut usage: HashMap<_, Tally> = HashMap::new();
        for (seq, record) in (1u64..).zip(records) {
            match record {
                // An archive may have several usage rows for the same period, grant and route. They
                // are added up, and each write replaces the stored row with the running total.
                Record::Usage(row) => {
                    let sum =
                        usage.entry((row.grain, row.start, &row.grant, &row.route)).or_default();
                    sum.add(&row.tally);
                    self.import_usage(&mut load, row, sum);
                }
                Record::Sealed(sealed) if versions.get(&sealed.key) >= Some(&sealed.version) => {}
                Record::Sealed(Sealed { key, version, data }) => {
                    versions.insert(*key, *version);
                    load.hset(self.key("sealed"), key.to_string(), format!("{version} {data}"));
                }
                Record::Grant(grant) => {
                    self.import_grant(&mut load, seq, grant);
                    revoked.extend(grant.revoked_at.map(|_| &grant.id));
                }
                Record::Token(token) => {
                    self.import_token(&mut load, seq, token);
                    if revoked.contains(&token.grant) {
                        load.sadd(self.key("revoked"), &token.grant);
                    }
                }
                Record::Counter(Counter { key, used, ends_at }) => {
                    load.hset(self.key("counters"), key, format!("{used} {ends_at}"));
                    load.zadd(self.key("windows"), key, ends_at);
                }
                Record::Audit(entry) => {
                    load.zadd(self.key("audit"), format!("{seq} {}", to_json(entry)), seq);
                }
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

    fn import_grant(&self, load: &mut redis::Pipeline, seq: u64, grant: &Grant) {
        let key = self.key(&format!("grant:{}", grant.id));
        load.cmd("HSET").arg(key).arg(codec::grant_fields(grant));
        if StoredTerms::of(grant).current.is_some() {
            load.set(self.key("format"), FORMAT);
        }
        load.zadd(self.key("grants"), &grant.id, seq);
    }

    fn import_token(&self, load: &mut redis::Pipeline, seq: u64, token: &Token) {
        let id = token.digest.token_id();
        load.hset(self.key("tokens"), &id, feed::encode_token(token));
        load.zadd(self.key("order"), &id, seq);
        load.zadd(self.key("expiry"), &id, token.expires_at);
        load.zadd(self.key(&format!("live:{}", token.grant)), &id, seq);
    }
}
