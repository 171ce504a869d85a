//! A sample of each stored format must load without loss from SQLite, Redis and an archive.

use rusqlite::Connection;

use crate::harness::*;

macro_rules! sample {
    ($name:literal) => {
        [
            include_str!(concat!("../fixtures/", $name, ".jsonl")),
            include_str!(concat!("../fixtures/", $name, ".sql")),
            include_str!(concat!("../fixtures/", $name, ".redis.jsonl")),
        ]
    };
}

/// A store of format 2 with the tables and keys that metering adds to it.
const WITH_METERING: [&str; 3] = [
    include_str!("../fixtures/format-2-metering.jsonl"),
    concat!(
        include_str!("../fixtures/format-2.sql"),
        include_str!("../fixtures/format-2-metering.sql")
    ),
    concat!(
        include_str!("../fixtures/format-2.redis.jsonl"),
        include_str!("../fixtures/format-2-metering.redis.jsonl")
    ),
];

const SAMPLES: [[&str; 3]; 3] = [sample!("format-1"), sample!("format-2"), WITH_METERING];

fn on(store: &str) -> Keyward {
    Keyward::prepare(&format!("{store}\n{}", route("http://127.0.0.1:1", "")))
}

fn with_file(sql: &str) -> Keyward {
    let keyward = on("");
    Connection::open(keyward.path("keyward.db")).unwrap().execute_batch(sql).unwrap();
    keyward
}

fn with_keys(commands: &str) -> (Keyward, Redis) {
    let redis = Redis::start("");
    let mut connection = redis::Client::open(redis.url()).unwrap().get_connection().unwrap();
    for line in commands.lines() {
        let words: Vec<String> = serde_json::from_str(line).unwrap();
        redis::Cmd::new().arg(words).exec(&mut connection).unwrap();
    }
    (on(&format!("store: {}", redis.url())), redis)
}

fn content(keyward: &Keyward) -> Vec<Value> {
    records(&keyward.ok(&["store", "export"]))
}

#[test]
fn a_file_opens_whole() {
    for [archive, sql, _] in SAMPLES {
        assert_eq!(content(&with_file(sql)), records(archive));
    }
}

#[test]
fn keys_open_whole() {
    for [archive, _, commands] in SAMPLES {
        let (keyward, _redis) = with_keys(commands);
        assert_eq!(content(&keyward), records(archive));
    }
}

#[test]
fn a_stored_job_is_read_and_charged() {
    let [_, sql, commands] = WITH_METERING;
    let (on_redis, _redis) = with_keys(commands);
    for keyward in [with_file(sql).started(), on_redis.started()] {
        let charge = r#""units":777,"estimated":1,"spend":"0.25""#;
        eventually("the charge", || keyward.ok(&["store", "export"]).contains(charge));
    }
}

#[test]
fn an_archive_loads_whole() {
    for [archive, ..] in SAMPLES {
        for store in [Store::sqlite(), Store::redis()] {
            let keyward = on(&store.line());
            keyward.write("archive", archive);
            keyward.ok(&["store", "import", keyward.path("archive").to_str().unwrap()]);
            let mut loaded = content(&keyward);
            loaded.retain(|record| record["audit"]["event"] != "imported");
            assert_eq!(loaded, records(archive));
        }
    }
}

#[test]
fn a_migration_that_is_killed_at_any_moment_loses_nothing() {
    let [archive, sql, _] = SAMPLES[0];
    let id = text(&records(archive)[0]["grant"]["id"]).to_owned();
    let started = std::time::Instant::now();
    with_file(sql).ok(&["grant", "pause", &id]);
    let whole_run = started.elapsed();
    for step in 0..40 {
        let keyward = with_file(sql);
        let mut command = keyward.command(&["grant", "pause", &id]);
        let mut process = command.stdout(std::process::Stdio::null()).spawn().unwrap();
        std::thread::sleep(whole_run * step / 40);
        process.kill().and_then(|()| process.wait()).unwrap();
        let mut found = content(&keyward);
        if found.pop_if(|last| last["audit"]["event"] == "paused").is_some() {
            let terms = found[0]["grant"]["terms"].as_object_mut().unwrap();
            assert!(terms.remove("paused").and(terms.remove("revision")).is_some());
        }
        assert_eq!(found, records(archive));
    }
}
