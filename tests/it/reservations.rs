//! A call reserves no more than it can cost, and a call that the vendor does not bill is free.

use std::sync::{Arc, Barrier};

use crate::harness::*;
use crate::meters::{JSON, answer_completions, completion};
use crate::prices::{answer_as_told, post, usage_of, used};

pub const PRICES: &str = "meter: openai, prices: {m: {input: 3, output: 15}}";

#[test]
fn ten_ordinary_agent_calls_run_at_once() {
    // No call is answered until all ten have arrived.
    let all_arrived = Arc::new(Barrier::new(10));
    let upstream = Upstream::start(move |request, wire| {
        all_arrived.wait();
        answer_completions(request, wire);
    });
    let (keyward, _) = Keyward::before(&upstream, &format!("{PRICES}, max_output: 4000"));
    let auth = keyward.auth(&["--spend", "5/day"]);
    let tool =
        json!({"name": "mcp__x", "parameters": {"$schema": "http://json-schema.org/schema"}});
    let image = format!("data:image/png;base64,{}", "A".repeat(1 << 20));
    let content = json!([{"type": "text", "text": "Read \"https://example.com\"."},
                         {"type": "image_url", "image_url": {"url": image}}]);
    let body = json!({"model": "m", "tools": [{"type": "function", "function": tool}],
                      "messages": [{"role": "user", "content": content}]});
    let statuses = at_once(10, |_| post(&keyward, &auth, "/chat/completions", &body).status());
    assert_eq!(statuses, [200; 10]);
}

#[test]
fn max_output_is_added_in_each_apis_own_field_and_ask_usage_can_be_off() {
    let upstream = Upstream::start(answer_as_told);
    let (keyward, auth) =
        Keyward::before(&upstream, "meter: gemini, max_output: 70, ask_usage: false");
    for (path, sent, added) in [
        ("/chat/completions", json!({"model": "m", "stream": true}), json!({"max_tokens": 70})),
        ("/chat/completions", json!({"model": "gpt-5"}), json!({"max_completion_tokens": 70})),
        ("/chat/completions", json!({"max_completion_tokens": 900}), json!({})),
        ("/responses", json!({"max_output_tokens": null}), json!({"max_output_tokens": 70})),
        (
            "/models/m:generateContent",
            json!({"contents": []}),
            json!({"generationConfig": {"maxOutputTokens": 70}}),
        ),
        (
            "/models/m:generateContent",
            json!({"generation_config": {"seed": 1}}),
            json!({"generation_config": {"seed": 1, "maxOutputTokens": 70}}),
        ),
        ("/embeddings", json!({"input": "a"}), json!({})),
        ("/other", json!({"input": "a"}), json!({})),
    ] {
        assert_eq!(post(&keyward, &auth, path, &sent).status(), 200);
        let mut expected = sent.as_object().unwrap().clone();
        expected.extend(added.as_object().unwrap().clone());
        assert_eq!(upstream.last().json(), Value::from(expected), "{path}");
    }
}

#[test]
fn unbilled_calls_pass_a_used_up_budget() {
    let upstream = Upstream::start(answer_as_told);
    let (keyward, _) = Keyward::before(&upstream, PRICES);
    let auth = keyward.auth(&["--spend", "0.001/day"]);
    let dear = json!({"model": "m", "reply": {"usage": {"input_tokens": 1000}}});
    assert_eq!(post(&keyward, &auth, "/messages", &dear).status(), 200);
    for path in ["/messages", "/conversations", "/messages;/count_tokens/..;"] {
        assert_ne!(post(&keyward, &auth, path, &dear).status(), 200, "{path}");
    }
    for path in [
        "/messages/count_tokens",
        "/responses/input_tokens",
        "/models/m:countTokens",
        "/responses/r/cancel",
    ] {
        assert_eq!(post(&keyward, &auth, path, &dear).status(), 200, "{path}");
    }
    assert_eq!(post(&keyward, &auth, "/conversations", &json!({"items": []})).status(), 200);
    let upload = [&*auth, "Content-Type: multipart/form-data; boundary=b"];
    assert_eq!(send(keyward.address, "POST /extapi/files", &upload, b"--b--").status(), 200);
    assert_eq!(usage_of(&keyward, "/messages/count_tokens", &dear), json!([0, "0.000000"]));
}

