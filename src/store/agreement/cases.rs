//! Tests the expected result of each rule on which the SQLite and Redis stores could come to differ
//! without anyone noticing.

use super::pair::{Pair, RedisServer, digest, grant_id, new_grant};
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

/// A call that counts `whole` units against a budget of 10 units a minute.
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

fn create(number: u8) -> Write {
    Write::CreateGrant {
        grant: new_grant(number, Terms { max_tokens: 5, ..Terms::default() }),
        from: "test".into(),
    }
}

fn issue(pair: &mut Pair) -> String {
    let now = pair.now.wall;
    let token =
        Token { digest: digest(1), grant: grant_id(0), issued_at: now, expires_at: now + HOUR };
    assert_eq!(pair.write(Write::Issue { token, claim: None, from: "test".into() }), Outcome::Done);
    digest(1).token_id()
}

#[test]
fn a_token_is_revoked_by_its_id_in_either_letter_case() {
    let server = RedisServer::start();
    let mut pair = Pair::open(&server);
    pair.write(create(0));
    let id = issue(&mut pair).to_uppercase();
    assert_eq!(pair.write(Write::RevokeToken { id, from: "test".into() }), Outcome::Done);
}

#[test]
fn creating_a_grant_never_overwrites_another() {
    let server = RedisServer::start();
    let mut pair = Pair::open(&server);
    pair.write(create(0));
    assert_eq!(pair.try_write(&[create(0)]), None);
}

#[test]
fn the_audit_trail_is_cut_only_from_its_oldest_end() {
    let server = RedisServer::start();
    let mut pair = Pair::open(&server);
    let start = pair.now.wall;
    for (grant, time) in [(0, start - DAY), (1, start), (2, start - DAY)] {
        pair.now.wall = time;
        pair.write(create(grant));
    }
    sweep(&mut pair, start);
    let kept = pair.records().into_iter().filter_map(|record| match record {
        Record::Audit(entry) => Some(entry.grant),
        _ => None,
    });
    assert_eq!(Vec::from_iter(kept), [grant_id(1), grant_id(2)]);
}

#[test]
fn an_import_sums_repeated_usage_and_drops_the_tokens_of_revoked_grants() {
    let server = RedisServer::start();
    let mut pair = Pair::open(&server);
    pair.write(create(0));
    issue(&mut pair);
    let mut records = pair.records();
    let Record::Grant(grant) = &mut records[0] else { panic!("grants come first") };
    grant.revoked_at = Some(1);
    let usage = |calls| {
        let tally = Tally { calls, ..Tally::default() };
        Record::Usage(Box::new(Usage {
            grain: Grain::Day,
            start: 0,
            grant: grant_id(0),
            route: "extapi".into(),
            tally,
        }))
    };
    let sealed = |version| Record::Sealed(Sealed { key: digest(0), version, data: String::new() });
    records.extend([usage(2), usage(3), sealed(2), sealed(1)]);

    assert!(pair.import(&records, true));
    let imported = pair.records();
    assert!(imported.contains(&usage(5)) && imported.contains(&sealed(2)));
    assert!(!imported.iter().any(|record| matches!(record, Record::Token(_))));
}
