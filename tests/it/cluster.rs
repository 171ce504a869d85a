//! Tests specific to Redis: outages, lost data, replicas, Sentinel and connection settings.

use crate::harness::*;

fn node(store: &str, more: &str, upstream: &Upstream) -> Keyward {
    Keyward::start(&format!("store: {store}\n{more}\n{}", route(&upstream.url(), "")))
}

fn readiness(node: &Keyward) -> (u16, Value) {
    let reply = send(node.admin, "GET /readyz", &[], b"");
    (reply.status(), reply.json()["status"].clone())
}

#[test]
fn an_outage_is_never_a_401_and_ends_by_itself() {
    let (mut redis, upstream) = (Redis::start(""), Upstream::start(answer_streams));
    let keyward = node(&redis.url(), "store_grace: 4s", &upstream);
    let (grant, limited) = (keyward.grant(&[]), keyward.auth(&["--quota", "5/day"]));
    let auth = keyward.claim(&grant);
    let mut events = keyward.open_events(&auth);
    redis.kill();

    eventually("the notice", || readiness(&keyward) == (200, json!("degraded")));
    assert_eq!((keyward.status(&auth), keyward.metric("store_up")), (200, 0.0));
    keyward.post_to(&grant).is_refusal(503, "store_unavailable");
    keyward.api("GET /v1/grants", None).is_refusal(503, "store_unavailable");
    for needs_store in [&limited, &format!("auth-token: {UNKNOWN_TOKEN}")] {
        assert_eq!(keyward.status(needs_store), 503);
    }
    assert_has(&keyward.fails(1, &["reload"]), "unavailable");
    assert!(events.ends());
    assert_eq!((keyward.status(&auth), readiness(&keyward)), (503, (503, json!("unavailable"))));

    redis.resume();
    eventually("recovery", || readiness(&keyward) == (200, json!("ok")));
    assert_eq!(
        [keyward.status(&auth), keyward.post_to(&grant).status(), keyward.status(&limited)],
        [200; 3]
    );
    assert_eq!(keyward.metric("store_resyncs_total"), 0.0);
}

#[test]
fn a_node_that_was_cut_off_catches_up_even_past_a_trimmed_feed() {
    let (redis, upstream) = (Redis::start(""), Upstream::ok());
    let link = Relay::to(redis.address);
    let (near, far) = (
        node(&redis.url(), "", &upstream),
        node(&format!("redis://{}", link.server.address), "", &upstream),
    );
    for resyncs in [0.0, 1.0] {
        let grant = near.grant(&[]);
        let (kept, revoked) = (far.claim(&grant), far.claim(&grant));
        link.cut(true);
        assert_eq!(near.send("DELETE /token", &[&revoked]).status(), 204);
        let new = near.claim(&grant);
        assert_eq!([far.status(&new), far.status(&kept)], [503, 200]);
        if resyncs > 0.0 {
            redis.ask::<u64>("XTRIM keyward:feed MAXLEN 1");
        }
        link.cut(false);
        eventually("the catch-up", || far.status(&new) == 200);
        assert_eq!([far.status(&kept), far.status(&revoked)], [200, 401]);
        assert_eq!(far.metric("store_resyncs_total"), resyncs);
    }
}

#[test]
fn a_redis_that_comes_back_older_or_empty_is_believed_over_memory() {
    let (mut redis, upstream) = (Redis::start("appendonly no"), Upstream::ok());
    let keyward = node(&redis.url(), "", &upstream);
    let grant = keyward.grant(&[]);
    let saved = keyward.claim(&grant);
    redis.ask::<()>("SAVE");
    let unsaved = keyward.claim(&grant);
    redis.kill();
    redis.resume();
    // Write more changes than Redis lost, so that the feed's length does not reveal the rollback.
    (0..3).for_each(|_| drop(keyward.run(&["token", "issue", &grant.id])));
    eventually("the rollback", || keyward.status(&unsaved) == 401);
    assert_eq!(keyward.status(&saved), 200);
    assert_has(&keyward.read("error.log"), "emptied, rolled back or replaced");

    redis.ask::<()>("FLUSHALL");
    eventually("the emptying", || keyward.status(&saved) == 401);
    keyward.post_to(&grant).is_refusal(404, "unknown_grant");
    assert_eq!(keyward.status(&keyward.auth(&[])), 200);
}

#[test]
fn no_write_is_acknowledged_without_its_replicas() {
    let (primary, upstream) = (Redis::start(""), Upstream::ok());
    let mut replica = Redis::replica_of(&primary);
    let keyward = node(&primary.url(), "redis: {replicas: 1}", &upstream);
    eventually("a confirming replica", || keyward.run(&["grant", "create", "probe"]).code == 0);
    let (auth, once) = (keyward.auth(&[]), keyward.grant(&["--uses", "1"]));
    replica.kill();
    keyward.post_to(&once).is_refusal(503, "store_unavailable");
    assert_eq!(keyward.status(&auth), 200);
    let doomed = text(&keyward.send("GET /token", &[&auth]).json()["grant"]).to_owned();
    (0..2).for_each(|_| {
        assert_has(&keyward.fails(1, &["grant", "revoke", &doomed]), "0 of 1 Redis replicas")
    });
    replica.resume();
    eventually("the claim", || keyward.post_to(&once).status() == 200);
}

