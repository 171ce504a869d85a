//! Behaviour that every store must have. Each test runs on SQLite and on Redis, most with two
//! nodes.

use crate::harness::*;

on_both_stores![
    a_token_works_on_every_node_at_once,
    a_scanner_does_not_spend_a_link,
    revocations_reach_every_node_and_end_open_streams,
    grants_and_tokens_expire_and_are_swept,
    the_oldest_token_ends_past_the_cap,
    what_was_acknowledged_survives_kill_9,
    rotation_overlaps_and_keeps_tokens,
    small_limits_are_exact_over_nodes,
    a_large_limit_is_never_passed_and_loses_nothing,
    a_calendar_window_ends_at_midnight,
    refused_calls_are_not_counted,
    a_routes_rate_is_shared_by_its_clients,
    the_audit_trail_is_shared_paged_and_bounded,
];

fn a_token_works_on_every_node_at_once(fleet: Fleet) {
    for turn in 0..10 {
        let grant = fleet.a.grant(&[]);
        let auth = fleet.node(turn).claim(&grant);
        assert_eq!(fleet.node(turn + 1).status(&auth), 200);
        let stored = fleet.store.content();
        assert!(
            stored.contains(&grant.id)
                && !stored.contains(&grant.secret)
                && !stored.contains(&auth[12..])
        );
    }
}

fn a_scanner_does_not_spend_a_link(fleet: Fleet) {
    let grant = fleet.a.grant(&["--uses", "1"]);
    for method in ["HEAD", "GET", "OPTIONS"] {
        fleet.a.send(&format!("{method} /token/{}", grant.secret), &[]);
    }
    let statuses = at_once(20, |turn| fleet.node(turn).post_to(&grant).status());
    assert_eq!((count(&statuses, 200), count(&statuses, 410)), (1, 19));
    fleet.b.post_to(&grant).is_refusal(410, "grant_spent");
    assert_eq!(fleet.a.json(&["grant", "show", &grant.id])["status"], "spent");
    assert_eq!(
        fleet
            .b
            .status(&format!("auth-token: {}", fleet.a.ok(&["token", "issue", &grant.id]).trim())),
        200
    );
}

fn revocations_reach_every_node_and_end_open_streams(
    Fleet { a, b, upstream, store: _store }: Fleet,
) {
    let grant = a.grant(&[]);
    let [own, single, last] = [(); 3].map(|()| a.claim(&grant));
    let (mut socket, mut events, mut waiting) =
        (b.open_socket(&own), b.open_events(&single), b.open("GET /extapi/silent", &[&last]));
    let download = Http2::connect(b.address, None)
        .unwrap()
        .open("GET /extapi/events", &[&last], body(""))
        .unwrap();

    assert_eq!(a.send("DELETE /token", &[&own]).status(), 204);
    assert_eq!(a.status(&own), 401);
    assert!(socket.ends());
    a.ok(&["token", "revoke", text(&a.send("GET /token", &[&single]).json()["id"])]);
    assert!(events.chunk().is_none() && events.ends());
    assert_eq!([&own, &single, &last].map(|auth| b.status(auth)), [401, 401, 200]);

    a.ok(&["grant", "revoke", &grant.id]);
    waiting.message().is_refusal(401, "invalid_token");
    assert!(!Http2::finish(download).whole);
    assert_eq!(b.status(&last), 401);
    b.post_to(&grant).is_refusal(410, "grant_revoked");
    assert_has(&a.fails(1, &["token", "issue", &grant.id]), "revoked");
    assert_eq!(a.json(&["token", "list"]), json!([]));
    upstream.saw(5);
}

fn grants_and_tokens_expire_and_are_swept(Fleet { a, b, upstream: _up, store: _store }: Fleet) {
    let lasting = a.auth(&[]);
    let (grant, brief) = (a.grant(&["--expires", "3s"]), a.auth(&["--token-ttl", "3s"]));
    let mut events = b.open_events(&brief);
    let reply = a.post_to(&grant).json();
    assert!(reply["expires_in"].as_u64().unwrap() <= 3);
    assert!(events.ends());
    assert_eq!(
        [&brief, &format!("auth-token: {}", text(&reply["access_token"]))]
            .map(|auth| b.status(auth)),
        [401, 401]
    );
    b.post_to(&grant).is_refusal(410, "grant_expired");
    eventually("the sweep of memory", || b.metric("tokens_live") == 1.0);
    eventually("the sweep of the store", || {
        a.ok(&["store", "export"]).matches("{\"token\"").count() == 1
    });
    assert_eq!(b.status(&lasting), 200);
}

