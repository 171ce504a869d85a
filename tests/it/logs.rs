//! Tests of the access log, and that no log contains a secret. The harness also searches the logs
//! of every other test for secrets.

use crate::harness::*;

#[test]
fn a_line_says_who_did_what_and_leaves_out_the_query() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    let grant = keyward.grant(&[]);
    let reply =
        send(keyward.address, "PUT /extapi/a%22b?card=4111", &[&keyward.claim(&grant)], b"12345");
    let mut line = keyward.logged("method", "PUT");
    assert!(line["duration_ms"].as_f64().unwrap() >= line["upstream_ms"].as_f64().unwrap());
    humantime::parse_rfc3339(text(&line["time"])).unwrap();
    line.as_object_mut().unwrap().retain(|name, _| !name.ends_with("_ms") && name != "time");
    let wanted = json!({
        "request_id": reply.header("x-request-id"), "remote_ip": "127.0.0.1", "method": "PUT", "path": "/extapi/a%22b",
        "status": 200, "route": "extapi", "client": "acme", "grant": grant.id, "bytes_in": 5, "bytes_out": 2,
        "upstream": upstream.address.to_string(), "code": null,
    });
    assert_eq!(line, wanted);
}

#[test]
fn secrets_stay_out_wherever_a_client_puts_them() {
    let upstream = Upstream::start(|request, wire| {
        wire.send(format!("{:?}\r\n\r\n", request.headers)).close()
    });
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    let grant = keyward.grant(&[]);
    let auth = keyward.claim(&grant);
    let (secret, token) = (&grant.secret, &auth[12..]);
    for line in [
        format!("POST /tokn/{secret}"),
        format!("GET /extapi/{token}?t={token}"),
        format!("{token} /token/{secret}/x"),
    ] {
        keyward.send(&line, &[&auth, &format!("X-Request-Id: {token}")]);
    }
    Wire::connect(keyward.address)
        .send(format!("POST /token/{secret} HTTP/1.1\r\n{auth}\r\nbad header\r\n\r\n"))
        .message();
    keyward.open(&format!("POST /token/{secret}"), &["Content-Length: 5"]).close();
    assert_eq!(keyward.status(&auth), 502);
    keyward.write(
        "keyward.yaml",
        format!("routes: {{a: {{credential: {{basic: {{password:{PASSWORD}}}}}}}}}"),
    );
    keyward.fails(78, &["reload"]);
    assert_eq!(keyward.logged("code", "no_route")["path"], "/tokn/kwg_***");
    keyward.logged("code", "malformed_request");
}

#[test]
fn a_client_that_hangs_up_is_not_an_error_and_frees_the_upstream() {
    let upstream = Upstream::start(answer_streams);
    let (keyward, auth) = Keyward::before(&upstream, "");
    let (waiting, streaming) =
        (keyward.open("GET /extapi/silent", &[&auth]), keyward.open_events(&auth));
    eventually("both requests", || upstream.seen().len() == 2);
    // If a client closes right after its request, Keyward assumes a half-close. Wait, so that the
    // close counts as a disconnect.
    lag(400);
    drop((waiting, streaming));
    assert_eq!(keyward.logged("status", 499)["code"], "client_closed");
    assert_eq!(keyward.logged("path", "/extapi/events")["code"], "client_closed");
    let log = keyward.read("error.log");
    assert!(!log.contains("ERROR") && !log.contains("WARN"), "{log}");
}

#[test]
fn a_log_file_survives_logrotate() {
    let upstream = Upstream::ok();
    let (keyward, auth) =
        Keyward::with_token(&format!("access_log: own.log\n{}", route(&upstream.url(), "")));
    for mode in ["create", "nocreate", "copytruncate"] {
        keyward.send(&format!("GET /extapi/before-{mode}"), &[&auth]);
        eventually("the line", || keyward.read("own.log").contains(&format!("before-{mode}")));
        keyward.write(
            "rotate.conf",
            format!("{} {{\nrotate 1\n{mode}\n}}\n", keyward.path("own.log").display()),
        );
        let mut logrotate = std::process::Command::new("/usr/sbin/logrotate");
        assert!(
            logrotate
                .args(["--force", "--state", "state", "rotate.conf"])
                .current_dir(keyward.path(""))
                .status()
                .unwrap()
                .success()
        );
        keyward.send("GET /extapi/after", &[&auth]);
        eventually("the new file", || keyward.read("own.log").contains("after"));
        assert!(
            keyward.read("own.log").starts_with('{') && !keyward.read("own.log").contains("before")
        );
        assert_has(&keyward.read("own.log.1"), &format!("before-{mode}"));
    }
}

#[test]
fn no_control_character_is_raw_in_the_log_or_in_explain() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    let path = "/extapi/é\u{9b}2J\u{85}\u{2028}\u{202e}";
    keyward.send(&format!("GET {path}"), &[&auth]);
    assert_eq!(keyward.logged("path", path)["status"], 200);
    for shown in [keyward.read("access.log"), keyward.ok(&["explain", "GET", path])] {
        assert_has(&shown, r"/é\u009b2J\u0085\u2028\u202e");
    }
}

#[test]
fn a_client_that_leaves_after_the_last_event_has_not_hung_up() {
    let (leave, left) = std::sync::mpsc::channel();
    let left = std::sync::Mutex::new(left);
    let upstream = Upstream::start(move |request, wire| {
        let last = request.header("x-last").unwrap();
        wire.begin_stream("text/event-stream").send_chunk(format!("data: {last}\n\n"));
        left.lock().unwrap().recv().unwrap();
        if last != "[DONE]" {
            wire.send("0\r\n\r\n");
        }
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    for (path, last) in [("/extapi/a", "[DONE]"), ("/extapi/b", "stop")] {
        let mut wire = keyward.open(&format!("GET {path}"), &[&auth, &format!("x-last: {last}")]);
        wire.head().and_then(|_| wire.chunk()).unwrap();
        drop(wire);
        leave.send(()).unwrap();
        assert_eq!(keyward.logged("path", path)["code"], Value::Null);
    }
}
