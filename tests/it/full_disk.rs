//! Tests of SQLite on a small file system that is really full. The file system is mounted in a
//! private namespace.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::Signal;

use crate::harness::*;

struct SmallDisk {
    /// A process that keeps the namespace alive until its standard input is closed.
    holder: Child,
    folder: String,
}

impl SmallDisk {
    /// Mounts a small tmpfs on the folder `disk` in a new namespace. Every later command of
    /// `keyward` runs in this namespace.
    fn under(keyward: &mut Keyward) -> Self {
        let folder = keyward.path("disk").display().to_string();
        let script = "mkdir \"$0\" && mount -t tmpfs -o size=8m none \"$0\" && echo mounted && cat";
        let mut holder = Command::new("unshare")
            .args(["--map-root-user", "--mount", "sh", "-c", script, &folder])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let said = BufReader::new(holder.stdout.as_mut().unwrap()).lines().next();
        assert_eq!(said.unwrap().unwrap(), "mounted");
        let enter =
            format!("nsenter --target {} --user --mount --preserve-credentials", holder.id());
        keyward.write("enter", format!("#!/bin/sh\nexec {enter} {BINARY} \"$@\"\n"));
        keyward.binary = keyward.path("enter");
        std::fs::set_permissions(&keyward.binary, PermissionsExt::from_mode(0o700)).unwrap();
        Self { folder: format!("/proc/{}/root{folder}", holder.id()), holder }
    }

    /// Fills all free space, as a growing log would.
    fn fill(&self) {
        let path = format!("{}/filler", self.folder);
        let mut file = std::fs::File::options().create(true).append(true).open(path).unwrap();
        assert!(std::io::copy(&mut std::io::repeat(1), &mut file).is_err());
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = self.holder.wait();
    }
}

#[test]
fn every_way_to_end_a_right_works_while_the_disk_stays_full() {
    let upstream = Upstream::ok();
    let mut keyward =
        Keyward::prepare(&format!("store: disk/k.db\n{}", route(&upstream.url(), "")));
    let disk = SmallDisk::under(&mut keyward);
    let mut keyward = keyward.started();
    let make = |_| {
        let made = keyward.api("POST /v1/grants", Some(json!({"client": "acme"}))).json();
        let grant = Grant { id: text(&made["id"]).into(), secret: text(&made["secret"]).into() };
        (keyward.claim(&grant), grant)
    };
    let mut grants: Vec<_> = (0..50).map(make).collect();
    let (last_auth, last) = grants.pop().unwrap();
    for (turn, (auth, grant)) in grants.iter().enumerate() {
        disk.fill();
        match turn % 4 {
            0 => drop(keyward.ok(&["grant", "revoke", &grant.id])),
            1 => drop(keyward.ok(&["grant", "pause", &grant.id])),
            2 => assert_eq!(keyward.send("DELETE /token", &[auth]).status(), 204),
            _ => assert!(
                keyward.api(&format!("DELETE /v1/grants/{}", grant.id), None).status() < 300
            ),
        }
        eventually("the refusal", || matches!(keyward.status(auth), 401 | 403));
    }
    assert_eq!(keyward.status(&last_auth), 200);

    signal(keyward.pid(), Signal::SIGTERM);
    keyward.wait();
    keyward.ok(&["grant", "list"]);
    disk.fill();
    keyward.ok(&["grant", "revoke", &last.id]);
    assert_eq!(keyward.json(&["grant", "show", &last.id])["status"], "revoked");
}
