//! A background job keeps its reservation, and is charged exactly once.

use crate::harness::*;
use crate::meters::JSON;
use crate::prices::{post, used};
use crate::reservations::PRICES;

on_both_stores!(a_job_holds_its_reservation_and_is_charged_once, a_cancelled_job_is_estimated);

/// Accepts a job under the request's `name`. A poll with `?done` finds it finished, for 0.60.
pub fn answer_jobs(request: &Message, wire: &mut Wire) {
    let path = request.target().trim_start_matches("/v1/responses");
    let usage = json!({"input_tokens": 0, "output_tokens": 40_000});
    let (id, status, usage) = match path.split(['/', '?']).collect::<Vec<_>>()[..] {
        [_, id, "done"] => (json!(id), "completed", usage),
        [_, id, "cancel"] => (json!(id), "cancelled", Value::Null),
        [_, id] => (json!(id), "in_progress", Value::Null),
        _ => (request.json()["name"].take(), "queued", Value::Null),
    };
    wire.reply(200, &[JSON], json!({"id": id, "status": status, "usage": usage}).to_string());
}

pub fn start_job(node: &Keyward, auth: &str, name: &str) -> u16 {
    let body = json!({"model": "m", "background": true, "max_output_tokens": 50_000, "name": name});
    post(node, auth, "/responses", &body).status()
}

fn with_jobs(mut fleet: Fleet) -> Fleet {
    fleet.upstream = Upstream::start(answer_jobs);
    fleet.reconfigure("", PRICES);
    fleet
}

fn a_job_holds_its_reservation_and_is_charged_once(fleet: Fleet) {
    let fleet = with_jobs(fleet);
    let auth = fleet.a.auth(&["--spend", "1/day"]);
    assert_eq!(["one", "two"].map(|name| start_job(&fleet.a, &auth, name)), [200; 2]);
    fleet.a.reload();
    assert_eq!(fleet.b.send("GET /extapi/responses/one", &[&auth]).status(), 200);
    std::thread::scope(|scope| {
        let third = scope.spawn(|| start_job(&fleet.b, &auth, "three"));
        // This is longer than the lease of an ordinary call's reservation.
        pause(16_000);
        assert!(!third.is_finished());
        at_once(8, |turn| {
            let line = format!("GET /extapi/responses/{}?done", ["one", "two"][turn / 4]);
            assert_eq!(fleet.node(turn).send(&line, &[&auth]).status(), 200);
        });
        assert_eq!(third.join().unwrap(), 429);
    });
    eventually("all the calls", || fleet.a.json(&["usage"])[0]["calls"] == 11);
    let row = fleet.a.json(&["usage"])[0].take();
    assert_eq!(json!([row["units"], row["spend"], row["estimated"]]), json!([80_000, 1.2, 0]));
}

fn a_cancelled_job_is_estimated(fleet: Fleet) {
    let fleet = with_jobs(fleet);
    let auth = fleet.a.auth(&["--spend", "100/day", "--budget", "10000000/day"]);
    assert_eq!(start_job(&fleet.a, &auth, "one"), 200);
    assert_eq!(post(&fleet.a, &auth, "/responses/one/cancel", &json!({})).status(), 200);
    eventually("the estimate", || fleet.b.json(&["usage"])[0]["estimated"] == 1);
    let units = used(&fleet.b, &auth)[0].as_u64().unwrap();
    assert!((1..50_000).contains(&units), "{units}");
}

#[test]
fn a_job_is_recognised_even_if_its_request_cannot_be_read() {
    let upstream = Upstream::start(answer_jobs);
    let (keyward, auth) = Keyward::before(&upstream, "meter: openai");
    let body = br#"{"name": "one", "background": true, "background": true}"#;
    assert_eq!(send(keyward.address, "POST /extapi/responses", &[&auth, JSON], body).status(), 200);
    assert_eq!(keyward.send("GET /extapi/responses/one?done", &[&auth]).status(), 200);
    eventually("the job's cost", || keyward.json(&["usage"])[0]["units"] == 40_000);
}
