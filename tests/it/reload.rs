//! A reload loses no request, and a failed reload changes nothing.

use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::harness::*;

fn descriptors(pid: u32) -> usize {
    std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count()
}

#[test]
fn reloads_under_wrk_lose_nothing_and_leak_nothing() {
    let upstream = Upstream::ok();
    let (keyward, auth) =
        Keyward::with_token(&format!("access_log: off\n{}", route(&upstream.url(), "")));
    let before = descriptors(keyward.pid());
    let wrk = Wrk::start(&keyward, &auth);
    for _ in 0..8 {
        let served = upstream.seen().len();
        eventually("load", || upstream.seen().len() > served + 32);
        keyward.reload();
    }
    eventually("the old workers' exit", || keyward.workers().len() == 1);
    wrk.has_lost_nothing();
    eventually("as many descriptors as before", || descriptors(keyward.pid()) == before);
}

#[test]
fn open_streams_carry_on_and_still_obey_revocation() {
    let upstream = Upstream::start(answer_streams);
    let (keyward, auth) = Keyward::before(&upstream, "");
    let doomed = keyward.auth(&[]);
    let (mut socket, mut events) = (keyward.open_socket(&auth), keyward.open_events(&doomed));
    keyward.reload();
    pause(1500);
    assert_eq!(socket.send("ping").bytes(4).unwrap(), b"ping");
    assert_eq!(keyward.send("DELETE /token", &[&doomed]).status(), 204);
    assert!(events.ends());
    assert_eq!(keyward.workers().len(), 2);
    drop(socket);
    eventually("the drained worker's exit", || keyward.workers().len() == 1);
}

#[test]
fn a_download_finishes_on_the_old_worker_until_the_drain_time() {
    let upstream = Upstream::start(|request, wire| match request.target() {
        "/v1/file" => wire.reply(200, &["Content-Type: video/mp4"], vec![1; 30 << 20]),
        _ => answer_streams(request, wire),
    });
    let (keyward, auth) =
        Keyward::with_token(&format!("reload: {{drain: 10s}}\n{}", route(&upstream.url(), "")));
    let (mut download, mut endless) =
        (keyward.open("GET /extapi/file", &[&auth]), keyward.open_events(&auth));
    let head = download.head().unwrap();
    let mut http2 = Http2::connect(keyward.address, None).unwrap();
    let stream = http2.open("GET /extapi/file", &[&auth], body("")).unwrap();
    keyward.reload();
    assert!(download.finish(head).whole && Http2::finish(stream).whole);
    eventually("GOAWAY", || http2.is_closed());
    assert!(endless.chunk().is_none() && endless.ends());
    assert_eq!(keyward.logged("path", "/extapi/events")["status"], 200);
}

#[test]
fn a_request_half_sent_or_not_yet_sent_is_answered_and_moved() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    let whole = request("GET /extapi/x", &[&auth], b"");
    let mut wires = [0, 20].map(|sent| (Wire::connect(keyward.address), sent));
    wires[1].0.send(&whole[..20]);
    eventually("both accepted", || keyward.metric("connections") == 2.0);
    keyward.reload();
    pause(1500);
    for (mut wire, sent) in wires {
        let reply = wire.send(&whole[sent..]).message();
        assert_eq!((reply.status(), reply.header("connection")), (200, Some("close")));
    }
}

