//! Bodies stream in both directions. A truncated body never looks complete.

use std::sync::{Mutex, mpsc};

use crate::harness::*;

#[test]
fn bodiless_replies_leave_the_connection_usable() {
    let upstream = Upstream::start(|request, wire| match (request.method(), request.target()) {
        ("HEAD", _) => _ = wire.send("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n"),
        (_, "/v1/204") => _ = wire.send("HTTP/1.1 204 No Content\r\n\r\n"),
        (_, "/v1/304") => _ = wire.send("HTTP/1.1 304 Not Modified\r\nContent-Length: 99\r\n\r\n"),
        _ => wire.reply(200, &[], "intact"),
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    let mut wire = Wire::connect(keyward.address);
    for (line, status) in [
        ("HEAD /extapi/x", 200),
        ("GET /extapi/204", 204),
        ("GET /extapi/304", 304),
        ("HEAD /none", 404),
    ] {
        assert_eq!(wire.send(request(line, &[&auth], b"")).head().unwrap().status(), status);
        assert_eq!(wire.send(request("GET /extapi/x", &[&auth], b"")).message().text(), "intact");
    }
}

#[test]
fn bodies_pass_whatever_the_method_and_the_type() {
    let upstream = Upstream::start(|request, wire| wire.reply(200, &[], &request.body));
    let (keyward, auth) = Keyward::before(&upstream, "");
    let part = |name| {
        format!("--b\r\nContent-Disposition: form-data; name=f; filename=\"{name}\"\r\n\r\n\0\r\n")
    };
    let multipart = format!("{}{}--b--\r\n", part("a.bin"), part("résumé.pdf")).into_bytes();
    let large: Vec<u8> = (0..5_000_000u32).map(|n| (n % 251) as u8).collect();
    for (method, body) in
        [("GET", &br#"{"a": 1}"#[..]), ("DELETE", b"[1]"), ("POST", &multipart), ("PUT", &large)]
    {
        let reply = send(keyward.address, &format!("{method} /extapi/x"), &[&auth], body);
        assert!(reply.body == body && upstream.last().body == body, "{method}");
    }
    let mut wire = keyward.open("POST /extapi/x", &[&auth, "Transfer-Encoding: chunked"]);
    assert_eq!(wire.send_chunk("ab").send_chunk("cd").send_chunk("").message().text(), "abcd");
}

#[test]
fn an_upload_that_waits_for_100_continue_finishes() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    let waiting = |auth: &str| {
        keyward.open("PUT /extapi/x", &[auth, "Expect: 100-continue", "Content-Length: 4"])
    };
    waiting(&format!("auth-token: {UNKNOWN_TOKEN}")).message().is_refusal(401, "invalid_token");
    upstream.saw(0);

    let mut wire = waiting(&auth);
    assert_eq!(wire.head().unwrap().status(), 100);
    assert_eq!(wire.send("data").message().header("connection"), Some("keep-alive"));
    assert_eq!(upstream.last().text(), "data");
}

#[test]
fn a_refused_uploader_can_finish_and_read_the_refusal() {
    let upstream = Upstream::ok();
    let (keyward, _) = Keyward::before(&upstream, "");
    let mut wire = Wire::connect(keyward.address);
    std::io::Write::write_all(&mut wire.tcp(), &request("POST /extapi/x", &[], &vec![0; 20 << 20]))
        .unwrap();
    wire.message().is_refusal(401, "missing_token");
}

#[test]
fn each_piece_of_a_reply_arrives_before_the_next_is_sent() {
    let (next, pieces) = mpsc::channel::<&str>();
    let pieces = Mutex::new(pieces);
    let upstream = Upstream::start(move |_, wire| {
        for piece in pieces.lock().unwrap().iter().take(3) {
            wire.send(piece);
        }
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    for (framing, body) in [
        ("Transfer-Encoding: chunked", ["3\r\n1\n\n\r\n", "0\r\n\r\n"]),
        ("Content-Length: 6", ["1\n\n", "2\n\n"]),
    ] {
        let mut wire = keyward.open("GET /extapi/events", &[&auth]);
        next.send(
            format!("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n{framing}\r\n\r\n")
                .leak(),
        )
        .unwrap();
        assert_eq!(wire.head().unwrap().status(), 200);
        for piece in body {
            next.send(piece).unwrap();
            assert_eq!(wire.bytes(piece.len()).unwrap(), piece.as_bytes());
        }
    }
}

const SHORT: &str = "timeouts: {connect: 1s, read: 1s, write: 1s}";

#[test]
fn a_slow_but_moving_transfer_outlasts_the_timeouts() {
    let upstream = Upstream::start(|request, wire| {
        wire.begin_stream("text/plain");
        for byte in &request.body {
            lag(200);
            wire.send_chunk([*byte]);
        }
        wire.send_chunk("");
    });
    let (keyward, auth) = Keyward::before(&upstream, SHORT);
    let mut wire = keyward.open("POST /extapi/x", &[&auth, "Content-Length: 12"]);
    for _ in 0..12 {
        lag(200);
        wire.send("-");
    }
    let reply = wire.message();
    assert!(reply.whole && reply.body.len() == 12);
}

#[test]
fn a_slow_reader_is_not_taken_for_a_silent_upstream() {
    let upstream =
        Upstream::start(|_, wire| wire.reply(200, &["Content-Type: video/mp4"], vec![0; 40 << 20]));
    let (keyward, auth) = Keyward::before(&upstream, SHORT);
    let mut wire = keyward.open("GET /extapi/x", &[&auth]);
    let reply = Http2::connect(keyward.address, None)
        .unwrap()
        .open("GET /extapi/x", &[&auth], body(""))
        .unwrap();
    lag(2500);
    assert!(wire.message().whole);
    assert!(Http2::finish(reply).whole);
}

#[test]
fn a_silent_upstream_gives_504() {
    let upstream = Upstream::start(answer_streams);
    let (keyward, auth) = Keyward::before(&upstream, SHORT);
    assert_eq!(keyward.status(&auth), 200);
    keyward.send("GET /extapi/silent", &[&auth]).is_refusal(504, "upstream_timeout");
    Http2::connect(keyward.address, None)
        .unwrap()
        .send("GET /extapi/silent", &[&auth], body(""))
        .is_refusal(504, "upstream_timeout");
    upstream.saw(3);
}

#[test]
fn an_upstream_that_does_not_read_gives_504() {
    let deaf = Server::start(free_address(), drop);
    let (keyward, auth) =
        Keyward::with_token(&route(&format!("http://{}", deaf.address), "timeouts: {write: 1s}"));
    send(keyward.address, "PUT /extapi/x", &[&auth], &vec![0; 40 << 20])
        .is_refusal(504, "upstream_timeout");
}

#[test]
fn idle_streams_outlast_the_read_timeout_but_not_the_idle_one() {
    let upstream = Upstream::start(answer_streams);
    let (keyward, auth) = Keyward::with_token(&format!(
        "limits: {{stall: 1s, keepalive: 1s}}\n{}",
        route(&upstream.url(), "timeouts: {read: 500ms, idle: 4s}")
    ));
    let (mut socket, mut events) = (keyward.open_socket(&auth), keyward.open_events(&auth));
    pause(2000);
    assert_eq!(socket.send("ping").bytes(4).unwrap(), b"ping");
    assert!(events.ends() && socket.ends());
    assert!(keyward.logged("path", "/extapi/events")["duration_ms"].as_f64().unwrap() >= 4000.0);
}

#[test]
fn a_reply_cut_short_never_looks_whole() {
    let upstream = Upstream::start(|request, wire| match request.target() {
        "/v1/sized" => wire.send("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart").close(),
        "/v1/chunked" => wire.begin_stream("text/plain").send_chunk("part").close(),
        _ => _ = wire.send("HTTP/1.1 200 OK\r\n\r\npart").ends(),
    });
    let (keyward, auth) = Keyward::before(&upstream, SHORT);
    for path in ["sized", "chunked", "stalled"] {
        let line = format!("GET /extapi/{path}");
        assert!(!keyward.send(&line, &[&auth]).whole, "{path}");
        let mut old = Wire::connect(keyward.address);
        let head = old.send(format!("{line} HTTP/1.0\r\n{auth}\r\n\r\n")).head();
        assert!(!head.is_some_and(|head| old.finish(head).whole), "{path}");
        let reply = Http2::connect(keyward.address, None).unwrap().open(&line, &[&auth], body(""));
        assert!(!reply.is_ok_and(|reply| Http2::finish(reply).whole), "{path}");
    }
}

#[test]
fn an_upload_cut_short_never_looks_whole() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    let mut wire = keyward.open("POST /extapi/x", &[&auth, "Transfer-Encoding: chunked"]);
    wire.send_chunk("part");
    eventually("the start of the upload", || upstream.heads_seen() == 1);
    wire.close();
    let _ = Http2::connect(keyward.address, None).unwrap().open(
        "POST /extapi/x",
        &[&auth],
        paced(vec!["part".into(), "!".into()], 300),
    );
    eventually("both uploads", || upstream.seen().len() == 2);
    assert!(upstream.seen().iter().all(|request| !request.whole));
}
