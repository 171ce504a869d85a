//! Reading usage out of Redis, and loading it from an archive.

use std::collections::HashMap;

use super::{Redis, codec, redis};
use crate::store::*;

/// How many hours, or days, of usage are read in one round trip to Redis.
const AT_ONCE: usize = 16;

/// Returns the key of the hash that counts the unpriced calls of one hour or day.
fn unpriced_key(bucket: &str) -> String {
    format!("{bucket}:unpriced")
}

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

    /// Reads `fields` from each hash, or every field if `fields` is empty.
    fn read_hashes(
        &mut self,
        keys: &[String],
        fields: &[String],
    ) -> Result<Vec<Vec<(String, String)>>> {
        let mut reads = redis::pipe();
        for key in keys {
            reads.cmd(if fields.is_empty() { "HGETALL" } else { "HMGET" }).arg(key).arg(fields);
        }
        if fields.is_empty() {
            return self.link.run(|redis| reads.query(redis));
        }
        let hashes: Vec<Vec<Option<String>>> = self.link.run(|redis| reads.query(redis))?;
        let present = |texts: Vec<Option<String>>| {
            fields
                .iter()
                .zip(texts)
                .filter_map(|(field, text)| Some((field.clone(), text?)))
                .collect()
        };
        Ok(hashes.into_iter().map(present).collect())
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
        for starts in self.starts(range)?.chunks(AT_ONCE) {
            let buckets = starts.iter().map(|start| self.bucket(range.grain, *start));
            let keys: Vec<_> = buckets.flat_map(|bucket| [unpriced_key(&bucket), bucket]).collect();
            let mut hashes = self.read_hashes(&keys, &fields)?.into_iter();
            for &start in starts {
                let unpriced: HashMap<_, _> = hashes.next().into_iter().flatten().collect();
                for (field, text) in hashes.next().into_iter().flatten() {
                    let row = field.split_once(' ').zip(codec::numbers(&text));
                    let unpriced = unpriced.get(&field).map_or(Some(0), |count| count.parse().ok());
                    let (((grant, route), numbers), unpriced) =
                        row.zip(unpriced).ok_or(StoreError::Damaged("usage"))?;
                    let tally = Tally::from_numbers(numbers, unpriced);
                    visit(Usage { grain: range.grain, start, grant, route, tally });
                }
            }
        }
        Ok(())
    }

    /// Returns every Redis key that holds usage: the hashes of each hour and each day, the sorted
    /// set that lists the hours, and the sorted set that lists the days.
    pub(super) fn usage_keys(&mut self) -> Result<Vec<String>> {
        let mut keys = Vec::new();
        for grain in Grain::ALL {
            keys.extend(
                self.starts(&UsageRange::all(grain))?
                    .iter()
                    .map(|start| self.bucket(grain, *start))
                    .flat_map(|bucket| [unpriced_key(&bucket), bucket]),
            );
            keys.push(self.key(&format!("usage:{}", grain.name())));
        }
        Ok(keys)
    }

    pub(super) fn import_usage(&self, load: &mut redis::Pipeline, row: &Usage, tally: &Tally) {
        let Usage { grain, start, grant, route, .. } = row;
        let (bucket, field) = (self.bucket(*grain, *start), format!("{grant} {route}"));
        if tally.unpriced > 0 {
            load.hset(unpriced_key(&bucket), &field, tally.unpriced);
        }
        load.hset(bucket, field, codec::tally(tally));
        load.zadd(self.key(&format!("usage:{}", grain.name())), start, start);
        load.sadd(self.key(&format!("used:{grant}")), route);
    }
}
