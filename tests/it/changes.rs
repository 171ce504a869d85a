//! A change to a grant applies to its existing tokens, on every node.

use crate::harness::*;

on_both_stores![
    a_pause_holds_calls_claims_and_streams_and_keeps_tokens,
    new_terms_reach_tokens_and_end_only_the_streams_that_they_forbid,
    counts_carry_over_to_a_new_limit,
    tokens_follow_the_expiry_and_the_cap,
    parallel_updates_lose_nothing,
    a_grant_is_tied_to_its_addresses,
];

fn a_pause_holds_calls_claims_and_streams_and_keeps_tokens(fleet: Fleet) {
    let Fleet { a, b, .. } = &fleet;
    let grant = a.grant(&["--uses", "2"]);
    let auth = a.claim(&grant);
    let (mut events, mut socket) = (b.open_events(&auth), b.open_socket(&auth));
    assert_eq!(a.json(&["grant", "pause", "acme"])["status"], "paused");
    assert!(events.chunk().is_none() && socket.ends());
    b.send("GET /extapi/x", &[&auth]).is_refusal(403, "grant_paused");
    b.post_to(&grant).is_refusal(403, "grant_paused");
    b.api(&format!("PATCH /v1/grants/{}", grant.id), Some(json!({"paused": false})));
    assert_eq!([b.status(&auth), b.post_to(&grant).status()], [200, 200]);

    a.grant(&[]);
    assert_has(&a.fails(1, &["grant", "revoke", "acme"]), "2 live grants");
    a.ok(&["grant", "revoke", &grant.id]);
    eventually("the revocation", || b.status(&auth) == 401);
    assert_has(&a.fails(1, &["grant", "resume", &grant.id]), "revoked");
    let trail = a.json(&["audit", "--grant", &grant.id]);
    assert_eq!([&trail[2]["event"], &trail[3]["event"]], ["paused", "resumed"]);
}

fn new_terms_reach_tokens_and_end_only_the_streams_that_they_forbid(fleet: Fleet) {
    let Fleet { a, b, .. } = &fleet;
    let auth = a.auth(&["--rate", "50/s"]);
    let (mut events, mut socket) = (b.open_events(&auth), b.open_socket(&auth));
    a.ok(&["grant", "update", "acme", "--allow", "GET /socket", "--rate", "off"]);
    assert!(events.chunk().is_none());
    assert_eq!(socket.send("ping").bytes(4).unwrap(), b"ping");
    b.send("GET /extapi/x", &[&auth]).is_refusal(403, "out_of_scope");
    assert_eq!(b.json(&["audit"])[2]["changes"], "allow: off → GET /socket; rate: 50/s → off");
    assert_eq!(
        b.api("PATCH /v1/grants/acme", Some(json!({"allow": null}))).json()["allow"],
        json!([])
    );
    assert_eq!(b.status(&auth), 200);
    assert_has(&a.fails(2, &["grant", "update", "acme", "--quota", "many"]), "--quota");
    assert_has(&a.fails(2, &["grant", "update", "acme"]), "name what to change");
}

fn counts_carry_over_to_a_new_limit(fleet: Fleet) {
    let Fleet { a, b, .. } = &fleet;
    let auth = a.auth(&["--quota", "2/month"]);
    assert_eq!([(); 3].map(|()| b.status(&auth)), [200, 200, 429]);
    b.api("PATCH /v1/grants/acme", Some(json!({"quota": "3/hour"})));
    assert_eq!(b.send("GET /extapi/x", &[&auth]).header("ratelimit"), Some("\"quota\";r=0;t=3600"));
    assert_eq!(b.status(&auth), 429);
}

fn tokens_follow_the_expiry_and_the_cap(fleet: Fleet) {
    let Fleet { a, b, .. } = &fleet;
    let key = a.json(&["grant", "create", "keyed", "--key", "--expires", "1h"]);
    let key = format!("auth-token: {}", text(&key["access_token"]));
    let life = |auth: &str| b.send("GET /token", &[auth]).json()["expires_in"].as_u64().unwrap();
    b.api("PATCH /v1/grants/keyed", Some(json!({"expires": "1d"})));
    assert!(life(&key) > 80_000);

    let grant = a.grant(&[]);
    let [older, newer] = [(); 2].map(|()| a.claim(&grant));
    b.api("PATCH /v1/grants/acme", Some(json!({"expires": "10m", "max_tokens": 1})));
    b.api("PATCH /v1/grants/acme", Some(json!({"expires": "off"})));
    assert!(life(&newer) <= 600);
    assert_eq!(b.status(&older), 401);
}

fn parallel_updates_lose_nothing(fleet: Fleet) {
    fleet.a.grant(&[]);
    let changes = [("rate", "7/s"), ("quota", "8/day"), ("token_ttl", "9m")];
    at_once(3, |turn| {
        let (name, value) = changes[turn];
        fleet.a.ok(&["grant", "update", "acme", &format!("--{}={value}", name.replace('_', "-"))])
    });
    let grant = fleet.b.json(&["grant", "show", "acme"]);
    changes.iter().for_each(|(name, value)| assert_eq!(grant[name], *value));
}

fn a_grant_is_tied_to_its_addresses(fleet: Fleet) {
    let grant = fleet.a.grant(&["--from", "127.0.0.0/30", "--from", "::1"]);
    let auth = fleet.a.claim(&grant);
    let from = |last_byte, line: &str| {
        let sent = request(line, &[&auth, "X-Forwarded-For: 127.0.0.1"], b"");
        Wire::connect_from(last_byte, fleet.b.address).send(sent).message()
    };
    assert_eq!(from(3, "GET /extapi/x").status(), 200);
    for line in ["GET /extapi/x", "GET /token", &format!("POST /token/{}", grant.secret)] {
        from(4, line).is_refusal(403, "address_not_allowed");
    }
}

#[test]
fn lists_are_filtered_and_their_pages_are_full() {
    let keyward = Keyward::start(&route("http://127.0.0.1:1", ""));
    for client in ["team-a", "other", "another", "team-b"] {
        keyward.ok(&["grant", "create", client]);
    }
    let count = |words: &[&str]| keyward.json(words).as_array().unwrap().len();
    eventually("entries older than a second", || count(&["audit", "--since", "1s"]) == 0);
    keyward.ok(&["grant", "pause", "team-b"]);
    assert_eq!(
        [count(&["audit", "--since", "1s"]), count(&["audit", "--since", "2020-01-01"])],
        [1, 5]
    );
    assert_eq!(count(&["grant", "list", "--status", "paused", "--route", "extapi"]), 1);
    assert_eq!(count(&["grant", "list", "--route", "gone"]), 0);
    assert_eq!(
        keyward.api("GET /v1/grants?client=team-*&limit=2", None).json()["items"][1]["client"],
        "team-b"
    );
    assert_has(&keyward.fails(2, &["grant", "list", "--status", "live"]), "active");
    keyward.api("GET /v1/audit?since=yesterday", None).is_refusal(400, "invalid_input");
}
