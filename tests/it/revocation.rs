//! Reads, revocations and sweeps keep working as far as possible while the store is degraded.

use nix::sys::signal::Signal;

use crate::harness::*;

fn node(redis: &Redis, more: &str, upstream: &Upstream) -> Keyward {
    Keyward::start(&format!("store: {}\n{more}\n{}", redis.url(), route(&upstream.url(), "")))
}

#[test]
fn a_full_redis_still_reads_revokes_and_sweeps() {
    let (redis, upstream) = (Redis::start(""), Upstream::ok());
    let _replica = Redis::replica_of(&redis);
    let keyward = node(&redis, "redis: {replicas: 1}", &upstream);
    eventually("a confirming replica", || keyward.run(&["grant", "create", "probe"]).code == 0);
    let grants = [(); 4].map(|()| keyward.grant(&[]));
    let tokens = grants.each_ref().map(|grant| keyward.claim(grant));
    let short_lived = keyward.auth(&["--token-ttl", "2s"]);
    redis.ask::<()>("CONFIG SET maxmemory 1");

    keyward.post_to(&grants[3]).is_refusal(503, "store_unavailable");
    keyward.ok(&["grant", "revoke", &grants[0].id]);
    assert_eq!(keyward.api(&format!("DELETE /v1/grants/{}", grants[1].id), None).status(), 200);
    // The revocation must succeed even though the concurrent claims fail.
    let statuses = at_once(20, |index| match index {
        10 => keyward.send("DELETE /token", &[&tokens[2]]).status(),
        _ => keyward.post_to(&grants[3]).status(),
    });
    assert_eq!((statuses[10], count(&statuses, 503)), (204, 19));
    keyward.ok(&["grant", "rotate", &grants[3].id]);
    assert_eq!(keyward.json(&["grant", "list"])[1]["status"], "revoked");
    assert_has(&keyward.ok(&["store", "export"]), "token_revoked");
    eventually("the expiry", || keyward.status(&short_lived) == 401);
    keyward.reload();
    assert_eq!(tokens.each_ref().map(|token| keyward.status(token)), [401, 401, 401, 200]);
    eventually("the sweep", || redis.ask::<u64>("HLEN keyward:tokens") == 1);
}

#[test]
fn a_redis_that_refuses_writes_is_followed_as_usual() {
    let (redis, upstream) = (Redis::start(""), Upstream::ok());
    let keyward = node(&redis, "store_grace: 1s", &upstream);
    let auth = keyward.auth(&[]);
    redis.ask::<()>("CONFIG SET min-replicas-to-write 1");
    redis.ask::<u64>("CLIENT KILL TYPE normal");
    pause(1500);
    assert_eq!((keyward.status(&auth), keyward.metric("store_up")), (200, 1.0));
    assert_has(&keyward.fails(1, &["grant", "create", "more"]), "replicas");
    keyward.reload();
    assert_eq!(keyward.status(&auth), 200);
}

/// Starts Keyward with a relay between it and Redis. The caller must keep the returned Redis and
/// upstream alive.
fn behind_a_relay() -> (Keyward, Relay, (Redis, Upstream)) {
    let (redis, upstream) = (Redis::start(""), Upstream::ok());
    let link = Relay::to(redis.address);
    let keyward = Keyward::start(&format!(
        "store: redis://{}\n{}",
        link.server.address,
        route(&upstream.url(), "")
    ));
    (keyward, link, (redis, upstream))
}

#[test]
fn a_claim_that_times_out_gives_its_one_token_all_the_same() {
    let (keyward, link, _servers) = behind_a_relay();
    // The first case delays Redis's reply to the claim. The second case delays the write itself, so
    // that it reaches Redis after its retry.
    for late in ["done", "\"issue\""] {
        let once = keyward.grant(&["--uses", "1"]);
        link.delay(late, 1500);
        let auth = keyward.claim(&once);
        pause(1000);
        assert_eq!([keyward.status(&auth), keyward.post_to(&once).status()], [200, 410]);
    }
    let once = keyward.grant(&["--uses", "1"]);
    link.cut_at("done");
    keyward.post_to(&once).is_refusal(503, "store_unavailable");
    link.cut(false);
    eventually("the store", || keyward.metric("store_up") == 1.0);
    eventually("the undoing", || keyward.json(&["grant", "show", &once.id])["used"] == 0);
    assert_eq!([keyward.post_to(&once).status(), keyward.post_to(&once).status()], [200, 410]);
}

#[test]
fn a_slow_redis_still_revokes() {
    let (keyward, link, _servers) = behind_a_relay();
    let grant = keyward.grant(&[]);
    let auth = keyward.claim(&grant);
    link.delay("", 600);
    keyward.ok(&["grant", "revoke", &grant.id]);
    eventually("the revocation", || keyward.status(&auth) == 401);
}