#[test]
fn every_failure_is_reported_and_leaves_the_old_worker_serving() {
    let (upstream, authority) = (Upstream::ok(), Authority::new());
    let good = format!("reload: {{timeout: 4s}}\n{}", route(&upstream.url(), ""));
    let (keyward, auth) = Keyward::with_token(&good);
    let workers = keyward.workers();
    authority.equip(&keyward);
    keyward.write("key.pem", authority.issue("other").key);
    nix::unistd::mkfifo(&keyward.path("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let spare = free_address();
    for (config, code, why) in [
        ("routes: [".into(), 78, "not valid YAML"),
        (good.replace("file: password", "file: absent"), 78, "absent"),
        (
            format!("listen: {{address: $LISTEN, tls: {{cert: cert.pem, key: key.pem}}}}\n{good}"),
            78,
            "does not belong",
        ),
        (format!("listen: [$LISTEN, {spare}, {}]\n{good}", upstream.address), 1, "in use"),
        (good.replace("file: password", "file: fifo"), 1, "did not serve within 4s"),
    ] {
        keyward.configure(&config);
        keyward.notifications();
        assert_has(&keyward.fails(code, &["reload"]), why);
        assert_eq!((keyward.status(&auth), keyward.workers()), (200, workers.clone()));
    }
    assert!(TcpStream::connect(spare).is_err());
    assert_eq!(
        (
            keyward.metric("reloads_total{outcome=\"failed\"}"),
            keyward.metric("last_reload_successful")
        ),
        (5.0, 0.0)
    );

    keyward.configure(&good);
    keyward.write("password", "changed");
    keyward.reload();
    keyward.status(&auth);
    assert_eq!(upstream.last().header("authorization"), Some("Basic c3ZjOmNoYW5nZWQ="));
    assert_eq!(
        (keyward.metric("reloads_total{outcome=\"ok\"}"), keyward.metric("last_reload_successful")),
        (1.0, 1.0)
    );
}

#[test]
fn listeners_and_certificates_come_and_go() {
    let (upstream, secure) = (Upstream::ok(), free_address());
    let (keyward, auth) = Keyward::before(&upstream, "");
    keyward.configure(&format!(
        "listen: {{address: {secure}, tls: {{cert: cert.pem, key: key.pem}}}}\n{}",
        route(&upstream.url(), "")
    ));
    for _ in 0..2 {
        let authority = Authority::new();
        authority.equip(&keyward);
        keyward.reload();
        assert_eq!(
            Http2::connect(secure, Some(&authority))
                .unwrap()
                .send("GET /extapi", &[&auth], body(""))
                .status(),
            200
        );
    }
    eventually("the old listener's end", || TcpStream::connect(keyward.address).is_err());
}

#[test]
fn a_reload_runs_the_binary_now_on_disk_and_a_crash_the_one_that_served() {
    let upstream = Upstream::ok();
    let mut keyward = Keyward::prepare(&route(&upstream.url(), ""));
    let link = keyward.path("installed");
    std::os::unix::fs::symlink(BINARY, &link).unwrap();
    let mut run = Command::new(&link);
    run.args(["run", "--config"]).arg(keyward.path("keyward.yaml"));
    keyward.launch(run);
    let auth = keyward.auth(&[]);

    std::fs::remove_file(&link).unwrap();
    std::os::unix::fs::symlink("/bin/false", &link).unwrap();
    assert_has(&keyward.fails(1, &["reload"]), "died before it served (exit status: 1)");
    keyward.write("keyward.yaml", "broken: [");
    std::fs::remove_file(keyward.path("password")).unwrap();
    for crashes in [1.0, 2.0, 3.0] {
        let worker = keyward.workers()[0];
        signal(worker, Signal::SIGKILL);
        eventually("its death", || !std::path::Path::new(&format!("/proc/{worker}")).exists());
        assert_eq!((keyward.status(&auth), keyward.metric("worker_crashes_total")), (200, crashes));
    }
}

#[test]
fn overlapping_reloads_queue_and_systemd_is_told() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    at_once(4, |_| keyward.ok(&["reload"]));
    assert_eq!(
        (keyward.metric("reloads_total{outcome=\"ok\"}"), keyward.status(&auth)),
        (4.0, 200)
    );

    let mut told = keyward.notifications();
    assert_eq!(told.matches("READY=1").count(), 4);
    told.clear();
    signal(keyward.pid(), Signal::SIGHUP);
    eventually("READY=1", || {
        told += &keyward.notifications();
        told.contains("READY=1")
    });
    assert!(told.starts_with("RELOADING=1\nMONOTONIC_USEC="), "{told}");
}

#[test]
fn the_control_socket_is_its_owners_alone() {
    let mut keyward = Keyward::prepare(&route("http://127.0.0.1:1", ""));
    assert_has(&keyward.fails(1, &["reload"]), "keyward run");
    let mut run = keyward.command(&["run"]);
    run.env("RUNTIME_DIRECTORY", keyward.path(""));
    keyward.launch(run);
    let files = std::fs::read_dir(keyward.path("")).unwrap().map(|entry| entry.unwrap().path());
    let sockets: Vec<_> =
        files.filter(|path| path.extension().is_some_and(|end| end == "sock")).collect();
    assert_eq!(sockets[0].metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_watched_secret_is_taken_up_when_a_link_above_it_is_swapped_and_a_bad_one_is_tried_once() {
    let upstream = Upstream::ok();
    let config = route(&upstream.url(), "").replace("file: password", "file: data/password");
    let keyward = Keyward::prepare(&format!("reload: {{watch: true}}\n{config}"));
    let mount = |version: &str, password: &str| {
        std::fs::create_dir(keyward.path(version)).unwrap();
        keyward.write(&format!("{version}/password"), password);
        std::os::unix::fs::symlink(version, keyward.path("next")).unwrap();
        std::fs::rename(keyward.path("next"), keyward.path("data")).unwrap();
    };
    mount("1", PASSWORD);
    let mut running = Keyward::prepare("");
    running.launch(keyward.command(&["run"]));
    let auth = keyward.auth(&[]);
    let sent = || {
        running.notifications();
        assert_eq!(keyward.status(&auth), 200);
        upstream.last().header("authorization").unwrap().to_owned()
    };
    mount("2", "two\nlines");
    eventually("the failure", || keyward.metric("last_reload_successful") == 0.0);
    pause(2500);
    assert_eq!(
        (keyward.metric("reloads_total{outcome=\"failed\"}"), sent()),
        (1.0, format!("Basic {BASIC}"))
    );
    mount("3", "second-password");
    eventually("the new password", || sent() == "Basic c3ZjOnNlY29uZC1wYXNzd29yZA==");
    pause(2500);
    assert_eq!(keyward.metric("reloads_total{outcome=\"ok\"}"), 1.0);
}