#[test]
fn a_write_that_loses_its_replica_halfway_costs_the_client_nothing() {
    let (primary, upstream) = (Redis::start(""), Upstream::ok());
    let link = Relay::to(primary.address);
    let _replica = Redis::start(&format!("replicaof 127.0.0.1 {}", link.server.address.port()));
    let keyward = node(&primary.url(), "redis: {replicas: 1}", &upstream);
    let await_replica = || {
        eventually("a confirming replica", || keyward.run(&["grant", "create", "probe"]).code == 0)
    };
    await_replica();
    let once = keyward.grant(&["--uses", "1"]);

    link.cut_at("claimed");
    keyward.post_to(&once).is_refusal(503, "store_unavailable");
    link.cut(false);
    primary.ask::<u64>("CLIENT KILL TYPE replica");
    await_replica();
    link.cut_at("previous_until");
    assert_has(&keyward.fails(1, &["grant", "rotate", &once.id, "--overlap", "0s"]), "0 of 1");
    link.cut(false);
    primary.ask::<u64>("CLIENT KILL TYPE replica");
    await_replica();
    assert_eq!([keyward.post_to(&once).status(), keyward.post_to(&once).status()], [200, 410]);
}

#[test]
fn a_sentinel_failover_keeps_tokens_and_revocations() {
    let (mut primary, upstream) = (Redis::start(""), Upstream::ok());
    let _replicas = [Redis::replica_of(&primary), Redis::replica_of(&primary)];
    let sentinel = Redis::sentinel_of(&primary);
    eventually("discovery", || {
        sentinel.ask::<Vec<redis::Value>>("SENTINEL replicas main").len() == 2
    });
    let settings = format!(
        "redis: {{replicas: 1, sentinels: ['redis://{}', '{}']}}",
        free_address(),
        sentinel.url()
    );
    let keyward = node("redis://main", &settings, &upstream);
    eventually("a confirming replica", || keyward.run(&["grant", "create", "probe"]).code == 0);
    let grant = keyward.grant(&[]);
    let (kept, revoked) = (keyward.claim(&grant), keyward.claim(&grant));
    assert_eq!(keyward.send("DELETE /token", &[&revoked]).status(), 204);
    primary.kill();
    eventually("the failover", || {
        assert!(keyward.status(&kept) == 200 && keyward.status(&revoked) != 200);
        keyward.post_to(&grant).status() == 200
    });
    keyward.reload();
    assert_eq!([keyward.status(&kept), keyward.status(&revoked)], [200, 401]);
}

#[test]
fn connects_with_tls_as_an_acl_user_confined_to_a_prefix() {
    let (authority, upstream, tls) = (Authority::new(), Upstream::ok(), free_address());
    let mut keyward = Keyward::prepare(&format!(
        "store: {{env: STORE}}\nredis: {{ca: ca.pem, prefix: 'team:'}}\n{}",
        route(&upstream.url(), "")
    ));
    authority.equip(&keyward);
    let (cert, key) = (keyward.path("cert.pem"), keyward.path("key.pem"));
    let _redis = Redis::start(&format!(
        "tls-port {}\ntls-cert-file {}\ntls-key-file {}\ntls-auth-clients no\nrequirepass other\n\
         user keyward on >p@ss-of-redis ~team:* +@all -@dangerous",
        tls.port(),
        cert.display(),
        key.display(),
    ));
    keyward.guard("ss-of-redis");
    let url = |password: &str, host: &str| {
        vec![("STORE", format!("rediss://keyward:{password}@{host}:{}/2", tls.port()))]
    };
    for refused in [url("not-p%40ss-of-redis", "localhost"), url("p%40ss-of-redis", "127.0.0.1")] {
        keyward.env = refused;
        assert_has(&keyward.fails(1, &["check"]), "unavailable");
    }
    keyward.env = url("p%40ss-of-redis", "localhost");
    let keyward = keyward.started();
    assert_eq!(keyward.status(&keyward.auth(&["--quota", "5/day"])), 200);
}

#[test]
fn check_warns_of_a_redis_that_may_forget_and_a_newer_format_is_refused() {
    let check = |redis: &Redis| {
        Keyward::prepare(&format!("store: {}\n{}", redis.url(), route("http://127.0.0.1:1", "")))
            .run(&["check"])
    };
    let risky =
        check(&Redis::start("appendonly no\nmaxmemory 100mb\nmaxmemory-policy allkeys-lru"));
    assert_eq!(risky.code, 0);
    assert_has(&risky.stderr, "appendonly yes");
    assert_has(&risky.stderr, "noeviction");

    let sound = Redis::start("");
    assert_eq!(check(&sound).stderr, "");
    sound.ask::<()>("FLUSHALL");
    sound.ask::<()>("SET keyward:format 3");
    assert_has(&check(&sound).stderr, "upgrade Keyward");
    assert_eq!(sound.ask::<u64>("DBSIZE"), 1);
}

#[test]
fn the_manuals_settings_pass_check_and_each_lapse_is_named() {
    let manual = include_str!("../../docs/cluster.md");
    let settings =
        manual.split("```").find(|block| block.contains("appendfsync always\n")).unwrap();
    let start = |settings: &str| {
        let redis = Redis::start(settings);
        let store = format!("store: redis://keyward:PASSWORD@{}\n", redis.address);
        (Keyward::prepare(&(store + &route("http://127.0.0.1:1", ""))), redis)
    };
    let (keyward, _redis) = start(settings);
    assert_eq!(keyward.run(&["check"]).stderr, "");
    keyward.ok(&["grant", "revoke", &keyward.grant(&[]).id]);
    keyward.ok(&["store", "export"]);
    for (old, new, warning) in [
        ("user default off", "", "user default off"),
        ("always", "everysec", "set appendfsync always"),
        ("+config|get", "", "cannot tell whether appendfsync"),
    ] {
        let (keyward, _redis) = start(&settings.replace(old, new));
        assert_has(&keyward.run(&["check"]).stderr, warning);
    }
}