#[test]
fn silent_sentinels_stop_nothing() {
    let (redis, upstream) = (Redis::start(""), Upstream::ok());
    let sentinels = [(); 3].map(|()| Redis::sentinel_of(&redis));
    let urls = json!(sentinels.each_ref().map(Redis::url));
    let keyward = Keyward::start(&format!(
        "store: redis://main\nstore_grace: 2s\nredis: {{sentinels: {urls}}}\n{}",
        route(&upstream.url(), "")
    ));
    let grant = keyward.grant(&[]);
    sentinels.iter().for_each(|sentinel| sentinel.freeze(true));
    // Asking all three Sentinels takes longer than `store_grace`. If Keyward waited for them, a
    // request would get a 503.
    let auth = keyward.claim(&grant);
    for _ in 0..12 {
        pause(300);
        assert_eq!([keyward.status(&auth), keyward.post_to(&grant).status()], [200, 200]);
    }
    keyward.reload();
    keyward.ok(&["grant", "revoke", &grant.id]);
    eventually("the revocation", || keyward.status(&auth) == 401);
    assert_has(&keyward.run(&["check"]).stderr, "no Sentinel names the primary");
}

#[test]
fn a_grant_with_many_tokens_is_revoked_at_once_and_cleared_in_steps() {
    for store in [Store::sqlite(), Store::redis()] {
        let upstream = Upstream::ok();
        let (keyward, auth) = Keyward::with_token(&(store.line() + &route(&upstream.url(), "")));
        let mut all = records(&keyward.ok(&["store", "export"]));
        let (id, token) = (text(&all[0]["grant"]["id"]).to_owned(), all[1].clone());
        let more = (0..7000).map(|number| {
            let mut token = token.clone();
            token["token"]["digest"] = format!("{number:016}{:048}", 0).into();
            token
        });
        all.splice(1..1, more);
        keyward.write("archive", archive(all));
        keyward.ok(&["store", "import", keyward.path("archive").to_str().unwrap(), "--replace"]);
        let stored = || match &store {
            Store::Redis(redis) => redis.ask::<u64>("HLEN keyward:tokens"),
            Store::Sqlite(folder) => rusqlite::Connection::open(folder.path().join("keyward.db"))
                .and_then(|db| db.query_row("SELECT count(*) FROM tokens", [], |row| row.get(0)))
                .unwrap(),
        };
        assert_eq!(keyward.status(&auth), 200);
        let worker = keyward.workers()[0];
        eventually("a pause between the worker's transactions", || {
            signal(worker, Signal::SIGSTOP);
            let is_revoked = keyward.run(&["grant", "revoke", &id]).code == 0;
            let left = (stored(), keyward.json(&["token", "list"]));
            signal(worker, Signal::SIGCONT);
            assert!(!is_revoked || left == (5001, json!([])), "{}", left.0);
            is_revoked
        });
        eventually("the revocation", || keyward.status(&auth) == 401);
        keyward.reload();
        eventually("the sweep", || stored() == 0);
    }
}

#[test]
fn a_copy_of_a_cleanly_stopped_sqlite_file_holds_the_last_revocation() {
    let upstream = Upstream::start(answer_streams);
    let (mut keyward, kept) = Keyward::before(&upstream, "");
    let revoked = keyward.auth(&[]);
    // The open stream keeps the old worker draining, so SIGTERM must stop two workers.
    let events = keyward.open_events(&kept);
    keyward.reload();
    assert_eq!(keyward.send("DELETE /token", &[&revoked]).status(), 204);
    signal(keyward.pid(), Signal::SIGTERM);
    drop(events);
    assert!(keyward.wait().success());

    let copy = Keyward::prepare(&route(&upstream.url(), ""));
    std::fs::copy(keyward.path("keyward.db"), copy.path("keyward.db")).unwrap();
    let copy = copy.started();
    assert_eq!([copy.status(&kept), copy.status(&revoked)], [200, 401]);
}

#[test]
fn a_worker_that_loses_a_thread_is_replaced_and_is_not_ready_meanwhile() {
    for (thread, fault, cure) in [
        ("store-write", "CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"),
        ("store-follow", "ACL SETUSER default -xrange", "ACL SETUSER default +xrange"),
    ] {
        let (redis, upstream) = (Redis::start(""), Upstream::ok());
        let mut keyward =
            Keyward::prepare(&format!("store: {}\n{}", redis.url(), route(&upstream.url(), "")));
        keyward.binary = keyward.binary.with_file_name("examples/fragile");
        keyward.env = vec![("PANIC_FILE", keyward.path("doomed").display().to_string())];
        let keyward = keyward.started();
        let grant = keyward.grant(&[]);
        let auth = keyward.claim(&grant);
        let first = keyward.workers();
        let mut probe = Wire::connect(keyward.admin);
        probe.send("GET /readyz HTTP/1.1\r\nHost: a\r\n");

        keyward.write("doomed", thread);
        redis.ask::<()>(fault);
        if thread == "store-write" {
            assert_eq!(keyward.post_to(&grant).status(), 503);
        }
        eventually("the panic", || !keyward.path("doomed").exists());
        redis.ask::<()>(cure);
        eventually("a new worker", || keyward.workers().iter().any(|pid| !first.contains(pid)));
        assert_eq!(probe.send("\r\n").message().status(), 503);
        assert_eq!(
            [keyward.send("DELETE /token", &[&auth]).status(), keyward.status(&auth)],
            [204, 401]
        );
        assert_eq!(keyward.metric("worker_crashes_total"), 1.0);
    }
}
