//! The rows of usage that a store holds: what one grant has used of one route, in one hour or one
//! day.

use serde::{Deserialize, Serialize};

use crate::clock::{DAY, HOUR, Millis};
use crate::quantity::{LARGEST_SUM, Money};

/// The length of time that a row covers. Every call is added to an hourly row and to a daily row.
/// Hourly rows are deleted sooner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Grain {
    Hour,
    Day,
}

impl Grain {
    pub const ALL: [Self; 2] = [Self::Hour, Self::Day];

    pub fn name(self) -> &'static str {
        if self == Self::Hour { "hour" } else { "day" }
    }

    /// The start of the hour or the day that `time` lies in.
    pub fn start(self, time: Millis) -> Millis {
        time - time % if self == Self::Hour { HOUR } else { DAY }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub calls: u64,
    pub refused: u64,
    pub errors: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub units: u64,
    /// The calls that were charged an estimate, because their cost could not be read.
    pub estimated: u64,
    pub spend: Money,
    /// The calls that used units and had no price. A store keeps this count apart from the other
    /// numbers, so that an older release that shares the store can still read and add to those.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub unpriced: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

/// A `Tally` as plain integers, so that a store can sum each field separately. `spend` is split
/// into two integers: its millionths and the remainder.
pub(super) type Numbers = [u64; 9];

impl Tally {
    pub fn add(&mut self, more: &Self) {
        let add = |own: &mut u64, more: u64| *own = own.saturating_add(more).min(LARGEST_SUM);
        add(&mut self.calls, more.calls);
        add(&mut self.refused, more.refused);
        add(&mut self.errors, more.errors);
        add(&mut self.bytes_in, more.bytes_in);
        add(&mut self.bytes_out, more.bytes_out);
        add(&mut self.units, more.units);
        add(&mut self.estimated, more.estimated);
        add(&mut self.unpriced, more.unpriced);
        self.spend = self.spend.plus(more.spend);
    }

    pub(super) fn numbers(&self) -> Numbers {
        let Self { calls, refused, errors, bytes_in, bytes_out, units, estimated, spend, .. } =
            *self;
        let [millionths, rest] = spend.parts();
        [calls, refused, errors, bytes_in, bytes_out, units, estimated, millionths, rest]
            .map(|number| number.min(LARGEST_SUM))
    }

    pub(super) fn from_numbers(numbers: Numbers, unpriced: u64) -> Self {
        let [calls, refused, errors, bytes_in, bytes_out, units, estimated, spend @ ..] = numbers;
        Self {
            calls,
            refused,
            errors,
            bytes_in,
            bytes_out,
            units,
            estimated,
            spend: Money::from_parts(spend),
            unpriced,
        }
    }
}

/// One row of usage. `Name` is `&str` while a store reads rows, to avoid two allocations for each
/// row.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Usage<Name = String> {
    pub grain: Grain,
    pub start: Millis,
    pub grant: Name,
    pub route: Name,
    pub tally: Tally,
}

impl Usage {
    /// Returns the hourly row and the daily row that count `tally` at the date `time`.
    pub fn in_each_grain(time: Millis, grant: &str, route: &str, tally: Tally) -> [Self; 2] {
        Grain::ALL.map(|grain| Self {
            grain,
            start: grain.start(time),
            grant: grant.into(),
            route: route.into(),
            tally,
        })
    }
}

impl Usage<&str> {
    pub fn owned(&self) -> Usage {
        let Self { grain, start, grant, route, tally } = *self;
        Usage { grain, start, grant: grant.into(), route: route.into(), tally }
    }
}

/// Selects the rows that start in `from..until`, for one grant or for all.
pub struct UsageRange<'a> {
    pub grain: Grain,
    pub from: Millis,
    pub until: Millis,
    pub grant: Option<&'a str>,
}

impl UsageRange<'_> {
    pub fn all(grain: Grain) -> Self {
        Self { grain, from: 0, until: crate::clock::END_OF_9999 + 1, grant: None }
    }
}
