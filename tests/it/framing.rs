//! Tests of message framing, which tells each hop where a body ends. `interop/test_framing.py` has
//! the generated cases.

use crate::harness::*;

/// Sends the request's `x-answer` header as the raw response, with each `|` replaced by CRLF.
fn dictated(request: &Message, wire: &mut Wire) {
    wire.send(request.header("x-answer").unwrap().replace('|', "\r\n"));
}

#[test]
fn a_response_states_its_length_once_and_only_if_it_can_have_a_body() {
    let upstream = Upstream::start(dictated);
    let (keyward, auth) = Keyward::before(&upstream, "");
    for (answer, lengths) in [
        ("200 OK|Content-Length: 2|Content-Length: 2||ok", &["2"][..]),
        ("200 OK|Content-Length: 2, 2||ok", &["2"]),
        ("204 No Content|Content-Length: 0||", &[]),
        ("204 No Content|Transfer-Encoding: chunked||", &[]),
        ("304 Not Modified|Content-Length: 0, 0||", &["0"]),
    ] {
        let response =
            keyward.send("GET /extapi", &[&auth, &format!("x-answer: HTTP/1.1 {answer}")]);
        assert_eq!(response.all("content-length"), lengths, "{answer}");
        assert_eq!(response.header("transfer-encoding"), None, "{answer}");
    }
}

#[test]
fn a_transfer_coding_is_never_passed_on_unlabelled_or_twice() {
    let upstream = Upstream::start(dictated);
    let (keyward, auth) = Keyward::before(&upstream, "echo_guard: false");
    for (codings, statuses) in [
        ("gzip, chunked", [200, 502, 502]),
        ("gzip|Transfer-Encoding: chunked", [200, 502, 502]),
        ("identity, chunked", [200; 3]),
        ("chunked|Transfer-Encoding: chunked", [502; 3]),
        ("Chunked, gzip, chunked", [502; 3]),
    ] {
        let answer = format!("x-answer: HTTP/1.1 200 OK|Transfer-Encoding: {codings}||1|a|0||");
        let [new, old] = ["1.1", "1.0"].map(|version| {
            let head =
                format!("GET /extapi HTTP/{version}\r\nHost: k\r\n{auth}\r\n{answer}\r\n\r\n");
            Wire::connect(keyward.address).send(head).head().unwrap().status()
        });
        let mut http2 = Http2::connect(keyward.address, None).unwrap();
        let http2 = http2.send("GET /extapi", &[&auth, &answer], body("")).status();
        assert_eq!([new, old, http2], statuses, "{codings}");
    }
    let twice = [&*auth, "Transfer-Encoding: chunked", "Transfer-Encoding: chunked"];
    assert_eq!(send(keyward.address, "PUT /extapi", &twice, b"0\r\n\r\n").status(), 400);
}

#[test]
fn an_interim_response_reaches_only_a_client_that_knows_them() {
    let upstream = Upstream::start(dictated);
    let (keyward, auth) = Keyward::before(&upstream, "");
    let answer = "x-answer: HTTP/1.1 103 Early Hints||HTTP/1.1 200 OK|Content-Length: 0||";
    for (version, first) in [("1.1", 103), ("1.0", 200)] {
        let mut wire = Wire::connect(keyward.address);
        wire.send(format!("GET /extapi HTTP/{version}\r\nHost: k\r\n{auth}\r\n{answer}\r\n\r\n"));
        assert_eq!(wire.head().unwrap().status(), first);
    }
}

#[test]
fn a_body_that_a_server_may_leave_unread_never_precedes_another_request() {
    // This server never reads request bodies, so it would parse a body as the next request.
    let address = free_address();
    let _server = Server::start(address, |tcp| {
        let mut wire = Wire::new(tcp);
        while let Some(request) = wire.head() {
            lag(50);
            wire.reply(200, &[], request.target());
        }
    });
    let (keyward, auth) =
        Keyward::with_token(&format!("threads: 1\n{}", route(&format!("http://{address}"), "")));
    let smuggled = b"GET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n";
    assert_eq!(send(keyward.address, "GET /extapi/1", &[&auth], smuggled).text(), "/1");
    assert_eq!(keyward.send("GET /extapi/2", &[&auth]).text(), "/2");
}

#[test]
fn trailers_follow_what_the_echo_guard_held() {
    let authority = Authority::new();
    let upstream = SecureUpstream::start(&authority.issue("localhost"), &["h2"], None);
    let keyward = Keyward::prepare(&route(&upstream.url(), "ca: ca.pem"));
    authority.equip(&keyward);
    let keyward = keyward.started();
    let headers = [&*keyward.auth(&[]), "x-pieces: a|tR7q/|trailer kept"];
    let response =
        Http2::connect(keyward.address, None).unwrap().send("GET /extapi", &headers, body(""));
    assert_eq!((&*response.text(), response.header("warning")), ("atR7q/", Some("kept")));
}