fn the_oldest_token_ends_past_the_cap(fleet: Fleet) {
    let grant = fleet.a.grant(&["--max-tokens", "2"]);
    let tokens = [0, 1, 2, 3].map(|turn| fleet.node(turn).claim(&grant));
    assert_eq!(tokens.each_ref().map(|auth| fleet.b.status(auth)), [401, 401, 200, 200]);
    assert_eq!(fleet.a.json(&["token", "list", "--grant", &grant.id]).as_array().unwrap().len(), 2);
}

fn what_was_acknowledged_survives_kill_9(Fleet { mut a, b, upstream: _up, store: _store }: Fleet) {
    drop(b);
    let grant = a.grant(&["--uses", "2", "--quota", "3/day"]);
    let [kept, revoked] = [(); 2].map(|()| a.claim(&grant));
    assert_eq!([a.status(&kept), a.send("DELETE /token", &[&revoked]).status()], [200, 204]);
    a.restart();
    assert_eq!([a.status(&kept), a.status(&revoked), a.post_to(&grant).status()], [200, 401, 410]);
    a.reload();
    assert_eq!([a.status(&kept), a.status(&kept)], [200, 429]);
}

fn rotation_overlaps_and_keeps_tokens(Fleet { a, b, upstream: _up, store: _store }: Fleet) {
    let first = a.grant(&[]);
    let auth = a.claim(&first);
    let rotate = |overlap| {
        let rotated = a.json(&["grant", "rotate", &first.id, "--overlap", overlap]);
        Grant { id: first.id.clone(), secret: a.guard(text(&rotated["secret"])) }
    };
    let second = rotate("1h");
    assert_eq!([b.post_to(&first).status(), b.post_to(&second).status()], [200, 200]);
    let third = rotate("0s");
    // Requests to a leaked old URL must not lock out the new URL or flood the audit trail.
    eventually("the old URL's limit", || (0..100).any(|_| a.post_to(&second).status() == 429));
    assert_eq!(a.post_to(&third).status(), 200);
    assert_eq!(a.ok(&["audit"]).matches("refused_rotated").count(), 20);
    b.post_to(&second).is_refusal(410, "grant_rotated");
    assert_eq!(
        [b.post_to(&first).status(), b.post_to(&third).status(), b.status(&auth)],
        [410, 200, 200]
    );
}

fn small_limits_are_exact_over_nodes(fleet: Fleet) {
    for (flag, code) in [("--rate", "rate_limited"), ("--quota", "quota_exceeded")] {
        let grant = fleet.a.grant(&[flag, "10/hour"]);
        let tokens = [0, 1, 2].map(|turn| fleet.node(turn).claim(&grant));
        let statuses = at_once(50, |turn| fleet.node(turn).status(&tokens[turn % 3]));
        assert_eq!((count(&statuses, 200), count(&statuses, 429)), (10, 40));
        let refusal = fleet.b.send("GET /extapi", &[&tokens[0]]);
        assert!((3500..=3600).contains(
            &refusal.is_refusal(429, code).header("retry-after").unwrap().parse().unwrap()
        ));
        assert_has(refusal.header("ratelimit").unwrap(), ";r=0;");
    }
    fleet.upstream.saw(20);
}

fn a_large_limit_is_never_passed_and_loses_nothing(fleet: Fleet) {
    let auth = fleet.a.auth(&["--quota", "1500/day"]);
    at_once(8, |turn| {
        let mut wire = Wire::connect(fleet.node(turn).address);
        for call in 0..200 {
            if (turn, call) == (0, 50) {
                fleet.a.reload();
            }
            if wire.send(request("GET /extapi/x", &[&auth], b"")).message().header("connection")
                == Some("close")
            {
                wire = Wire::connect(fleet.node(turn).address);
            }
        }
    });
    eventually("the last calls", || {
        fleet.b.status(&auth) == 429 && fleet.upstream.seen().len() >= 1500
    });
    pause(1500);
    assert_eq!([fleet.a.status(&auth), fleet.b.status(&auth)], [429, 429]);
    fleet.upstream.saw(1500);
}

