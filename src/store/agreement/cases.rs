//! The right result of each rule on which the two stores could drift apart unnoticed.

use super::pair::{Pair, RedisServer, grant_id};
use crate::clock::{DAY, HOUR, Millis};
use crate::quantity::Period;
use crate::store::*;

const MINUTE: Millis = 60_000;

fn hold(id: &str) -> Hold {
    Hold { grant: grant_id(0), id: id.into() }
}

fn share(key: &str, whole: u64) -> Option<BudgetShare> {
    Some(BudgetShare {
        key: key.into(),
        limit: 10,
        period: Period::Span(MINUTE),
        whole,
        fraction: 0,
    })
}

/// A share of a budget of 10 units a minute.
fn units(whole: u64) -> Box<BudgetShares> {
    Box::new([share("units", whole), None])
}

fn counter(pair: &mut Pair, key: &str) -> Option<(u64, Millis)> {
    pair.both(|store| store.counter(key).unwrap()).map(|counter| (counter.used, counter.ends_at))
}

#[test]
fn a_budgets_window_opens_when_its_first_call_is_admitted() {
    let server = RedisServer::start();
    let mut pair = Pair::open(&server);
    let start = pair.now.steady;
    assert_eq!(pair.write(Write::Reserve(hold("first"), units(10))), Outcome::Done);
    pair.wait(5000);

    let with_spend = Box::new([share("units", 1), share("spend", 1)]);
    assert_eq!(pair.write(Write::Reserve(hold("refused"), with_spend)), Outcome::AllHeld);
    assert_eq!(counter(&mut pair, "spend"), None);

    pair.write(Write::Settle(hold("first"), units(10)));
    assert_eq!(counter(&mut pair, "units"), Some((10, start + MINUTE)));
    assert_eq!(pair.write(Write::Reserve(hold("late"), units(1))), Outcome::UsedUp(start + MINUTE));
}

fn sweep(pair: &mut Pair, audit_before: Millis) {
    pair.sweep(Write::Sweep {
        until: pair.now.wall,
        audit_before,
        audit_entries: 100,
        usage_before: [0; 2],
    });
}

#[test]
fn an_expired_hold_stays_expired_when_the_clock_goes_back() {
    let server = RedisServer::start();
    let mut pair = Pair::open(&server);
    let start = pair.now;
    pair.write(Write::Reserve(hold("crashed"), units(10)));
    pair.wait(HOLD_LEASE);
    assert_eq!(pair.write(Write::Reserve(hold("second"), units(1))), Outcome::Done);
    pair.now = start;
    assert_eq!(pair.write(Write::Reserve(hold("third"), units(1))), Outcome::Done);

    pair.write(Write::Renew(hold("crashed")));
    assert_eq!(pair.write(Write::Reserve(hold("fourth"), units(1))), Outcome::AllHeld);
}

#[test]
fn an_expired_hold_can_be_settled_for_a_day_and_is_then_dropped() {
    let server = RedisServer::start();
    let mut pair = Pair::open(&server);
    for id in ["late", "later"] {
        pair.write(Write::Reserve(hold(id), units(1)));
    }
    for (wait, id, wanted) in
        [(HOLD_LEASE + DAY, "late", Outcome::Done), (HOUR, "later", Outcome::NotFound)]
    {
        pair.wait(wait);
        sweep(&mut pair, 0);
        assert_eq!(pair.write(Write::Settle(hold(id), units(1))), wanted);
    }
}
