//! Tests of `--require` and `--tool`. A body is checked before any of it reaches the upstream.

use crate::harness::*;

const JSON: &str = "Content-Type: application/json";

#[test]
fn a_body_passes_unchanged_only_if_no_parser_could_read_another_value() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    let auth = keyward.auth(&["--require", "model=small,medium-*", "--require", "options.n=1"]);
    let post = |target: &str, headers: &[&str], body: &str| {
        send(
            keyward.address,
            &format!("POST /extapi/{target}"),
            &[&[&*auth], headers].concat(),
            body.as_bytes(),
        )
    };
    let good = r#" {"mod\u0065l":"medium-2", "options":{"n":1}, "x":{"model":"large","Model":1}} "#;
    let with = |more: &str| format!(r#"{{"model":"small","options":{{"n":1}},{more}}}"#);
    for (body, cause) in [
        (good.replace("medium-2", "large"), "a value that"),
        (good.replace("\"medium-2\"", "[\"small\"]"), "a value that"),
        (good.replace("medium-2", "medium-\\u0000"), "a value that"),
        ("{}".into(), "missing"),
        (String::new(), "missing"),
        (with(r#""model":"large""#), "repeated"),
        (with(r#""MODEL":"large""#), "spelt"),
        (with(r#""options.n":9"#), "spelt"),
        (format!("{good}{{}}"), "trailing"),
        (format!("\u{feff}{good}"), "not one JSON value"),
        (format!("[{good},{{}}]"), "missing"),
        ("[]".into(), "batch"),
        (format!("[[{good}]]"), "batch"),
    ] {
        assert_has(&post("x", &[JSON], &body).is_refusal(403, "body_not_allowed").text(), cause);
    }
    for headers in [
        &[][..],
        &["Content-Type: application/x-www-form-urlencoded"],
        &["Content-Type: application/json; charset=utf-7"],
        &["Content-Type: application/json; a=application/x-www-form-urlencoded"],
        &["Content-Type: application/json; charset*=utf-8''utf-7"],
        &["Content-Type: application/x-www-form-urlencoded+json"],
        &[JSON, "Content_Type: text/xml"],
        &[JSON, "Content-Encoding: gzip"],
    ] {
        post("x", headers, good).is_refusal(403, "body_not_allowed");
    }
    post("x?Model[]=large", &[JSON], good).is_refusal(403, "body_not_allowed");
    keyward
        .send("GET /extapi/x", &[&auth, "Connection: Upgrade", "Upgrade: websocket"])
        .is_refusal(403, "body_not_allowed");
    upstream.saw(0);

    for media in [
        "Application/JSON; charset=\"UTF-8\"",
        "application/x-amz-json-1.0",
        "application/vnd.elasticsearch+json; compatible-with=8",
        "application/json;odata.metadata=minimal;IEEE754Compatible=false;charset=utf-8",
        "application/vnd.api+json; ext=\"https://jsonapi.org/ext/atomic\"",
    ] {
        assert_eq!(post("x", &[&format!("Content-Type: {media}")], good).status(), 200, "{media}");
    }
    assert_eq!(upstream.last().text(), good);
    assert_eq!(keyward.status(&auth), 200);
    assert_has(&keyward.fails(2, &["grant", "create", "a", "--require", "model"]), "--require");
}

#[test]
fn only_the_named_tools_are_called_and_other_messages_pass() {
    let upstream = Upstream::start(answer_streams);
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    let auth = keyward.auth(&["--tool", "search_*"]);
    let call = |name: &str| json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": name}});
    let post = |header: &str, body: Value| {
        send(keyward.address, "POST /extapi", &[&auth, JSON, header], body.to_string().as_bytes())
            .status()
    };
    for body in [call("search_a"), json!({"method": "tools/list"}), json!({"id": 1, "result": {}})]
    {
        assert_eq!(post("a: b", body), 200);
    }
    for body in [
        call("delete"),
        json!([call("search_a"), call("delete")]),
        json!({"method": "Tools/Call", "params": {"name": "delete"}}),
        json!({"method": ["tools/call"], "params": {"name": "delete"}}),
        json!({"method": "tools/call", "params": ["delete"]}),
        json!({"method": "tools/call", "params": {"name": "search_a", "Name": "delete"}}),
    ] {
        assert_eq!(post("a: b", body), 403);
    }
    assert_eq!(post("Mcp-Name: delete", call("search_a")), 403);
    upstream.saw(3);

    let sent =
        request("POST /extapi/events", &[&auth, JSON], call("search_a").to_string().as_bytes());
    let mut events = Wire::connect(keyward.address);
    assert!(events.send(sent).head().is_some() && events.chunk().is_some());
    keyward.ok(&["grant", "update", "acme", "--tool", "search_b"]);
    assert!(events.chunk().is_none());
}

#[test]
fn large_bodies_take_turns_at_their_memory_and_one_past_the_limit_is_refused() {
    let upstream = Upstream::ok();
    let limits = "limits: {checked_body: 2MiB, checked_bodies: 3MiB, stall: 5s}\n";
    let keyward = Keyward::start(&format!("{limits}{}", route(&upstream.url(), "")));
    let auth = keyward.auth(&["--require", "model=small"]);
    let body = |size| json!({"image": "x".repeat(size), "model": "small"}).to_string();
    let chunked = |body: &str| {
        let mut wire = keyward.open("POST /extapi", &[&auth, JSON, "Transfer-Encoding: chunked"]);
        wire.send_chunk(body).send_chunk("").message()
    };
    let large = body(2_000_000);
    let statuses = at_once(8, |turn| match turn % 2 {
        0 => send(keyward.address, "POST /extapi", &[&auth, JSON], large.as_bytes()).status(),
        _ => chunked(&large).status(),
    });
    assert_eq!(statuses, [200; 8]);
    assert!(upstream.seen().iter().all(|seen| seen.body == large.as_bytes()));
    chunked(&body(2_100_000)).is_refusal(413, "body_too_large");

    // A slow upload keeps its share of `checked_bodies`. A second upload waits for memory, and is
    // refused when the wait times out.
    let mut slow = keyward.open("POST /extapi", &[&auth, JSON, "Content-Length: 2000000"]);
    slow.send(&large[..100_000]).wait_until_read();
    std::thread::scope(|scope| {
        let second = scope.spawn(|| chunked(&large[..100_000]));
        eventually("the refusal", || {
            slow.send("x").tcp().peer_addr().is_ok() && second.is_finished()
        });
        second.join().unwrap().is_refusal(503, "too_many_bodies");
    });
    upstream.saw(8);
}

#[test]
fn the_upstream_gets_each_checked_value_from_one_source_and_the_headers_that_it_needs() {
    let upstream = Upstream::ok();
    let url = upstream.url();
    let metered = "meter: openai, prices: {small: {input: 1}, big: {input: 9}}";
    let keyward = Keyward::start(&format!(
        "routes:
  extapi: {{path: /extapi, upstream: '{url}', {metered}}}
  captured: {{path: '/captured/{{m}}', upstream: '{url}?model={{m}}', {metered}}}
  fixed: {{path: /fixed, upstream: '{url}?model=small', {metered}}}
  untyped: {{path: /untyped, upstream: '{url}', {metered}, request_headers: {{remove: Content-Type}}}}"
    ));
    for terms in ["--require=model=small", "--spend=5/day"] {
        let routes =
            ["extapi", "captured", "fixed", "untyped"].map(|name| format!("--route={name}"));
        let auth = keyward.auth(&[terms, &routes[0], &routes[1], &routes[2], &routes[3]]);
        let post = |target: &str, header: &str| {
            let line = format!("POST {target}");
            send(keyward.address, &line, &[&auth, JSON, header], br#"{"model":"small"}"#)
        };
        assert_eq!(post("/extapi?models=1", "Connection: Content-Type").status(), 200);
        assert_eq!(upstream.last().header("content-type"), Some("application/json"));
        assert_eq!(post("/fixed", "a: b").status(), 200);
        for (target, header) in [
            ("/extapi?Model=big", "a: b"),
            ("/extapi?a;[model]=big", "a: b"),
            ("/extapi?model[]=big", "a: b"),
            ("/extapi", "X-Original-URL: /extapi?model=big"),
            ("/captured/big", "a: b"),
            ("/untyped", "a: b"),
        ] {
            post(target, header).is_refusal(403, "body_not_allowed");
        }
    }
    upstream.saw(4);
}

#[test]
fn mcps_headers_pass_only_where_they_repeat_the_body() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    let call = json!({"method": "tools/call", "params": {"name": "search_é", "arguments": {"region": "eu"}}});
    let call = call.to_string();
    for terms in ["--tool=search_*", "--require=params.arguments.region=eu"] {
        let auth = keyward.auth(&[terms]);
        let status = |method: &str, header, body: &str| {
            send(
                keyward.address,
                &format!("{method} /extapi"),
                &[&auth, JSON, header],
                body.as_bytes(),
            )
            .status()
        };
        for header in
            ["Mcp-Method: tools/call", "Mcp-Name: =?base64?c2VhcmNoX8Op?=", "Mcp-Param-Region: eu"]
        {
            assert_eq!(status("POST", header, &call), 200, "{header}");
        }
        for header in
            ["Mcp_Name: delete", "Mcp-Name: delete", "Mcp.Method: tools/call", "Mcp-Method: ping"]
        {
            assert_eq!(
                [status("POST", header, &call), status("GET", header, "")],
                [403; 2],
                "{header}"
            );
        }
        assert_eq!(status("POST", "Mcp-Name: delete", r#"{"method":"ping"}"#), 403);
        assert_eq!(status("POST", "Mcp-Param-Region: us", &call) == 403, terms.contains("region"));
    }
}