#[test]
fn every_model_that_may_answer_needs_a_price() {
    let upstream = Upstream::start(answer_as_told);
    let prices = "meter: anthropic, prices: {'v.m:0': {input: 3}, m: {input: 1}}";
    let (keyward, _) = Keyward::before(&upstream, prices);
    let reply = json!({"usage": {"input_tokens": 1000}});
    let body = json!({"reply": reply});
    assert_eq!(usage_of(&keyward, "/model/v.m%3A0/invoke", &body), json!([1000, "0.003000"]));
    let auth = keyward.auth(&["--spend", "1/day"]);
    post(&keyward, &auth, "/messages", &json!({"model": "m", "models": ["big"]}))
        .is_refusal(403, "body_not_allowed");

    let (keyward, _) =
        Keyward::before(&upstream, "meter: openai, prices: {'*': {input: 2}, m: {input: 1}}");
    assert_eq!(usage_of(&keyward, "/responses", &body), json!([1000, "0.002000"]));
}

#[test]
fn a_rate_refuses_a_call_before_its_body_is_read() {
    let upstream = Upstream::start(answer_as_told);
    let (keyward, _) = Keyward::before(&upstream, PRICES);
    let auth = keyward.auth(&["--spend", "9/day", "--rate", "1/h"]);
    let call = |model| post(&keyward, &auth, "/messages", &json!({"model": model})).status();
    assert_eq!(["unpriced", "unpriced", "m"].map(call), [403, 403, 200]);
    let mut unfinished = completion(&auth, &json!({"model": "m"}));
    unfinished.pop();
    Wire::connect(keyward.address).send(unfinished).message().is_refusal(429, "rate_limited");
}

#[test]
fn a_compressed_request_is_read_within_the_limit() {
    let upstream = Upstream::start(answer_completions);
    let (keyward, _) = Keyward::before(&upstream, &format!("{PRICES}, max_body: 1MiB"));
    let auth = keyward.auth(&["--spend", "9/day"]);
    let call = |body: &[u8]| {
        let headers = [&*auth, JSON, "Content-Encoding: zstd"];
        send(keyward.address, "POST /extapi/chat/completions", &headers, body)
    };
    let compress = |body: Value| zstd::encode_all(body.to_string().as_bytes(), 1).unwrap();
    let plain = compress(json!({"model": "m", "text": "x".repeat(200_000)}));
    assert_eq!(call(&plain).status(), 200);
    assert_eq!(upstream.last().body, plain);

    assert_eq!(call(&compress(json!({"model": "m", "stream": true}))).status(), 200);
    assert_eq!(upstream.last().header("content-encoding"), None);
    assert_eq!(upstream.last().json()["stream_options"]["include_usage"], true);

    call(&compress(json!({"model": "unpriced"}))).is_refusal(403, "body_not_allowed");
    call(&[&plain[..], b"{}"].concat()).is_refusal(403, "body_not_allowed");
    assert_eq!(call(&compress(json!({"model": "m", "text": "x".repeat(2 << 20)}))).status(), 413);
    upstream.saw(2);
}

#[test]
fn a_transcription_is_judged_and_priced_by_its_form() {
    let upstream = Upstream::start(|_, wire| {
        wire.reply(200, &[JSON], r#"{"usage":{"type":"duration","seconds":60}}"#)
    });
    let (keyward, _) =
        Keyward::before(&upstream, "meter: openai, prices: {m: {input: 100}, n: {input: 1}}");
    let auth =
        keyward.auth(&["--spend", "100/day", "--budget", "10000000/day", "--require", "model=m,x"]);
    let status = |path: &str, models: &[&str]| {
        let part =
            |head, text| format!("--b\r\nContent-Disposition: form-data; {head}\r\n\r\n{text}\r\n");
        let fields: String = models.iter().map(|model| part(r#"name="model""#, *model)).collect();
        let body = fields + &part(r#"name="file"; filename="a.mp3""#, "sound") + "--b--\r\n";
        let headers = [&*auth, "Content-Type: multipart/form-data; boundary=b; charset=UTF-8"];
        send(keyward.address, &format!("POST /extapi{path}"), &headers, body.as_bytes()).status()
    };
    for models in [&["n"][..], &["x"], &["m", "n"], &[]] {
        assert_eq!(status("/audio/transcriptions", models), 403, "{models:?}");
    }
    assert_eq!(status("/responses", &["m"]), 403);
    let fallback = json!({"model": "m", "models": ["n"]});
    post(&keyward, &auth, "/responses", &fallback).is_refusal(403, "body_not_allowed");
    assert_eq!(status("/audio/transcriptions", &["m"]), 200);
    assert_eq!(used(&keyward, &auth), json!([60, "0.006000"]));
}
