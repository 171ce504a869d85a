//! Starting and stopping.

use std::net::TcpStream;

use nix::sys::signal::Signal;

use crate::harness::*;

#[test]
fn a_stop_finishes_open_requests_and_takes_no_new_ones() {
    for stop in [Signal::SIGTERM, Signal::SIGINT] {
        let upstream = Upstream::ok();
        let (mut keyward, auth) = Keyward::before(&upstream, "");
        let (workers, _idle) = (keyward.workers(), Wire::connect(keyward.address));
        let mut upload = keyward.open("POST /extapi/x", &[&auth, "Content-Length: 4"]);
        signal(keyward.pid(), stop);
        eventually("the closed port", || TcpStream::connect(keyward.address).is_err());
        assert_has(&keyward.notifications(), "STOPPING=1");
        assert_eq!(upload.send("data").message().text(), "ok");
        assert!(keyward.wait().success() && !is_running(workers[0]));
        keyward.logged("path", "/extapi/x");
    }
}

#[test]
fn a_second_ctrl_c_does_not_wait() {
    let upstream = Upstream::start(answer_streams);
    let (mut keyward, auth) = Keyward::before(&upstream, "");
    let mut events = keyward.open_events(&auth);
    signal(keyward.pid(), Signal::SIGINT);
    eventually("the stop", || keyward.read("error.log").contains("stopping"));
    signal(keyward.pid(), Signal::SIGINT);
    assert!(keyward.wait().success() && events.ends());
}

#[test]
fn no_worker_outlives_its_supervisor() {
    let upstream = Upstream::start(answer_streams);
    let (mut keyward, auth) = Keyward::before(&upstream, "");
    let _draining = keyward.open_events(&auth);
    keyward.reload();
    let workers = keyward.workers();
    assert_eq!(workers.len(), 2);
    signal(workers[0], Signal::SIGSTOP);
    signal(keyward.pid(), Signal::SIGKILL);
    keyward.wait();
    eventually("their end", || !workers.iter().any(|pid| is_running(*pid)));
}

#[test]
fn a_start_that_fails_says_why_and_is_never_ready() {
    let running = Keyward::start(&route("http://127.0.0.1:1", ""));
    assert_has(&running.fails(1, &["run"]), "already running");
    let mut second = Keyward::prepare(&format!(
        "listen: {}\n{}",
        running.address,
        route("http://127.0.0.1:1", "")
    ));
    second.env = vec![("NOTIFY_SOCKET", second.path("notify").display().to_string())];
    assert_has(&second.fails(1, &["run"]), &format!("cannot listen on {}", running.address));
    assert_eq!(second.notifications(), "");
}

#[test]
fn a_worker_that_is_stopped_alone_is_replaced_while_it_drains() {
    let upstream = Upstream::start(answer_streams);
    let (keyward, auth) = Keyward::before(&upstream, "");
    let mut socket = keyward.open_socket(&auth);
    signal(keyward.workers()[0], Signal::SIGTERM);
    eventually("a second worker", || keyward.workers().len() == 2);
    assert_eq!(
        (keyward.status(&auth), socket.send("ping").bytes(4).unwrap()),
        (200, b"ping".into())
    );
}

#[test]
fn readiness_reaches_a_socket_in_the_abstract_namespace() {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};

    let name = format!("keyward-test-{}", fastrand::u64(..));
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let keyward = Keyward::prepare(&route("http://127.0.0.1:1", ""));
    let mut command = keyward.command(&["run"]);
    command.env("NOTIFY_SOCKET", format!("@{name}")).stderr(std::process::Stdio::null());
    let mut process = command.spawn().unwrap();
    let mut message = [0; 256];
    let received = manager.recv(&mut message);
    signal(process.id(), nix::sys::signal::Signal::SIGTERM);
    process.wait().unwrap();
    assert_has(&String::from_utf8_lossy(&message[..received.unwrap()]), "READY=1");
}

#[test]
fn the_sqlite_file_is_whole_after_a_stop_that_no_worker_could_finish() {
    for is_starting in [true, false] {
        let mut keyward = Keyward::start(&route("http://127.0.0.1:1", ""));
        let id = keyward.grant(&[]).id;
        keyward.ok(&["grant", "revoke", &id]);
        if is_starting {
            keyward.kill();
            // The next worker waits for a password that never comes.
            std::fs::remove_file(keyward.path("password")).unwrap();
            nix::unistd::mkfifo(&keyward.path("password"), nix::sys::stat::Mode::S_IRWXU).unwrap();
            let mut process = keyward.command(&["run"]).spawn().unwrap();
            let children = format!("/proc/{0}/task/{0}/children", process.id());
            eventually("a worker", || !std::fs::read(&children).unwrap().is_empty());
            signal(process.id(), Signal::SIGTERM);
            assert!(process.wait().unwrap().success());
        } else {
            signal(keyward.workers()[0], Signal::SIGSTOP);
            signal(keyward.pid(), Signal::SIGTERM);
            assert!(keyward.wait().success());
        }
        let copy = Keyward::prepare(&route("http://127.0.0.1:1", ""));
        std::fs::copy(keyward.path("keyward.db"), copy.path("keyward.db")).unwrap();
        assert_eq!(copy.json(&["grant", "show", &id])["status"], "revoked");
    }
}
