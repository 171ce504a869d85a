//! A jump of the wall clock must not change any interval or delete any record. These tests move the
//! clock with libfaketime.

use std::time::UNIX_EPOCH;

use crate::harness::*;
use crate::jobs::{answer_jobs, start_job};
use crate::reservations::PRICES;

/// Starts a Keyward whose wall clock `jump` can move. CLI commands still see the real time.
fn start(config: &str) -> Keyward {
    let mut keyward = Keyward::prepare(config);
    jump(&keyward, "+0");
    launch(&mut keyward);
    keyward
}

fn launch(keyward: &mut Keyward) {
    let folders = std::fs::read_dir("/usr/lib").unwrap().flatten();
    let mut places = folders.map(|folder| folder.path().join("faketime/libfaketimeMT.so.1"));
    let mut command = keyward.command(&["run"]);
    command
        .env("LD_PRELOAD", places.find(|path| path.exists()).expect("install libfaketime"))
        .env("FAKETIME_TIMESTAMP_FILE", keyward.path("clock"))
        .envs([("FAKETIME_NO_CACHE", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
    keyward.launch(command);
}

/// Sets Keyward's wall clock to the real time plus `offset`, such as `-1h`.
fn jump(keyward: &Keyward, offset: &str) {
    keyward.write("clock.new", offset);
    std::fs::rename(keyward.path("clock.new"), keyward.path("clock")).unwrap();
}

fn on_each_store(top: &str, case: impl Fn(Keyward) + Sync) {
    at_once(2, |turn| {
        let (upstream, store) = (Upstream::ok(), [Store::sqlite, Store::redis][turn]());
        case(start(&format!("{top}\n{}{}", store.line(), route(&upstream.url(), ""))));
    });
}

#[test]
fn a_clock_that_is_set_back_locks_no_limit_and_lengthens_no_token() {
    on_each_store("limits: {issue_rate: 1/s}", |keyward| {
        let grant = keyward.grant(&["--rate", "2/s"]);
        let (limited, brief) = (keyward.claim(&grant), keyward.auth(&["--token-ttl", "3s"]));
        eventually("a used-up rate", || keyward.status(&limited) == 429);
        jump(&keyward, "-1h");
        eventually("the next window", || keyward.status(&limited) == 200);
        eventually("the next token", || keyward.post_to(&grant).status() == 200);
        eventually("the token's end", || keyward.status(&brief) == 401);
    });
}

#[test]
fn a_clock_that_is_ahead_ends_only_what_has_a_date() {
    on_each_store("", |keyward| {
        let (plain, dated) = (keyward.auth(&[]), keyward.auth(&["--expires", "30d"]));
        jump(&keyward, "+500d");
        assert_eq!([&plain, &dated].map(|auth| keyward.status(auth)), [200, 401]);
        assert!(keyward.send("GET /token", &[&plain]).json()["expires_in"].as_u64() > Some(3000));
        jump(&keyward, "+0");
        assert_eq!(keyward.status(&dated), 200);
    });
}

#[test]
fn a_jump_renews_a_quota_only_if_its_period_is_of_the_calendar() {
    on_each_store("", |keyward| {
        let monthly = keyward.grant(&["--quota", "2/calendar-month"]);
        let quotas = [keyward.auth(&["--quota", "1/day"]), keyward.claim(&monthly)];
        let statuses = || quotas.each_ref().map(|auth| keyward.status(auth));
        assert_eq!([statuses(), statuses()], [[200, 200], [429, 200]]);
        jump(&keyward, "+40d");
        eventually("the new month", || {
            let [span, calendar] = statuses();
            assert_eq!(span, 429);
            calendar == 200
        });
        // Wait until the worker's cached "quota exhausted" result has expired.
        pause(300);
        let wait =
            keyward.send("GET /extapi", &[&quotas[0]]).header("retry-after").unwrap().parse();
        assert!((86_000..=86_400).contains(&wait.unwrap()));
        jump(&keyward, "+0");
        assert_eq!(keyward.json(&["grant", "show", &monthly.id])["left"]["quota"]["remaining"], 0);
    });
}

#[test]
fn a_clock_that_is_ahead_deletes_nothing_even_across_a_restart() {
    on_each_store("", |mut keyward| {
        let auth = keyward.auth(&["--quota", "5/day"]);
        assert_eq!(keyward.status(&auth), 200);
        let kept = |keyward: &Keyward| {
            [&["audit"][..], &["usage"], &["token", "list"]].map(|command| keyward.json(command))
        };
        eventually("the usage", || kept(&keyward)[1] != json!([]));
        let before = kept(&keyward);
        jump(&keyward, "+500d");
        // Wait long enough for at least one sweep to run.
        pause(11_000);
        keyward.kill();
        keyward.notifications();
        launch(&mut keyward);
        // A worker sweeps as soon as it has started.
        pause(1000);
        assert_eq!(kept(&keyward), before);
        jump(&keyward, "+0");
        assert_eq!(keyward.json(&["grant", "show", "acme"])["left"]["quota"]["remaining"], 4);
        assert_eq!(keyward.status(&auth), 200);
    });
}

#[test]
fn turning_usage_off_deletes_none() {
    on_each_store("usage: {keep: 2555d}\naudit: {keep: 9d}", |keyward| {
        let tally = json!({"calls": 7, "refused": 0, "errors": 0, "bytes_in": 0, "bytes_out": 0,
            "units": 0, "estimated": 0, "spend": "0"});
        let grant = keyward.grant(&[]).id;
        let file = keyward.path("archive").display().to_string();
        keyward.ok(&["store", "export", &file]);
        let day = (UNIX_EPOCH.elapsed().unwrap().as_secs() / 86_400 - 2000) * 86_400_000;
        let row = json!({"grain": "day", "start": day, "grant": grant, "route": "extapi", "tally": tally});
        let mut all = records(&keyward.read("archive"));
        all.iter_mut()
            .filter_map(|record| record.get_mut("audit"))
            .for_each(|entry| entry["at"] = day.into());
        keyward.write("archive", archive(all.into_iter().chain([json!({"usage": row})])));
        keyward.ok(&["store", "import", &file, "--replace"]);
        keyward.write("keyward.yaml", keyward.read("keyward.yaml").replace("{keep: 2555d}", "off"));
        keyward.reload();
        eventually("the sweep", || !keyward.ok(&["audit"]).contains("created"));
        assert_eq!(keyward.json(&["usage"])[0]["calls"], 7);
    });
}

#[test]
fn a_token_that_is_issued_during_a_slip_has_the_right_date() {
    on_each_store("", |keyward| {
        for offset in ["+500d", "-1h"] {
            jump(&keyward, offset);
            let [brief, usual] = ["2s", "30m"].map(|life| keyward.auth(&["--token-ttl", life]));
            assert_eq!(keyward.status(&usual), 200);
            jump(&keyward, "+0");
            eventually("the token's end", || keyward.status(&brief) == 401);
            keyward.reload();
            assert_eq!([keyward.status(&brief), keyward.status(&usual)], [401, 200]);
        }
    });
}

#[test]
fn a_job_that_is_never_polled_is_charged_its_reservation_at_the_deadline() {
    at_once(2, |turn| {
        let (upstream, store) =
            (Upstream::start(answer_jobs), [Store::sqlite, Store::redis][turn]());
        let mut keyward = start(&format!("{}{}", store.line(), route(&upstream.url(), PRICES)));
        let auth = keyward.auth(&["--spend", "0.5/month"]);
        assert_eq!(start_job(&keyward, &auth, "one"), 200);
        eventually("the call", || keyward.json(&["usage"])[0]["calls"] == 1);
        keyward.kill();
        jump(&keyward, "+121m");
        launch(&mut keyward);
        eventually("the charge", || keyward.ok(&["grant", "show", "acme"]).contains(", 0 left"));
        assert_has(&keyward.ok(&["store", "export"]), r#""estimated":1,"spend":"0.76"#);
    });
}
