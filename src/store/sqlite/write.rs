//! What each write does to SQLite, inside the caller's transaction.

use rusqlite::{Connection, Params};

use super::counters::Counters;
use super::jobs;
use super::read::{self, rows, run};
use super::usage;
use crate::clock::Millis;
use crate::secret::Digest;
use crate::store::*;

/// Appends an entry to the feed, the log of changes that workers follow.
pub fn announce(db: &Connection, entry: &str) -> Result<()> {
    run(db, "INSERT INTO feed (entry) VALUES (?)", [entry]).map(drop)
}

pub fn insert_grant(db: &Connection, grant: &Grant) -> Result<()> {
    let (previous, until) = grant.previous.map(|(digest, until)| (digest.0, until)).unzip();
    let Grant { id, secret, used, last_used_at, .. } = grant;
    let StoredTerms { terms, current, revoked_at } = StoredTerms::of(grant);
    if current.is_some() {
        db.pragma_update(None, "user_version", FORMAT)?;
    }
    let sql = "INSERT INTO grants (id, terms, secret, previous, previous_until, used, revoked_at,
               last_used_at, current) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)";
    run(db, sql, (id, terms, secret.0, previous, until, used, revoked_at, last_used_at, current))
        .map(drop)
}

pub fn insert_token(db: &Connection, token: &Token) -> Result<()> {
    let sql = "INSERT INTO tokens (digest, grant_id, issued_at, expires_at) VALUES (?, ?, ?, ?)";
    run(db, sql, (token.digest.0, &token.grant, token.issued_at, token.expires_at)).map(drop)
}

pub fn insert_audit(db: &Connection, entry: &AuditEntry) -> Result<()> {
    let AuditEntry { at, event, grant, client, token, from, changes } = entry;
    let sql = "INSERT INTO audit (at, event, grant_id, client, token, origin, changes)
               VALUES (?, ?, ?, ?, ?, ?, ?)";
    run(db, sql, (at, event, grant, client, token, from, changes)).map(drop)
}

/// Stores an encrypted value. The table is created on first use, and older releases ignore it.
pub fn seal(db: &Connection, sealed: &Sealed) -> Result<Outcome> {
    db.execute_batch(
        "CREATE TABLE IF NOT EXISTS sealed
         (key BLOB PRIMARY KEY, version INTEGER NOT NULL, data TEXT NOT NULL) STRICT",
    )?;
    let sql = "INSERT INTO sealed VALUES (?1, ?2, ?3)
               ON CONFLICT DO UPDATE SET version = ?2, data = ?3 WHERE version < ?2";
    let written = run(db, sql, (sealed.key.0, sealed.version, &sealed.data))?;
    Ok(if written > 0 { Outcome::Done } else { Outcome::Outdated })
}

pub struct WriteContext<'a> {
    pub db: &'a Connection,
    pub now: Millis,
    pub counters: Counters<'a>,
    /// Whether the disk is full. A revocation then leaves its tokens to be deleted later, because
    /// even deleting a row needs space in the write-ahead log.
    pub is_full: bool,
}

