//! Tests of budgets and spend limits, including two nodes that share each kind of store.

use std::time::Instant;

use crate::harness::*;
use crate::meters::{PRICED, answer_completions, completion};

on_both_stores!(
    parallel_calls_on_two_nodes_pass_a_budget_by_less_than_one_call,
    spend_is_exact_and_a_model_with_no_price_is_refused,
    a_reservation_outlasts_its_lease_but_not_its_worker,
);

fn metered(mut fleet: Fleet) -> Fleet {
    fleet.upstream = Upstream::start(answer_completions);
    fleet.reconfigure("", PRICED);
    fleet
}

fn call(node: &Keyward, auth: &str, body: Value) -> Message {
    Wire::connect(node.address).send(completion(auth, &body)).message()
}

fn parallel_calls_on_two_nodes_pass_a_budget_by_less_than_one_call(fleet: Fleet) {
    let fleet = metered(fleet);
    let auth = fleet.a.auth(&["--budget", "100/day"]);
    let statuses = at_once(24, |turn| {
        call(fleet.node(turn), &auth, json!({"stream": turn % 3 == 0, "pause": 50})).status()
    });
    assert_eq!([count(&statuses, 200), count(&statuses, 429)], [5, 19]);
    let refused = call(&fleet.b, &auth, json!({}));
    let wait = refused.is_refusal(429, "budget_exceeded").header("retry-after").unwrap();
    assert!(wait.parse::<u64>().unwrap() > 86_000);
    assert_eq!(refused.header("x-should-retry"), Some("false"));
    assert_has(&refused.text(), "budget of 100/day is used up. It resets at 20");
    fleet
        .a
        .send("GET /extapi/socket", &[&auth, "Connection: Upgrade", "Upgrade: websocket"])
        .is_refusal(403, "body_not_allowed");

    fleet.a.ok(&["grant", "update", "acme", "--budget", "200/day", "--rate", "1/h"]);
    assert_has(&fleet.b.ok(&["grant", "show", "acme"]), "200/day, 85 left until 20");
    eventually("the larger budget", || call(&fleet.b, &auth, json!({})).status() == 200);
    for _ in 0..3 {
        call(&fleet.b, &auth, json!({})).is_refusal(429, "rate_limited");
    }
    assert_eq!(fleet.b.send("GET /token", &[&auth]).json()["budget"]["remaining"], 62);
}

fn spend_is_exact_and_a_model_with_no_price_is_refused(fleet: Fleet) {
    let fleet = metered(fleet);
    let auth = fleet.a.auth(&["--spend", "0.000015/calendar-month"]);
    for body in [json!({"model": "large"}), json!({}), json!({"model": "small", "Model": "x"})] {
        call(&fleet.a, &auth, body).is_refusal(403, "body_not_allowed");
    }
    let small = |turn| call(fleet.node(turn), &auth, json!({"model": "small"})).status();
    assert_eq!([0, 1, 2].map(small), [200; 3]);
    eventually("the charges", || {
        fleet.a.ok(&["grant", "show", "acme"]).contains(", 0.00000375 left")
    });
    assert_eq!([0, 1].map(small), [200, 429]);
}

fn a_reservation_outlasts_its_lease_but_not_its_worker(fleet: Fleet) {
    let mut fleet = metered(fleet);
    let auth = fleet.a.auth(&["--budget", "100/day"]);
    let mut open = Wire::connect(fleet.a.address);
    open.send(completion(&auth, &json!({"stream": true, "pause": 60_000})));
    assert_eq!(open.head().unwrap().status(), 200);
    lag(5000);
    fleet.a.kill();
    let killed = Instant::now();
    assert_eq!(call(&fleet.b, &auth, json!({})).status(), 200);
    assert!(killed.elapsed().as_secs() >= 10, "the hold had not been renewed");
}

#[test]
fn a_budget_that_would_count_nothing_is_pointed_out() {
    let keyward = Keyward::prepare(&route("http://127.0.0.1:1", ""));
    assert_has(&keyward.run(&["grant", "create", "a", "--spend", "1/day"]).stderr, "has no meter");
    for bad in ["0/day", "$5/day", "5", "5/never"] {
        assert_has(&keyward.fails(2, &["grant", "create", "a", "--spend", bad]), "--spend: write");
    }
}

#[test]
fn a_completion_that_could_hide_its_usage_or_its_model_is_refused() {
    let upstream = Upstream::start(answer_completions);
    let (keyward, _) = Keyward::before(&upstream, PRICED);
    let [units, money] =
        [["--budget", "999/day"], ["--spend", "9/day"]].map(|own| keyward.auth(&own));
    let status = |auth: &str, query: &str, media: &str, body: &str| {
        let line = format!("POST /extapi/chat/completions{query}");
        send(keyward.address, &line, &[auth, &format!("Content-Type: {media}")], body.as_bytes())
            .status()
    };
    for body in [r#"{"stream":true,"stream":true}"#, r#"{"stream":true,"Model":1}"#, "{} x"] {
        assert_eq!(status(&units, "", "application/json", body), 403, "{body}");
    }
    let body = r#"{"model":"small","stream":true}"#;
    assert_eq!(status(&money, "", "application/x-www-form-urlencoded", body), 403);
    assert_eq!(status(&money, "?model=large", "application/json", body), 403);
    upstream.saw(0);
    assert_eq!(status(&units, "", "multipart/x", body), 200);
    assert_has(&upstream.last().text(), "include_usage");
}

#[test]
fn the_upstreams_whole_path_names_the_model_and_the_endpoint() {
    let upstream = Upstream::start(answer_completions);
    let url = format!("{}/deployments/slow/chat/completions", upstream.url());
    let keyward = Keyward::start(&route(&url, PRICED));
    let auth = keyward.auth(&["--spend", "9/day"]);
    let body = br#"{"model":"small","stream":true}"#;
    assert_eq!(
        send(keyward.address, "POST /extapi", &[&auth, "Content-Type: application/json"], body)
            .status(),
        200
    );
    eventually("the dearer price", || {
        keyward.ok(&["grant", "show", "acme"]).contains("8.977 left")
    });
}

#[test]
fn a_stored_prompt_holds_the_budget_and_a_quiet_stream_is_followed_after_a_hang_up() {
    let upstream = Upstream::start(answer_completions);
    let (keyward, _) =
        Keyward::before(&upstream, "meter: openai, on_hangup: finish, timeouts: {read: 1s}");
    let auth = keyward.auth(&["--budget", "20000/day"]);
    let body = br#"{"prompt": {"id": "p"}, "max_tokens": 9, "stream": true, "pause": 3000}"#;
    let mut first = Wire::connect(keyward.address);
    first.send(request("POST /extapi/completions", &[&auth], body)).head().unwrap();
    drop(first);
    assert_eq!(call(&keyward, &auth, json!({})).status(), 200);
    assert_eq!(keyward.send("GET /token", &[&auth]).json()["budget"]["remaining"], 20_000 - 2 * 23);
}
