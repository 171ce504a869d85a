//! End-to-end tests of the echo guard. `src/guard/tests.rs` covers every chunk boundary and every
//! kind of escaping.

use crate::harness::*;

fn gzip(text: &str) -> Vec<u8> {
    compress("gzip", text.as_bytes())
}

#[test]
fn headers_and_text_are_masked_at_the_same_length() {
    let upstream = Upstream::start(|_, wire| {
        wire.send(format!("HTTP/1.1 103 Hints\r\nX-Early: {PASSWORD}\r\n\r\n"));
        wire.send(format!("HTTP/1.1 500 Bad {BASIC}\r\nX-Debug: Basic {BASIC}\r\nTransfer-Encoding: chunked\r\n\r\n"));
        for byte in format!("[{}] [{PASSWORD}] tR7", BASIC.replace('/', "\\/")).bytes() {
            wire.send_chunk([byte]);
            lag(1);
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
    let clean_part_arrived = std::sync::Arc::new(std::sync::Barrier::new(2));
    let barrier = clean_part_arrived.clone();
    let upstream = Upstream::start(move |_, wire| {
        wire.send(
            "HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nTransfer-Encoding: chunked\r\n\r\n",
        )
        .send_chunk(gzip("clean."));
        barrier.wait();
        wire.send_chunk(gzip(PASSWORD)).send_chunk("");
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    let mut wire = keyward.open("GET /extapi", &[&auth]);
    let head = wire.head().unwrap();
    assert_eq!(wire.chunk().unwrap(), gzip("clean."));
    clean_part_arrived.wait();
    let rest = wire.finish(head);
    assert!(!rest.whole && rest.body.is_empty());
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
    for charset in ["cp874", "IBM437", "ms949"] {
        assert_eq!(get(200, &[&format!("Accept: text/plain; charset={charset}")]).text(), masked);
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

/// Starts an upstream that serves `content` and supports requests for a single byte range.
fn ranged(content: Vec<u8>, headers: &'static [&str]) -> Upstream {
    Upstream::start(move |request, wire| {
        let asked = request.header("x-ms-range").or(request.header("range"));
        let Some((first, last)) = asked.and_then(|range| range[6..].split_once('-')) else {
            return wire.reply(200, &[], &content);
        };
        let end = content.len() - 1;
        if request.target() == "/v1/strict" && last.parse().is_ok_and(|last: usize| last > end) {
            return wire.reply(416, &[], "past the end");
        }
        let (first, last) = match first.parse::<usize>() {
            Ok(first) => (first, last.parse().unwrap_or(end).min(end)),
            Err(_) => (content.len().saturating_sub(last.parse().unwrap()), end),
        };
        let range = format!("Content-Range: bytes {first}-{last}/{}", content.len());
        wire.reply(206, &[&[&*range], headers].concat(), &content[first..=last]);
    })
}

#[test]
fn an_echo_cannot_be_put_together_from_ranges() {
    let padding = ".".repeat(9000);
    let upstream =
        ranged(format!("{padding}{PASSWORD}{padding}").into(), &["Content-Type: image/png"]);
    let (keyward, auth) = Keyward::before(&upstream, "");
    let get = |range: &str| keyward.send("GET /extapi", &[&auth, range]);
    for name in ["Range", "x-ms-range"] {
        let bytes = (8999..9020).map(|at| get(&format!("{name}: bytes={at}-{at}")).text());
        assert_eq!(bytes.collect::<String>(), format!(".{}.", "*".repeat(PASSWORD.len())));
    }
    let halves = [get("Range: bytes=0-9009"), get("Range: bytes=9010-"), get("Range: bytes=-9009")];
    assert_eq!(
        halves.map(|half| half.text().replace('.', "")),
        [10, 9, 9].map(|count| "*".repeat(count))
    );
    let strict = keyward.send("GET /extapi/strict", &[&auth, "Range: bytes=18000-18001"]);
    assert_eq!((strict.status(), &*strict.text()), (206, ".."));
    let several = get("Range: bytes=9000-9003, 9005-9008");
    assert_has(several.header("content-type").unwrap(), "multipart/byteranges; boundary=");
    assert_has(
        &several.text(),
        "image/png\r\nContent-Range: bytes 9005-9008/18019\r\n\r\n****\r\n--",
    );
    keyward
        .send("PUT /extapi", &[&auth, "Range: bytes=9000-9003"])
        .is_refusal(502, "reply_withheld");
    assert_eq!(upstream.last().header("range"), Some("bytes=9000-9003"));
}

#[test]
fn a_download_resumes_at_any_byte_on_one_connection() {
    let mut random = fastrand::Rng::with_seed(1);
    let content: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(300_000).collect();
    let upstream = ranged(content.clone(), &[]);
    let (keyward, auth) = Keyward::before(&upstream, "");
    let mut wire = Wire::connect(keyward.address);
    let mut http2 = Http2::connect(keyward.address, None).unwrap();
    for (range, status, described, wanted) in [
        ("0-", 206, "0-299999", &content[..]),
        ("1-70000", 206, "1-70000", &content[1..=70_000]),
        ("299999-", 206, "299999-299999", &content[299_999..]),
        ("300000-", 416, "*", b""),
        ("-100000", 206, "200000-299999", &content[200_000..]),
    ] {
        let headers = [&*auth, &format!("Range: bytes={range}")];
        let http1 = wire.send(request("GET /extapi", &headers, b"")).message();
        for reply in [http1, http2.send("GET /extapi", &headers, body(""))] {
            assert_eq!(reply.header("content-range"), Some(&*format!("bytes {described}/300000")));
            assert!(reply.status() == status && reply.whole && reply.body == wanted, "{range}");
        }
    }
}

#[test]
fn a_websocket_is_not_compressed_and_its_messages_are_masked() {
    let upstream = Upstream::start(|_, wire| {
        wire.send(
            "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
        );
        wire.send([&[0x81, 21], PASSWORD.as_bytes(), b" t"].concat()).ends();
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    let offer = "Sec-WebSocket-Extensions: permessage-deflate";
    let mut wire =
        keyward.open("GET /extapi", &[&auth, "Connection: Upgrade", "Upgrade: websocket", offer]);
    assert_eq!(wire.head().unwrap().status(), 101);
    assert_eq!(wire.bytes(23).unwrap()[2..], *b"******************* t");
    assert_eq!(upstream.last().header("sec-websocket-extensions"), None);
}

#[test]
fn a_range_of_text_that_is_stored_compressed_is_searched_from_its_start() {
    let numbers: String = (0..20_000).map(|number| format!("{number},")).collect();
    let (clean, echo) = (gzip(&numbers), gzip(&format!("{PASSWORD}{numbers}")));
    for content in [&clean, &echo] {
        let upstream =
            ranged(content.clone(), &["Content-Type: text/csv", "Content-Encoding: gzip"]);
        let (keyward, auth) = Keyward::before(&upstream, "");
        let reply = keyward.send("GET /extapi", &[&auth, "Range: bytes=9000-"]);
        match *content == clean {
            true => assert!(reply.status() == 206 && reply.body == clean[9000..]),
            false => assert!(reply.status() == 502 || reply.body.is_empty()),
        }
    }
}

#[test]
fn a_label_that_names_no_coding_leaves_the_body_searched_as_text() {
    let upstream = Upstream::start(|request, wire| {
        let coding = format!("Content-Encoding: {}", request.header("x-label").unwrap());
        wire.reply(200, &["Content-Type: text/plain", &coding], format!("a {PASSWORD}"));
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    for label in ["UTF-8", "none", "binary", "ISO-8859-1", "aws-chunked"] {
        let response = keyward.send("GET /extapi", &[&auth, &format!("x-label: {label}")]);
        assert_eq!(response.text(), format!("a {}", "*".repeat(PASSWORD.len())), "{label}");
    }
    keyward.send("GET /extapi", &[&auth, "x-label: br"]).is_refusal(502, "reply_withheld");
}

#[test]
fn text_that_is_stored_as_brotli_or_zstd_is_searched_and_passed() {
    let numbers: String = (0..20_000).map(|number| format!("{number},")).collect();
    for (coding, headers) in
        [("br", &["Content-Encoding: br"]), ("zstd", &["Content-Encoding: zstd"])]
    {
        for text in [numbers.clone(), format!("{PASSWORD}{numbers}")] {
            let stored = compress(coding, text.as_bytes());
            let served = stored.clone();
            let whole = Upstream::start(move |_, wire| wire.reply(200, headers, &served));
            let pieces = ranged(stored.clone(), headers);
            for (upstream, range, start) in
                [(whole, "a: b", 0), (pieces, "Range: bytes=9000-", 9000)]
            {
                let (keyward, auth) = Keyward::before(&upstream, "");
                let reply = keyward.send("GET /extapi", &[&auth, range]);
                match text == numbers {
                    true => assert!(reply.whole && reply.body == stored[start..], "{coding}"),
                    false => assert!(reply.status() == 502 || reply.body.is_empty(), "{coding}"),
                }
            }
        }
    }
}

#[test]
fn the_public_id_in_a_key_passes() {
    let reply = r#"{"app_id":1234567890123456,"key":"LONG-SECRET"}"#;
    let upstream = Upstream::start(move |_, wire| wire.reply(200, &[], reply));
    let credential = "{query: {name: key, value: '1234567890123456|LONG-SECRET'}}";
    let (keyward, auth) = Keyward::with_token(&format!(
        "routes: {{a: {{path: /, upstream: '{}', credential: {credential}}}}}",
        upstream.url()
    ));
    assert_eq!(keyward.send("GET /", &[&auth]).text(), reply.replace("LONG-SECRET", "***********"));
}

#[test]
fn check_warns_of_a_secret_that_ordinary_text_holds() {
    let oauth = "credential: {oauth2: {token_url: 'https://a.test', client_id: a, client_secret: {file: key}}}";
    for keys in [
        "credential: {basic: {username: svc, password: {file: key}}}",
        "credential: {bearer: {file: key}}",
        "request_headers: {set: {X-Key: {file: key}}}",
        oauth,
    ] {
        let keyward = Keyward::prepare(&format!(
            "routes: {{a: {{path: /, upstream: 'https://a.test', {keys}}}}}"
        ));
        for (secret, is_common) in [
            ("postgres", true),
            ("Administrator", true),
            ("20261224", true),
            ("qZxKwPrt", false),
            (PASSWORD, false),
        ] {
            keyward.write("key", secret);
            let said = keyward.run(&["check"]).stderr;
            assert_eq!(
                (said.contains("ordinary text"), said.contains(secret)),
                (is_common, false),
                "{said}"
            );
        }
    }
}

#[test]
fn no_digest_of_other_bytes_than_those_sent_is_kept() {
    const DIGESTS: &[&str] =
        &["x-amz-checksum-crc32: a", "opc-content-md5: b", "Repr-Digest: c", "x-amz-meta-md5: d"];
    let names = |reply: &Message| {
        let all = DIGESTS.iter().filter_map(|line| reply.header(line.split(':').next().unwrap()));
        all.collect::<String>()
    };
    let small = ranged(b"0123456789abcdef".into(), DIGESTS);
    let (keyward, auth) = Keyward::before(&small, "");
    assert_eq!(names(&keyward.send("GET /extapi", &[&auth, "Range: bytes=0-9"])), "d");
    assert_eq!(names(&keyward.send("GET /extapi", &[&auth, "Range: bytes=0-"])), "abcd");

    let upstream = Upstream::start(|request, wire| match request.target() {
        "/v1/clean" => wire.reply(200, DIGESTS, "clean"),
        "/v1/echo" => wire.reply(200, DIGESTS, PASSWORD),
        _ => wire.reply(200, DIGESTS, ".".repeat(200_000) + PASSWORD),
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    let get = |path| keyward.send(&format!("GET /extapi/{path}"), &[&auth]);
    assert_eq!([names(&get("clean")), names(&get("echo"))], ["abcd", "d"]);
    assert!(!get("late").whole);
}
