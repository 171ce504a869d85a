//! Tests of upgrading from, and running beside, the real releases that wrote formats 1 and 2.
//! `make upgrade` builds these releases.

use std::os::unix::fs::symlink;

use crate::harness::*;

/// Starts the release that wrote `format`. It runs through a symlink, so a test can replace the
/// binary as a package upgrade would.
fn released(format: u32, store: &Store, upstream: &Upstream) -> Keyward {
    let config = format!("access_log: off\n{}{}", store.line(), route(&upstream.url(), ""));
    let mut keyward = Keyward::prepare(&config);
    keyward.binary = keyward.path("keyward");
    let binary = format!("{}/target/format-{format}/debug/keyward", env!("CARGO_MANIFEST_DIR"));
    symlink(binary, &keyward.binary).unwrap();
    keyward.started()
}

#[test]
#[ignore = "make upgrade"]
fn a_reload_under_wrk_loses_nothing_and_the_old_worker_obeys_to_its_end() {
    let on_both = |format| [(format, Store::sqlite()), (format, Store::redis())];
    for (format, store) in [1, 2].into_iter().flat_map(on_both) {
        let upstream = Upstream::start(answer_streams);
        let keyward = released(format, &store, &upstream);
        let limited = keyward.auth(&["--quota", "1000000000/day"]);
        let [revoked, paused, kept] = [(); 3].map(|()| keyward.grant(&[]));
        let [mut first, mut second] =
            [&revoked, &paused].map(|grant| keyward.open_events(&keyward.claim(grant)));
        let mut socket = keyward.open_socket(&keyward.claim(&kept));
        let wrk = Wrk::start(&keyward, &limited);
        eventually("load", || upstream.seen().len() > 100);

        std::fs::remove_file(&keyward.binary).unwrap();
        symlink(BINARY, &keyward.binary).unwrap();
        keyward.reload();
        keyward.ok(&["grant", "pause", &paused.id]);
        assert!(second.ends());
        keyward.ok(&["grant", "revoke", &revoked.id]);
        assert!(first.ends());
        assert_eq!(socket.send("ping").bytes(4).unwrap(), b"ping");
        eventually("the new worker's usage", || keyward.json(&["usage"]) != json!([]));
        wrk.has_lost_nothing();
        drop(socket);
        eventually("the old worker's exit", || keyward.workers().len() == 1);
    }
}

#[test]
#[ignore = "make upgrade"]
fn an_old_node_admits_nothing_that_new_terms_forbid() {
    for store in [Store::sqlite(), Store::redis()] {
        let upstream = Upstream::ok();
        let old = released(1, &store, &upstream);
        let new = Keyward::start(&(store.line() + &route(&upstream.url(), "")));
        let plain = new.grant(&[]);
        let auth = old.claim(&plain);
        assert_eq!([old.status(&auth), new.status(&auth)], [200, 200]);
        eventually("the usage", || new.json(&["usage"]) != json!([]));
        old.reload();

        let terms = [
            ["--from", "127.0.0.1"],
            ["--budget", "5/day"],
            ["--spend", "5/day"],
            ["--require", "a=b"],
            ["--tool", "a"],
            ["--quota", "5/calendar-day"],
        ];
        let earlier = terms.map(|_| new.grant(&[])).map(|grant| (old.claim(&grant), grant));
        for (flags, (auth, grant)) in terms.iter().zip(earlier) {
            new.ok(&[&["grant", "update", &grant.id], &flags[..]].concat());
            eventually("the old node's refusal", || old.status(&auth) == 401);
            let created = new.grant(flags);
            assert_ne!(old.post_to(&created).status(), 200);
            let fresh = new.claim(&created);
            assert_eq!(
                [old.status(&fresh), new.status(&fresh), new.status(&auth)],
                [401, 200, 200]
            );
        }
        assert_eq!(old.status(&auth), 200);
        new.ok(&["grant", "revoke", &plain.id]);
        eventually("the revocation", || old.status(&auth) == 401);
        assert_has(&old.fails(1, &["grant", "list"]), "upgrade Keyward");
    }
}
