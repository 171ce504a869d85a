//! Two Keyward nodes that share a store, for tests that run on both SQLite and Redis.

use super::*;

macro_rules! on_both_stores {
    ($($case:ident),* $(,)?) => {
        mod sqlite {
            $(#[test] fn $case() { super::$case(super::Fleet::on(super::Store::sqlite())) })*
        }
        mod redis {
            $(#[test] fn $case() { super::$case(super::Fleet::on(super::Store::redis())) })*
        }
    };
}

pub(crate) use on_both_stores;

pub struct Fleet {
    pub a: Keyward,
    pub b: Keyward,
    pub upstream: Upstream,
    pub store: Store,
}

impl Fleet {
    pub fn on(store: Store) -> Self {
        let upstream = Upstream::start(answer_streams);
        let config = store.line() + &route(&upstream.url(), "");
        let [a, b] = at_once(2, |_| Keyward::start(&config)).try_into().ok().unwrap();
        Self { a, b, upstream, store }
    }

    pub fn node(&self, turn: usize) -> &Keyward {
        [&self.a, &self.b][turn % 2]
    }

    pub fn reconfigure(&self, top: &str, on_route: &str) {
        for node in [&self.a, &self.b] {
            node.configure(&format!(
                "{top}\n{}{}",
                self.store.line(),
                route(&self.upstream.url(), on_route)
            ));
            node.reload();
        }
    }
}
