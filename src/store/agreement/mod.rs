//! Tests that SQLite and Redis follow the same rules.
//!
//! The rules are written twice: in Rust in `sqlite/`, and in Lua in `redis/write.lua`. These tests
//! make the same writes to both stores, and compare every outcome and everything that can be read
//! back.

mod cases;
mod pair;
mod steps;

use proptest::prelude::*;
use proptest::test_runner::{Config, TestRunner};

use self::pair::{Pair, RedisServer};

#[test]
fn both_stores_agree_on_random_sequences_of_writes() {
    let server = RedisServer::start();
    let sequences = prop::collection::vec(steps::step(), 1..80);
    let result =
        TestRunner::new(Config { cases: 64, ..crate::seeded() }).run(&sequences, |steps| {
            let mut scenario = steps::Scenario::new(Pair::open(&server));
            steps.iter().for_each(|step| scenario.run(step));
            Ok(())
        });
    if let Err(failure) = result {
        panic!("{failure}");
    }
}
