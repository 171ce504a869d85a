//! Tests specific to the SQLite store: its file, its format and its failure modes.

use std::os::unix::fs::{MetadataExt, PermissionsExt};

use nix::sys::signal::Signal;
use rusqlite::Connection;

use crate::harness::*;

#[test]
fn the_files_are_private_and_in_wal_mode() {
    let upstream = Upstream::ok();
    let (keyward, _) = Keyward::before(&upstream, "");
    for name in ["keyward.db", "keyward.db-wal", "keyward.db-shm"] {
        assert_eq!(
            keyward.path(name).metadata().unwrap().permissions().mode() & 0o777,
            0o600,
            "{name}"
        );
    }
}

#[test]
fn a_locked_store_stops_issuing_and_nothing_else() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    let grant = keyward.grant(&["--uses", "1"]);
    let lock = Connection::open(keyward.path("keyward.db")).unwrap();
    lock.busy_timeout(PATIENCE).unwrap();
    lock.execute_batch("BEGIN EXCLUSIVE").unwrap();
    at_once(6, |turn| match turn {
        0 => (0..20).for_each(|_| assert_eq!(keyward.status(&auth), 200)),
        _ => assert!(
            keyward
                .post_to(&grant)
                .is_refusal(503, "store_unavailable")
                .header("retry-after")
                .is_some()
        ),
    });
    drop(lock);
    assert_eq!(keyward.post_to(&grant).status(), 200);
}

#[test]
fn a_full_disk_stops_issuing_and_nothing_else() {
    let upstream = Upstream::ok();
    let mut keyward = Keyward::prepare(&format!("access_log: off\n{}", route(&upstream.url(), "")));
    let grant = keyward.grant(&[]);
    // A limit on file size makes writes fail as a full disk does, and needs no privileges.
    let mut limited = std::process::Command::new("sh");
    limited
        .args(["-c", "trap '' XFSZ; ulimit -f 600; exec \"$0\" run", BINARY])
        .env("KEYWARD_CONFIG", keyward.path("keyward.yaml"));
    keyward.launch(limited);
    let auth = keyward.claim(&grant);
    let refusal =
        (0..90).map(|_| keyward.post_to(&grant)).find(|reply| reply.status() != 200).unwrap();
    refusal.is_refusal(503, "store_unavailable");
    assert_eq!(
        [keyward.status(&auth), keyward.status(&format!("auth-token: {UNKNOWN_TOKEN}"))],
        [200, 401]
    );
}

#[test]
fn a_newer_or_foreign_file_is_refused_untouched() {
    for (sql, why) in [
        (
            "PRAGMA application_id = 1264013892; PRAGMA user_version = 3; CREATE TABLE later (a)",
            "upgrade Keyward",
        ),
        ("CREATE TABLE recipes (a)", "another program"),
    ] {
        let keyward = Keyward::prepare(&route("http://127.0.0.1:1", ""));
        Connection::open(keyward.path("keyward.db")).unwrap().execute_batch(sql).unwrap();
        let before = keyward.read("keyward.db");
        for command in [&["run"][..], &["check"], &["grant", "create", "acme"]] {
            assert_has(&keyward.fails(1, command), why);
        }
        assert_eq!(keyward.read("keyward.db"), before);
    }
}

#[test]
fn a_replaced_file_is_not_served_from() {
    let upstream = Upstream::ok();
    let (keyward, auth) =
        Keyward::with_token(&format!("store_grace: 500ms\n{}", route(&upstream.url(), "")));
    std::fs::remove_file(keyward.path("keyward.db")).unwrap();
    eventually("503", || keyward.status(&auth) == 503);
    assert_has(&keyward.read("error.log"), "was moved or replaced");
}

/// Only root can change a folder's owner. When any other user runs this test, the folder still
/// belongs to that user.
#[test]
fn commands_leave_the_store_to_the_owner_of_its_folder() {
    let mut keyward = Keyward::prepare(&route("http://127.0.0.1:1", ""));
    let _ = std::os::unix::fs::chown(keyward.path(""), Some(65534), Some(65534));
    let owner = keyward.path("").metadata().unwrap().uid();
    keyward.grant(&[]);
    keyward.ok(&["store", "export", keyward.path("backup").to_str().unwrap()]);
    assert_eq!(keyward.path("keyward.db").metadata().unwrap().uid(), owner);

    keyward = keyward.started();
    keyward.grant(&[]);
    for name in ["keyward.db-wal", "keyward.db-shm"] {
        assert_eq!(keyward.path(name).metadata().unwrap().uid(), owner, "{name}");
    }
    signal(keyward.pid(), Signal::SIGTERM);
    assert!(keyward.wait().success());
}
