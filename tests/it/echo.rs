//! The echo guard, end to end. Every split and escaping is tried in `src/upstream/echo/tests.rs`.

use std::io::Write;

use crate::harness::*;

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn headers_and_text_are_masked_at_the_same_length() {
    let upstream = Upstream::start(|_, wire| {
        wire.send(format!("HTTP/1.1 103 Hints\r\nX-Early: {PASSWORD}\r\n\r\n"));
        wire.send(format!("HTTP/1.1 500 Bad {BASIC}\r\nX-Debug: Basic {BASIC}\r\nTransfer-Encoding: chunked\r\n\r\n"));
        for byte in format!("[{}] [{PASSWORD}] tR7", BASIC.replace('/', "\\/")).bytes() {
            wire.send_chunk([byte]);
            pause(1);
        }
        wire.send_chunk("");
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    let mut wire = keyward.open("GET /extapi", &[&auth]);
    let stars = |count| "*".repeat(count);
    assert_eq!(wire.head().unwrap().header("x-early"), Some(&*stars(PASSWORD.len())));
    let reply = wire.message();
    assert_eq!(
        (&*reply.line, reply.header("x-debug")),
        ("HTTP/1.1 500 Internal Server Error", Some(&*format!("Basic {}=", stars(31))))
    );
    assert_eq!(reply.text(), format!("[{}=] [{}] tR7", stars(32), stars(PASSWORD.len())));

    let (unguarded, auth) = Keyward::before(&upstream, "echo_guard: false");
    assert_eq!(
        unguarded.open("GET /extapi", &[&auth]).head().unwrap().header("x-early"),
        Some(PASSWORD)
    );
}

#[test]
fn a_compressed_body_passes_untouched_or_not_at_all() {
    let clean = gzip(&"clean text ".repeat(50_000));
    let served = clean.clone();
    let upstream = Upstream::start(move |request, wire| match request.target() {
        "/v1/clean" => wire.reply(200, &["Content-Encoding: gzip"], &served),
        "/v1/echo" => wire.reply(200, &["Content-Encoding: gzip"], gzip(&format!("a {BASIC} b"))),
        "/v1/image" => {
            wire.reply(200, &["Content-Type: image/png", "Content-Encoding: br"], "pixels")
        }
        _ => wire.reply(200, &["Content-Encoding: br"], "unreadable"),
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    assert!(keyward.send("GET /extapi/clean", &[&auth]).body == clean);
    assert_eq!(keyward.send("GET /extapi/image", &[&auth]).text(), "pixels");
    for line in ["GET /extapi/echo", "GET /extapi/brotli"] {
        keyward.send(line, &[&auth]).is_refusal(502, "reply_withheld");
    }
    assert_eq!(keyward.metric("echoes_total{action=\"withheld\",route=\"extapi\"}"), 2.0);
}

#[test]
fn a_late_match_in_a_compressed_stream_breaks_the_reply_off() {
    let upstream = Upstream::start(|_, wire| {
        wire.send(
            "HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nTransfer-Encoding: chunked\r\n\r\n",
        )
        .send_chunk(gzip("clean."));
        pause(300);
        wire.send_chunk(gzip(PASSWORD)).send_chunk("");
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    let reply = keyward.send("GET /extapi", &[&auth]);
    assert!(!reply.whole && reply.body == gzip("clean.") || reply.status() == 502);
}

#[test]
fn upstreams_are_offered_only_readable_encodings() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    for (offered, other, wanted) in [
        ("gzip,deflate", "a: b", "gzip,deflate"),
        ("br, gzip;q=0.5, zstd", "a: b", "gzip;q=0.5"),
        ("*", "a: b", "identity"),
        ("gzip", "Range: bytes=9-", "identity"),
    ] {
        keyward.send("GET /extapi", &[&auth, &format!("Accept-Encoding: {offered}"), other]);
        assert_eq!(upstream.last().header("accept-encoding"), Some(wanted));
    }
}

#[test]
fn a_key_in_the_user_name_or_in_a_header_rule_is_masked_too() {
    let upstream =
        Upstream::start(|_, wire| wire.reply(200, &[], "user-name-key, header-rule-key."));
    let credential = "credential: {basic: {username: user-name-key, password: api_token}}";
    let rules = "request_headers: {set: {X-Key: {env: KEY}}}";
    let keys =
        format!("path: /, access: public, upstream: '{}', {credential}, {rules}", upstream.url());
    let mut keyward = Keyward::prepare(&format!("routes: {{a: {{{keys}}}}}"));
    keyward.env = vec![("KEY", "Token header-rule-key".into())];
    assert_eq!(keyward.started().send("GET /", &[]).text(), "*************, ***************.");
}

#[test]
fn no_type_status_or_charset_turns_the_guard_off() {
    let upstream = Upstream::start(|request, wire| {
        let header = |name| request.header(name).unwrap_or_default();
        let text = format!("a {BASIC} b");
        let content = match (header("accept-charset"), header("accept-encoding")) {
            ("utf-16", _) => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            (_, "gzip") => gzip(&text),
            _ => text.into_bytes(),
        };
        let media = format!("Content-Type: {}", header("accept"));
        let coding = format!("Content-Encoding: {}{}", header("accept-encoding"), header("label"));
        let name = format!("X-{}: 1", hex::encode(PASSWORD));
        wire.reply(request.target()[4..].parse().unwrap(), &[&media, &coding, &name], content);
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    let get = |status, headers: &[&str]| {
        keyward.send(&format!("GET /extapi/{status}"), &[&[&*auth], headers].concat())
    };
    let (masked, binary) = (format!("a {}= b", "*".repeat(31)), "Accept: application/octet-stream");
    for (status, media) in [(200, binary), (302, binary), (201, "Accept: image/png")] {
        let reply = get(status, &[media]);
        assert_eq!(reply.text(), masked);
        assert!(!reply.headers.iter().any(|(name, _)| name.contains(&hex::encode(PASSWORD))));
    }
    assert_eq!(get(200, &[binary, "Label: br"]).text(), masked);
    assert_eq!(get(200, &["Accept-Charset: utf-16"]).text().replace('\0', ""), masked);
    for headers in [
        [binary, "Accept-Encoding: gzip"],
        [binary, "Label: deflate"],
        ["Accept: text/plain; charset=IBM037", "a: b"],
    ] {
        get(200, &headers).is_refusal(502, "reply_withheld");
    }
    get(200, &["Accept-Charset: cp500, utf-16;q=0.5", "Accept_Charset: cp500"]);
    assert_eq!(upstream.last().header("accept-charset"), Some("utf-16;q=0.5"));
    assert_eq!(upstream.last().header("accept_charset"), None);
}

#[test]
fn each_long_part_of_a_credential_is_masked_and_a_short_one_is_warned_of() {
    let upstream = Upstream::start(|_, wire| wire.reply(200, &[], "LONG-SECRET a@b.test en"));
    let config = |credential: &str| {
        format!("routes: {{a: {{path: /, upstream: '{}', {credential}}}}}", upstream.url())
    };
    for credential in [
        r#"header: {name: Authorization, value: 'Key id="LONG-SECRET", user="a@b.test"'}"#,
        "header: {name: Cookie, value: 'sid=LONG-SECRET; lang=en'}",
        "bearer: '1234:LONG-SECRET'",
        "query: {name: key, value: 'app|LONG-SECRET'}",
    ] {
        let (keyward, auth) =
            Keyward::with_token(&config(&format!("credential: {{{credential}}}")));
        assert_eq!(keyward.send("GET /", &[&auth]).text(), "*********** a@b.test en");
        assert_eq!(keyward.run(&["check"]).stderr, "");
    }
    for keys in [
        "credential: {query: {name: key, value: 7letter}}",
        "credential: {bearer: 7letter}",
        "credential: {basic: {username: svc, password: 7letter}}",
        "request_headers: {set: {X-Key: {file: short}}}",
    ] {
        let keyward = Keyward::prepare(&config(keys));
        keyward.write("short", "7letter");
        assert_has(&keyward.run(&["check"]).stderr, "too short for the echo guard");
    }
}
