//! Usage is counted exactly and summed by the requested grouping. Old hourly rows are deleted
//! before old daily rows.

use crate::harness::*;

on_both_stores![
    counts_are_exact_over_nodes_and_reloads,
    an_open_stream_is_counted_and_outlasts_a_crash,
    old_hours_are_thinned_to_days,
];

fn counts_are_exact_over_nodes_and_reloads(fleet: Fleet) {
    let Fleet { a, b, .. } = &fleet;
    let auth = a.auth(&["--allow", "POST /x"]);
    at_once(4, |turn| {
        for call in 0..50 {
            if (turn, call % 20) == (0, 10) {
                a.reload();
            }
            send(fleet.node(turn).address, "POST /extapi/x", &[&auth], b"12345");
        }
    });
    assert_eq!(b.status(&auth), 403);
    let row = json!({"client": "acme", "route": "extapi", "calls": 200, "refused": 1, "errors": 0,
        "bytes_in": 1000, "bytes_out": 400, "units": 0, "spend": 0, "estimated": 0, "unpriced": 0});
    eventually("the usage", || a.json(&["usage"]) == json!([row]));
    assert_eq!(b.api("GET /v1/usage?grant=acme&since=1h", None).json()["items"][0], row);
    assert_eq!(b.send("GET /token", &[&auth]).json()["usage"]["calls"], 200);
    assert_eq!(b.send("GET /token", &[&a.auth(&[])]).json()["usage"]["calls"], 0);
    assert_has(&a.fails(2, &["usage", "--by", "week"]), "--by");
}

fn an_open_stream_is_counted_and_outlasts_a_crash(mut fleet: Fleet) {
    let _events = fleet.a.open_events(&fleet.a.auth(&[]));
    eventually("the stream's usage", || fleet.b.json(&["usage"])[0]["bytes_out"] == 9);
    fleet.a.restart();
    assert_eq!(fleet.a.json(&["usage"])[0]["calls"], 1);
}

fn old_hours_are_thinned_to_days(fleet: Fleet) {
    const DAY: u64 = 86_400_000;
    let a = &fleet.a;
    let grant = a.grant(&[]);
    let today = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64 / DAY * DAY;
    let row = |grain, days: u64| {
        let tally = json!({"calls": days, "refused": 0, "errors": 0, "bytes_in": 0, "bytes_out": 0,
            "units": 0, "estimated": 0, "spend": "0.100000000001"});
        json!({"usage": {"grain": grain, "start": today - days * DAY, "grant": grant.id, "route": "extapi", "tally": tally}})
    };
    let rows = [2, 20, 500].into_iter().flat_map(|days| [row("hour", days), row("day", days)]);
    let all = records(&a.ok(&["store", "export"])).into_iter().chain(rows);
    a.write("archive", archive(all));
    a.ok(&["store", "import", "--replace", a.path("archive").to_str().unwrap()]);
    a.reload();
    let calls = |flags: &[&str]| -> Vec<Value> {
        a.json(&[&["usage"], flags].concat())
            .as_array()
            .unwrap()
            .iter()
            .map(|row| row["calls"].clone())
            .collect()
    };
    eventually("the sweep", || {
        calls(&["--by", "hour"]) == [2] && calls(&["--by", "day"]) == [20, 2]
    });
    assert_eq!(calls(&["--since", "5d", "--grant", "acme"]), [2]);
    assert_has(&a.ok(&["usage", "--json"]), "\"spend\": 0.200000000002,");
}

#[test]
fn usage_waits_for_a_store_that_is_silent_and_is_added_once() {
    let (redis, upstream) = (Redis::start(""), Upstream::ok());
    let (keyward, auth) =
        Keyward::with_token(&format!("store: {}\n{}", redis.url(), route(&upstream.url(), "")));
    redis.ask::<()>("CLIENT PAUSE 6000 WRITE");
    (0..5).for_each(|_| assert_eq!(keyward.status(&auth), 200));
    eventually("the usage", || keyward.json(&["usage"]) != json!([]));
    assert_eq!(keyward.status(&auth), 200);
    eventually("the last call", || keyward.json(&["usage"])[0]["calls"] != 5);
    assert_eq!(keyward.json(&["usage"])[0]["calls"], 6);
}

#[test]
fn errors_are_counted_and_a_spreadsheet_gets_names_as_text() {
    let keyward = Keyward::start(&route("http://127.0.0.1:1", ""));
    for client in ["=1+\"1\",x", "007", "Zoë"] {
        let key = keyward.json(&["grant", "create", client, "--key"]);
        assert_eq!(keyward.status(&format!("auth-token: {}", text(&key["access_token"]))), 502);
    }
    eventually("the usage", || keyward.json(&["usage", "--by", "route"])[0]["errors"] == 3);
    let csv = keyward.ok(&["usage", "--csv", "--by", "client"]);
    let starts =
        ["\u{feff}client,calls,", "\"'007\",1,0,1,", "\"'=1+\"\"1\"\",x\",1,", "\"Zoë\",1,"];
    assert_eq!(
        csv.lines().zip(starts).filter(|(line, start)| line.starts_with(start)).count(),
        4,
        "{csv}"
    );
}
