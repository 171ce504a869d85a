//! Reading usage out of Redis, and loading it from an archive.

use super::{Redis, codec, redis};
use crate::store::*;

/// How many hours, or days, of usage are read in one round trip to Redis.
const AT_ONCE: usize = 16;

impl Redis {
    fn starts(&mut self, range: &UsageRange) -> Result<Vec<u64>> {
        let index = self.key(&format!("usage:{}", range.grain.name()));
        self.query(
            redis::cmd("ZRANGEBYSCORE").arg(index).arg(range.from).arg(format!("({}", range.until)),
        )
    }

    fn bucket(&self, grain: Grain, start: u64) -> String {
        self.key(&format!("usage:{}:{start}", grain.name()))
    }

    pub(super) fn read_usage(
        &mut self,
        range: &UsageRange,
        visit: &mut dyn FnMut(Usage<&str>),
    ) -> Result<()> {
        let mut fields: Vec<String> = Vec::new();
        if let Some(grant) = range.grant {
            let routes: Vec<String> =
                self.query(redis::cmd("SMEMBERS").arg(self.key(&format!("used:{grant}"))))?;
            if routes.is_empty() {
                return Ok(());
            }
            fields = routes.iter().map(|route| format!("{grant} {route}")).collect();
        }
        let mut emit = |start, field: &str, text: &str| {
            let row = field.split_once(' ').zip(codec::numbers(text));
            let ((grant, route), numbers) = row.ok_or(StoreError::Damaged("usage"))?;
            visit(Usage {
                grain: range.grain,
                start,
                grant,
                route,
                tally: Tally::from_numbers(numbers),
            });
            Result::Ok(())
        };
        for starts in self.starts(range)?.chunks(AT_ONCE) {
            let mut reads = redis::pipe();
            for start in starts {
                let command = if fields.is_empty() { "HGETALL" } else { "HMGET" };
                reads.cmd(command).arg(self.bucket(range.grain, *start)).arg(&fields);
            }
            if fields.is_empty() {
                let buckets: Vec<Vec<(String, String)>> =
                    self.link.run(|redis| reads.query(redis))?;
                for (start, rows) in starts.iter().zip(buckets) {
                    rows.iter().try_for_each(|(field, text)| emit(*start, field, text))?;
                }
                continue;
            }
            let buckets: Vec<Vec<Option<String>>> = self.link.run(|redis| reads.query(redis))?;
            for (start, texts) in starts.iter().zip(buckets) {
                let mut rows =
                    fields.iter().zip(texts).filter_map(|(field, text)| Some((field, text?)));
                rows.try_for_each(|(field, text)| emit(*start, field, &text))?;
            }
        }
        Ok(())
    }

    /// Returns every Redis key that holds usage: one hash for each hour and each day, the sorted
    /// set that lists the hours, and the sorted set that lists the days.
    pub(super) fn usage_keys(&mut self) -> Result<Vec<String>> {
        let mut keys = Vec::new();
        for grain in Grain::ALL {
            keys.extend(
                self.starts(&UsageRange::all(grain))?
                    .iter()
                    .map(|start| self.bucket(grain, *start)),
            );
            keys.push(self.key(&format!("usage:{}", grain.name())));
        }
        Ok(keys)
    }

    pub(super) fn import_usage(&self, load: &mut redis::Pipeline, row: &Usage, tally: &Tally) {
        let Usage { grain, start, grant, route, .. } = row;
        load.hset(self.bucket(*grain, *start), format!("{grant} {route}"), codec::tally(tally));
        load.zadd(self.key(&format!("usage:{}", grain.name())), start, start);
        load.sadd(self.key(&format!("used:{grant}")), route);
    }
}
