//! A meter reads the cost of each call, whatever the client does.

use std::io::Write;

use crate::harness::*;

pub const JSON: &str = "Content-Type: application/json";
const USAGE: &str = r#""usage":{"prompt_tokens":20,"completion_tokens":3,"prompt_tokens_details":{"cached_tokens":8}}"#;
pub const PRICED: &str = "meter: openai, prices: {small: {input: 0.15, cached: 0.01875, output: 0.6}, 's*': {input: 1000}}";

/// Answers like OpenAI's chat API, with a usage of 23 model tokens. The request's `pause` field
/// delays the usage by that many milliseconds.
pub fn answer_completions(request: &Message, wire: &mut Wire) {
    let asked: Value = serde_json::from_slice(&request.body).unwrap_or_default();
    let wait = || lag(asked["pause"].as_u64().unwrap_or(0));
    if asked["stream"] != true {
        wait();
        return wire.reply(200, &[JSON], format!(r#"{{"choices":[],{USAGE}}}"#));
    }
    wire.begin_stream("text/event-stream").send_chunk("data: {\"choices\":[1]}\n\n");
    wait();
    if asked["stream_options"]["include_usage"] == true {
        wire.send_chunk(format!("data: {{\"choices\":[],{USAGE}}}\n\n"));
    }
    wire.send_chunk("data: [DONE]\n\n").send_chunk("");
}

pub fn completion(auth: &str, body: &Value) -> Vec<u8> {
    request("POST /extapi/chat/completions", &[auth, JSON], body.to_string().as_bytes())
}

#[track_caller]
fn assert_usage(keyward: &Keyward, units: u64, estimated: u64) {
    eventually("the units", || keyward.json(&["usage"])[0]["units"].as_u64() >= Some(units));
    let row = keyward.json(&["usage"])[0].take();
    assert_eq!([&row["units"], &row["estimated"]], [units, estimated]);
}

#[test]
fn a_stream_is_metered_whether_or_not_its_client_asks_and_the_client_gets_what_it_asked_for() {
    let upstream = Upstream::start(answer_completions);
    let (keyward, auth) = Keyward::before(&upstream, PRICED);
    let declined = [json!(null), json!({}), json!({"include_usage": false}), json!({"other": 1})];
    let bodies = declined
        .map(|options| json!({"model": "small", "stream": true, "stream_options": options}));
    for body in bodies.into_iter().chain([json!({"model": "small", "stream": true})]) {
        let response = Wire::connect(keyward.address).send(completion(&auth, &body)).message();
        assert_eq!(response.text(), "data: {\"choices\":[1]}\n\ndata: [DONE]\n\n");
    }
    for stream in [true, false] {
        let body =
            json!({"model": "small", "stream": stream, "stream_options": {"include_usage": true}});
        assert_has(
            &Wire::connect(keyward.address).send(completion(&auth, &body)).message().text(),
            USAGE,
        );
        assert_eq!(upstream.last().text(), body.to_string());
    }
    assert_eq!(keyward.status(&auth), 200);
    assert_usage(&keyward, 7 * 23, 0);
    assert_has(&keyward.ok(&["usage"]), " 0.00002625 ");
    assert_eq!(keyward.logged("units", 23)["route"], "extapi");
}

#[test]
fn with_finish_a_client_that_leaves_pays_in_full_even_across_a_reload() {
    let upstream = Upstream::start(answer_completions);
    let (keyward, auth) = Keyward::before(&upstream, "meter: openai, on_hangup: finish");
    let [streamed, whole] = [true, false].map(|stream| json!({"stream": stream, "pause": 2000}));
    let mut wires = [&streamed, &whole].map(|body| {
        let mut wire = Wire::connect(keyward.address);
        wire.send(completion(&auth, body));
        wire
    });
    assert!(wires[0].head().is_some() && wires[0].chunk().is_some());
    let mut http2 = Http2::connect(keyward.address, None).unwrap();
    let stream =
        http2.open("POST /extapi/chat/completions", &[&auth, JSON], body(streamed.to_string()));
    eventually("all three calls", || upstream.seen().len() == 3);
    drop((wires, stream, http2));
    keyward.reload();
    assert_usage(&keyward, 3 * 23, 0);
    assert_eq!(keyward.logged("code", "client_closed")["units"], 23);
}

#[test]
fn a_number_is_read_in_any_offered_coding_and_is_estimated_where_it_is_missing() {
    let upstream = Upstream::start(|request, wire| {
        let body = format!(
            r#"{{"meta":{{"cost":6.5}},"pad":"{}","x":{{"meta":{{"cost":0}}}}}}"#,
            "x".repeat(300_000)
        );
        let mut zlib = flate2::write::ZlibEncoder::new(Vec::new(), <_>::default());
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), <_>::default());
        zlib.write_all(body.as_bytes()).and_then(|()| gzip.write_all(body.as_bytes())).unwrap();
        assert_eq!(request.header("range"), None);
        match (request.target(), request.header("accept-encoding").unwrap()) {
            ("/v1/text", _) => wire.reply(200, &["Content-Type: text/plain"], body),
            ("/v1/missing", _) => wire.reply(404, &[], ""),
            (_, "gzip") => {
                wire.reply(200, &[JSON, "Content-Encoding: gzip"], gzip.finish().unwrap())
            }
            (_, "deflate") => {
                wire.reply(200, &[JSON, "Content-Encoding: deflate"], zlib.finish().unwrap())
            }
            (_, coding) => wire.reply(200, &[JSON, &format!("Content-Encoding: {coding}")], body),
        }
    });
    let (keyward, auth) =
        Keyward::before(&upstream, "echo_guard: false, meter: {json: meta.cost, max_cost: 100}");
    for (path, coding) in
        [("x", "br, gzip"), ("x", "deflate"), ("x", "zstd"), ("text", "gzip"), ("missing", "gzip")]
    {
        keyward.send(
            &format!("GET /extapi/{path}"),
            &[&auth, &format!("Accept-Encoding: {coding}"), "Range: bytes=9-"],
        );
    }
    assert_usage(&keyward, 3 * 7 + 100, 1);
}

#[test]
fn a_response_that_breaks_off_is_estimated_and_a_request_never_sent_is_free() {
    let upstream = Upstream::start(|_, wire| {
        let start = r#"data: {"message":{"usage":{"input_tokens":10,"output_tokens":1}}}"#;
        let text = r#"data: {"delta":{"type":"text_delta","text":"word"}}"#;
        let events = format!("{start}\n\n{}", format!("{text}\n\n").repeat(1000));
        wire.begin_stream("text/event-stream").send_chunk(events).close();
    });
    let (keyward, auth) = Keyward::before(&upstream, "meter: anthropic");
    let call = || {
        Wire::connect(keyward.address)
            .send(completion(&auth, &json!({"max_tokens": 500})))
            .message()
    };
    assert!(!call().whole);
    drop(upstream);
    call().is_refusal(502, "upstream_unreachable");
    assert_usage(&keyward, 10 + 500, 1);
}
