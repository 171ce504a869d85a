//! The right result of each rule on which the two stores could drift apart unnoticed.

use super::pair::{Pair, RedisServer, grant_id};
use crate::clock::Millis;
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
