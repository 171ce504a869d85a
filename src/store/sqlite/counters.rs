//! Rates, quotas and budgets in SQLite, inside the caller's transaction.

use rusqlite::Connection;

use super::read::{self, rows, run};
use crate::clock::{Millis, Now};
use crate::quantity::{LARGEST_SUM, Limit, Period};
use crate::store::*;

const MILLION: u64 = 1_000_000;

pub fn insert_counter(db: &Connection, counter: &Counter) -> Result<()> {
    let sql = "INSERT OR REPLACE INTO counters (key, used, ends_at) VALUES (?, ?, ?)";
    run(db, sql, (&counter.key, counter.used, counter.ends_at)).map(drop)
}

struct Window {
    used: u64,
    ends_at: Millis,
    /// Whether this window is new, because the store had no open window for the key. A new window
    /// is not stored until its counter is written.
    is_new: bool,
}

pub struct Counters<'a> {
    pub db: &'a Connection,
    pub now: Now,
}

impl Counters<'_> {
    /// The counter of `key`, if its window is still open.
    fn open_counter(&self, key: &str, period: Period) -> Result<Option<Counter>> {
        Ok(read::counter(self.db, key)?.filter(|counter| counter.ends_at > period.time(self.now)))
    }

    /// Returns the current window of the counter `key`. If the limit had a longer period when the
    /// window opened, the window is shortened to fit `period`.
    fn window(&self, key: &str, period: Period) -> Result<Window> {
        let now = period.time(self.now);
        let Some(open) = self.open_counter(key, period)? else {
            return Ok(Window { used: 0, ends_at: period.end(now), is_new: true });
        };
        let ends_at = period.cut(open.ends_at, now);
        if ends_at != open.ends_at {
            insert_counter(self.db, &Counter { key: key.into(), used: open.used, ends_at })?;
        }
        Ok(Window { used: open.used, ends_at, is_new: false })
    }

    pub fn take(&self, key: &str, limit: Limit, want: u64) -> Result<Outcome> {
        let Window { used, ends_at, .. } = self.window(key, limit.period)?;
        let free = limit.count.saturating_sub(used);
        let count = want.min(free);
        if count > 0 {
            insert_counter(self.db, &Counter { key: key.into(), used: used + count, ends_at })?;
        }
        Ok(Outcome::Taken { count, left: free - count, ends_at })
    }

    /// Returns the totals that the grant's running calls have reserved, as units and as millionths
    /// of the currency. Expired reservations are not counted.
    fn held(&self, grant: &str) -> Result<[u64; 2]> {
        let sql = "SELECT ifnull(sum(units) FILTER (WHERE until > ?2), 0),
                          ifnull(sum(millionths) FILTER (WHERE until > ?2), 0),
                          ifnull(min(until) <= ?2, false)
                   FROM holds WHERE grant_id = ?1 AND until > 0";
        let params = (grant, self.now.steady);
        let sums = rows(self.db, sql, params, |row| Ok(row.try_into()?))?;
        let (units, millionths, has_expired): (u64, u64, bool) = sums[0];
        if has_expired {
            // A negative `until` marks a hold (a call's reservation) as expired, so that it does
            // not count again if the clock goes back. Renewing the hold removes the mark.
            let sql =
                "UPDATE holds SET until = -until WHERE grant_id = ?1 AND until BETWEEN 1 AND ?2";
            run(self.db, sql, params)?;
        }
        Ok([units, millionths])
    }

    pub fn reserve(&self, hold: &Hold, shares: &BudgetShares) -> Result<Outcome> {
        let held = self.held(&hold.grant)?;
        let mut used_up_until = 0;
        let mut is_all_held = false;
        let mut new_windows = Vec::new();
        for (share, held) in shares.iter().zip(held) {
            let Some(share) = share else { continue };
            let Window { used, ends_at, is_new } = self.window(&share.key, share.period)?;
            if is_new {
                new_windows.push(Counter { key: share.key.clone(), used, ends_at });
            }
            if used >= share.limit {
                used_up_until = used_up_until.max(share.period.date_of(ends_at, self.now));
            }
            is_all_held |= used + held >= share.limit;
        }
        if is_all_held {
            return Ok(if used_up_until > 0 {
                Outcome::UsedUp(used_up_until)
            } else {
                Outcome::AllHeld
            });
        }
        new_windows.iter().try_for_each(|counter| insert_counter(self.db, counter))?;
        let [units, millionths] =
            shares.each_ref().map(|share| share.as_ref().map_or(0, |own| own.whole));
        let row = (&hold.grant, &hold.id, units, millionths, self.now.steady + HOLD_LEASE);
        run(self.db, "INSERT OR REPLACE INTO holds VALUES (?, ?, ?, ?, ?)", row)
            .map(|_| Outcome::Done)
    }

    pub fn renew(&self, hold: &Hold, until: Millis) -> Result<Outcome> {
        let sql = "UPDATE holds SET until = ? WHERE grant_id = ? AND id = ?";
        run(self.db, sql, (until, &hold.grant, &hold.id)).map(|_| Outcome::Done)
    }

    pub fn settle(&self, hold: &Hold, shares: &BudgetShares) -> Result<Outcome> {
        let sql = "DELETE FROM holds WHERE grant_id = ? AND id = ?";
        if run(self.db, sql, (&hold.grant, &hold.id))? == 0 {
            return Ok(Outcome::NotFound);
        }
        for share in shares.iter().flatten() {
            let Window { used, ends_at, .. } = self.window(&share.key, share.period)?;
            let key = fraction_key(&share.key);
            let fraction =
                self.open_counter(&key, share.period)?.map_or(0, |open| open.used) + share.fraction;
            if fraction > 0 {
                insert_counter(self.db, &Counter { key, used: fraction % MILLION, ends_at })?;
            }
            let used = (used + share.whole + fraction / MILLION).min(LARGEST_SUM);
            insert_counter(self.db, &Counter { key: share.key.clone(), used, ends_at })?;
        }
        Ok(Outcome::Done)
    }
}