fn refused_calls_are_not_counted(Fleet { a, b, upstream, store: _store }: Fleet) {
    let auth = a.auth(&["--rate", "2/2s", "--quota", "5/day", "--allow", "GET /x"]);
    (0..5).for_each(|_| assert_eq!(a.send("GET /extapi/y", &[&auth]).status(), 403));
    let first = a.send("GET /extapi/x", &[&auth]);
    assert_eq!(first.header("ratelimit"), Some("\"rate\";r=1;t=2, \"quota\";r=4;t=86400"));
    assert_eq!(first.header("ratelimit-policy"), Some("\"rate\";q=2;w=2, \"quota\";q=5;w=86400"));
    assert_eq!(b.send("GET /token", &[&auth]).json()["quota"]["remaining"], 4);
    // The rate limit refuses many of these calls. The refused calls must not use up the quota.
    eventually("the quota's end", || {
        b.send("GET /extapi/x", &[&auth]).text().contains("quota_exceeded")
    });
    upstream.saw(5);
}

fn a_routes_rate_is_shared_by_its_clients(fleet: Fleet) {
    fleet.reconfigure("", "rate: 3/hour");
    let clients = [0, 1].map(|_| fleet.a.auth(&["--rate", "10/hour"]));
    assert_eq!([0, 1, 2].map(|turn| fleet.node(turn).status(&clients[turn % 2])), [200; 3]);
    (0..20).for_each(|_| {
        _ = fleet.b.send("GET /extapi", &[&clients[1]]).is_refusal(429, "route_rate_limited")
    });
    fleet.reconfigure("", "");
    assert_has(
        fleet.a.send("GET /extapi", &[&clients[1]]).header("ratelimit").unwrap(),
        "\"rate\";r=8;",
    );
}

fn the_audit_trail_is_shared_paged_and_bounded(fleet: Fleet) {
    let Fleet { a, b, .. } = &fleet;
    let (grant, _other) = (a.grant(&["--uses", "2"]), a.grant(&[]));
    let auth = b.claim(&grant);
    let rotated = Grant {
        id: grant.id.clone(),
        secret: text(&a.json(&["grant", "rotate", &grant.id])["secret"]).into(),
    };
    assert_eq!([a.post_to(&rotated).status(), b.post_to(&rotated).status()], [200, 410]);
    b.send("DELETE /token", &[&auth]);
    a.ok(&["token", "issue", &grant.id]);
    (0..2).for_each(|_| drop(a.ok(&["grant", "revoke", &grant.id])));

    let trail = b.json(&["audit", "--grant", &grant.id]);
    let events = |trail: &Value| {
        trail
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| text(&entry["event"]))
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(
        events(&trail),
        "created claimed rotated claimed refused_spent token_revoked issued revoked"
    );
    assert_eq!(
        (text(&trail[1]["from"]), text(&trail[1]["client"]), &trail[1]["token"]),
        ("127.0.0.1", "acme", &trail[5]["token"])
    );
    let first = a.api(&format!("GET /v1/audit?grant={}&limit=5", grant.id), None).json();
    let rest = b
        .api(&format!("GET /v1/audit?grant={}&limit=5&after={}", grant.id, first["next"]), None)
        .json();
    assert_eq!(
        (format!("{} {}", events(&first["items"]), events(&rest["items"])), &rest["next"]),
        (events(&trail), &Value::Null)
    );

    fleet.reconfigure("audit: {max_entries: 2}", "");
    eventually("the cap", || events(&a.json(&["audit"])) == "issued revoked");
    fleet.reconfigure("audit: {keep: 1ms}", "");
    eventually("the age limit", || a.json(&["audit"]) == json!([]));
}

fn a_calendar_window_ends_at_midnight(fleet: Fleet) {
    for (quota, end) in [("9/calendar-day", "T00:00:00Z"), ("9/calendar-month", "-01T00:00:00Z")] {
        let auth = fleet.a.auth(&["--quota", quota]);
        assert_eq!(fleet.b.status(&auth), 200);
        let left = fleet.a.send("GET /token", &[&auth]).json()["quota"].take();
        assert_has(text(&left["resets_at"]), end);
        assert_eq!(left["limit"], quota);
    }
}