impl WriteContext<'_> {
    pub fn apply(&self, write: &Write) -> Result<Outcome> {
        let Self { db, counters, .. } = self;
        match write {
            Write::CreateGrant { grant, from } => {
                insert_grant(db, grant)?;
                self.grant_changed(grant, "created", from)
            }
            Write::Update { id, terms, event, changes, from } => self.with_grant(id, |old| {
                let new = Grant { terms: (**terms).clone(), ..old.clone() };
                self.update(
                    old,
                    &new,
                    AuditEntry { changes: changes.clone(), ..self.entry(&new, event, from) },
                )
            }),
            Write::RevokeGrant { id, from } => {
                self.with_grant(id, |grant| self.revoke(grant, from))
            }
            Write::Rotate { id, secret, overlap, from } => {
                self.with_grant(id, |grant| self.rotate(grant, *secret, *overlap, from))
            }
            Write::Issue { token, claim, from } => {
                self.with_grant(&token.grant, |grant| self.issue(grant, token, *claim, from))
            }
            Write::RevokeToken { id, from } => self.revoke_token(&id.to_ascii_lowercase(), from),
            Write::Take { key, limit, want, .. } => counters.take(key, *limit, *want),
            Write::Reserve(hold, shares) => counters.reserve(hold, shares),
            Write::Renew(hold) => counters.renew(hold, counters.now.steady + HOLD_LEASE),
            Write::Settle(hold, shares) => counters.settle(hold, shares),
            Write::StartJob(job) => jobs::start(counters, job),
            Write::EndJob(job, shares, rows) => jobs::end(counters, job, shares, rows),
            Write::Return { key, ends_at, count } => {
                let sql =
                    "UPDATE counters SET used = max(0, used - ?) WHERE key = ? AND ends_at = ?";
                run(db, sql, (count, key, ends_at)).map(|_| Outcome::Done)
            }
            Write::Touch { id, at } => self.touch(id, *at).map(|()| Outcome::Done),
            Write::Seal(sealed) => seal(db, sealed),
            Write::AddUsage { sender, number, rows } => {
                usage::add_batch(db, sender, *number, rows, self.now).map(|()| Outcome::Done)
            }
            Write::Sweep { until, audit_before, audit_entries, usage_before } => {
                self.note_sweep(*until)?;
                self.sweep(*until, *audit_before, *audit_entries, *usage_before)
            }
        }
    }

    fn with_grant(
        &self,
        id: &str,
        then: impl FnOnce(&Grant) -> Result<Outcome>,
    ) -> Result<Outcome> {
        read::grant(self.db, id)?.map_or(Ok(Outcome::NotFound), |grant| then(&grant))
    }

    fn entry(&self, grant: &Grant, event: &str, from: &str) -> AuditEntry {
        AuditEntry {
            at: self.now,
            event: event.into(),
            grant: grant.id.clone(),
            client: grant.terms.client.clone(),
            token: None,
            from: from.into(),
            changes: None,
        }
    }

    fn audit(&self, grant: &Grant, event: &str, token: Option<String>, from: &str) -> Result<()> {
        insert_audit(self.db, &AuditEntry { token, ..self.entry(grant, event, from) })
    }

    fn grant_changed(&self, grant: &Grant, event: &str, from: &str) -> Result<Outcome> {
        announce(self.db, &format!("G {}", grant.id))?;
        self.audit(grant, event, None, from)?;
        Ok(Outcome::Done)
    }

    fn update(&self, old: &Grant, new: &Grant, entry: AuditEntry) -> Result<Outcome> {
        if old.revoked_at.is_some() {
            return Ok(Outcome::Ended(Ended::Revoked));
        }
        if new.terms.revision != old.terms.revision + 1 {
            return Ok(Outcome::Outdated);
        }
        self.db.pragma_update(None, "user_version", FORMAT)?;
        let sql = "UPDATE grants SET current = ?, revoked_at = 0 WHERE id = ?";
        run(self.db, sql, (to_json(&new.terms), &new.id))?;
        announce(self.db, &format!("G {}", new.id))?;
        self.end_oldest_tokens(new)?;
        // Only the grant's first `SWEEP_BATCH` tokens get the new expiry. It is safe for the others
        // to keep their stored expiry, because workers also check the expiry of a token's grant.
        let until = new.terms.expires_at.unwrap_or(self.now + KEY_TTL);
        for (seq, token) in
            read::tokens(self.db, Some(&new.id), Seek::After(0), SWEEP_BATCH as usize)?
        {
            let is_live_key =
                new.terms.is_key() && old.terms.is_key() && token.expires_at > self.now;
            if token.expires_at > until || is_live_key {
                run(self.db, "UPDATE tokens SET expires_at = ? WHERE seq = ?", (until, seq))?;
                let token = Token { expires_at: until, ..token };
                announce(self.db, &format!("T {}", feed::encode_token(&token)))?;
            }
        }
        insert_audit(self.db, &entry).map(|()| Outcome::Done)
    }

    fn revoke(&self, grant: &Grant, from: &str) -> Result<Outcome> {
        if grant.revoked_at.is_some() {
            return Ok(Outcome::Done);
        }
        run(self.db, "UPDATE grants SET revoked_at = ? WHERE id = ?", (self.now, &grant.id))?;
        // A revoked grant's tokens stop working at once, even while their rows exist. One batch of
        // rows is deleted now, and the periodic cleanup (`sweep`) deletes the rest.
        let tokens = "DELETE FROM tokens WHERE seq IN
                      (SELECT seq FROM tokens WHERE grant_id = ? LIMIT ?)";
        run(self.db, tokens, (&grant.id, if self.is_full { 0 } else { SWEEP_BATCH }))?;
        self.grant_changed(grant, "revoked", from)
    }

    fn rotate(
        &self,
        grant: &Grant,
        secret: Digest,
        overlap: Millis,
        from: &str,
    ) -> Result<Outcome> {
        if let Some(ended) = grant.ended(Some(grant.secret), self.now) {
            return Ok(Outcome::Ended(ended));
        }
        let sql =
            "UPDATE grants SET previous = secret, previous_until = ?, secret = ? WHERE id = ?";
        run(self.db, sql, (self.now + overlap, secret.0, &grant.id))?;
        self.grant_changed(grant, "rotated", from)
    }

    fn issue(
        &self,
        grant: &Grant,
        token: &Token,
        claim: Option<Claim>,
        from: &str,
    ) -> Result<Outcome> {
        if let Some(ended) = grant.ended(claim.map(|claim| claim.secret), self.now) {
            if claim.is_some_and(|claim| claim.audit_refusal) {
                self.audit(grant, &format!("refused_{}", ended.name()), None, from)?;
            }
            return Ok(Outcome::Ended(ended));
        }
        insert_token(self.db, token)?;
        announce(self.db, &format!("T {}", feed::encode_token(token)))?;
        if claim.is_some() {
            let sql = "UPDATE grants SET used = used + 1, last_used_at = ? WHERE id = ?";
            run(self.db, sql, (self.now, &grant.id))?;
        }
        self.end_oldest_tokens(grant)?;
        let event = if claim.is_some() { "claimed" } else { "issued" };
        self.audit(grant, event, Some(token.digest.token_id()), from)?;
        Ok(Outcome::Done)
    }

    /// Ends the grant's oldest tokens, until it has no more than `max_tokens`.
    fn end_oldest_tokens(&self, grant: &Grant) -> Result<()> {
        let oldest = "DELETE FROM tokens WHERE seq IN (
                          SELECT seq FROM tokens WHERE grant_id = ?1 ORDER BY seq
                          LIMIT (SELECT min(?3, max(0, tokens - ?2)) FROM grants WHERE id = ?1))
                      RETURNING digest, grant_id";
        self.end_tokens(oldest, (&grant.id, grant.terms.max_tokens, SWEEP_BATCH)).map(drop)
    }

    /// Runs `delete`, a statement that deletes tokens, and records each deletion in the feed so
    /// that workers learn of it. Returns the grant id of each deleted token.
    fn end_tokens(&self, delete: &str, params: impl Params) -> Result<Vec<String>> {
        let ended: Vec<([u8; 32], String)> =
            rows(self.db, delete, params, |row| Ok(row.try_into()?))?;
        let announced =
            |(digest, grant)| announce(self.db, &format!("X {}", Digest(digest))).map(|()| grant);
        ended.into_iter().map(announced).collect()
    }

    fn revoke_token(&self, id: &str, from: &str) -> Result<Outcome> {
        let prefix = id.strip_prefix("t_").and_then(|hex| hex::decode(hex).ok());
        let sql = "DELETE FROM tokens WHERE substr(digest, 1, 8) = ? RETURNING digest, grant_id";
        let Some(grant) = self.end_tokens(sql, [prefix])?.pop() else {
            return Ok(Outcome::NotFound);
        };
        self.with_grant(&grant, |grant| {
            self.audit(grant, "token_revoked", Some(id.into()), from).map(|()| Outcome::Done)
        })
    }

    fn touch(&self, id: &str, at: Millis) -> Result<()> {
        let sql = "UPDATE grants SET last_used_at = max(ifnull(last_used_at, 0), ?) WHERE id = ?";
        run(self.db, sql, (at, id)).map(drop)
    }

    /// Records the date of this sweep (cleanup of expired records), in a table that is created on
    /// first use. The date is updated only once a minute, so that an idle store is rarely written.
    fn note_sweep(&self, until: Millis) -> Result<()> {
        self.db.execute_batch(
            "CREATE TABLE IF NOT EXISTS swept (one INTEGER PRIMARY KEY, until INTEGER NOT NULL) STRICT",
        )?;
        let sql = "INSERT INTO swept VALUES (1, ?1)
                   ON CONFLICT DO UPDATE SET until = ?1 WHERE abs(until - ?1) > 60000";
        run(self.db, sql, [until]).map(drop)
    }

    fn sweep(
        &self,
        until: Millis,
        audit_before: Millis,
        audit_entries: u64,
        usage_before: [Millis; 2],
    ) -> Result<Outcome> {
        let tokens = "DELETE FROM tokens WHERE seq IN
                      (SELECT seq FROM tokens WHERE expires_at <= ? LIMIT ?)";
        let revoked = "DELETE FROM tokens WHERE seq IN (SELECT seq FROM tokens WHERE grant_id IN
                       (SELECT id FROM grants WHERE revoked_at > 0 AND tokens > 0) LIMIT ?)";
        let counters = "DELETE FROM counters WHERE key IN
                        (SELECT key FROM counters WHERE ends_at <= ? LIMIT ?)";
        // Audit entries are deleted only from the oldest end. Deletion stops at the first entry
        // that is both recent enough and among the newest `audit_entries`. So the audit trail never
        // has a gap, even if the clock once went back.
        let audit = "DELETE FROM audit WHERE seq < ifnull(
                         (SELECT seq FROM audit
                          WHERE seq > (SELECT max(seq) FROM audit) - ?3 AND at >= ?2
                          AND seq < (SELECT min(seq) FROM audit) + ?1 ORDER BY seq LIMIT 1),
                         (SELECT min(seq) FROM audit) + ?1)";
        let feed = "DELETE FROM feed WHERE seq < (SELECT min(seq) FROM feed) + ?
                    AND seq <= (SELECT max(seq) FROM feed) - ?";
        run(self.db, "DELETE FROM holds WHERE abs(until) + ? < ?", (HOLD_KEPT, until))?;
        let dropped = [
            usage::sweep(self.db, usage_before, until)?,
            run(self.db, tokens, (until, SWEEP_BATCH))?,
            run(self.db, revoked, [SWEEP_BATCH])?,
            run(self.db, counters, (until, SWEEP_BATCH))?,
            run(self.db, audit, (SWEEP_BATCH, audit_before, audit_entries))?,
            run(self.db, feed, (SWEEP_BATCH, feed::KEPT))?,
        ];
        Ok(if dropped.contains(&SWEEP_BATCH) { Outcome::More } else { Outcome::Done })
    }
}
