//! The keys under which a store keeps its counters.
//!
//! A key starts with a prefix for the kind of counter, such as `quota:`. Next comes the owner, such
//! as a grant's id, and then any suffix, such as `:fraction`. Keys are part of the stored format,
//! so a prefix must never change.

use crate::clock::Now;
use crate::quantity::Period;

/// What a counter counts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CounterKind {
    /// A grant's calls, for `--rate`.
    Rate,
    /// The calls that all clients make on one route, for the route's `rate` setting.
    RouteRate,
    /// A grant's calls, for `--quota`.
    Quota,
    /// A grant's units, for `--budget`.
    Budget,
    /// A grant's money in millionths, for `--spend`.
    Spend,
    /// A login session of the console. This counter is used as a flag: the session is open while
    /// the count is 1.
    ConsoleSession,
    /// The failed console logins from one address.
    ConsoleLogins,
}

const PREFIXES: [(CounterKind, &str); 7] = [
    (CounterKind::Rate, "rate:"),
    (CounterKind::RouteRate, "route:"),
    (CounterKind::Quota, "quota:"),
    (CounterKind::Budget, "budget:"),
    (CounterKind::Spend, "spend:"),
    (CounterKind::ConsoleSession, "console:session:"),
    (CounterKind::ConsoleLogins, "console:logins:"),
];

impl CounterKind {
    /// The key of the counter that belongs to `owner`, such as a grant's id or a route's name.
    pub fn key(self, owner: impl std::fmt::Display) -> String {
        format!("{}{owner}", PREFIXES[self as usize].1)
    }

    /// Splits a key into its kind and the text after the prefix.
    pub fn of_key(key: &str) -> Option<(Self, &str)> {
        PREFIXES.iter().find_map(|(kind, prefix)| Some((*kind, key.strip_prefix(prefix)?)))
    }
}

/// Whether the counter with this key belongs to the console. Archives leave such counters out, so
/// that an import cannot reopen a session that has ended.
pub fn is_console_key(key: &str) -> bool {
    use CounterKind::{ConsoleLogins, ConsoleSession};
    matches!(CounterKind::of_key(key), Some((ConsoleSession | ConsoleLogins, _)))
}

/// Returns the key of the counter that holds the fractional part of the counter `key`. It counts in
/// millionths of the unit that `key` counts in.
pub fn fraction_key(key: &str) -> String {
    format!("{key}:fraction")
}

/// Returns the counter key to use at the time `now`, which is normally `key` itself.
///
/// A jump can briefly put the wall clock in another calendar day or month. Calls are then counted
/// under `key` with the suffix `:jump`, so the real count is still there if the clock jumps back.
pub fn current_key(key: &str, period: Period, now: Now) -> String {
    match period.end(period.time(now)) == period.end(now.steady) {
        true => key.into(),
        false => format!("{key}:jump"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_splits_into_its_kind_and_owner() {
        for (kind, _) in PREFIXES {
            assert_eq!(CounterKind::of_key(&kind.key("2001:db8::")), Some((kind, "2001:db8::")));
        }
        assert_eq!(CounterKind::of_key("other:g_1"), None);
    }
}
