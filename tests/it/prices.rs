//! A call is priced as its vendor bills it.

use crate::harness::*;
use crate::meters::JSON;

/// Answers with the request's `reply` field. A list is sent as a stream of events.
pub fn answer_as_told(request: &Message, wire: &mut Wire) {
    let asked: Value = serde_json::from_slice(&request.body).unwrap_or_default();
    let Some(events) = asked["reply"].as_array() else {
        return wire.reply(200, &[JSON], asked["reply"].to_string());
    };
    let events: String = events.iter().map(|event| format!("data: {event}\n\n")).collect();
    wire.reply(200, &["Content-Type: text/event-stream"], events);
}

pub fn post(keyward: &Keyward, auth: &str, path: &str, body: &Value) -> Message {
    let line = format!("POST /extapi{path}");
    send(keyward.address, &line, &[auth, JSON], body.to_string().as_bytes())
}

/// Makes one call with a new grant, and returns the grant's usage.
pub fn usage_of(keyward: &Keyward, path: &str, body: &Value) -> Value {
    let auth = keyward.auth(&["--spend", "100/day", "--budget", "10000000/day"]);
    let response = post(keyward, &auth, path, body);
    assert_eq!(response.status(), 200, "{body}: {}", response.text());
    used(keyward, &auth)
}

/// Returns how much of `--spend 100/day` and `--budget 10000000/day` a grant has used.
pub fn used(keyward: &Keyward, auth: &str) -> Value {
    let shown = keyward.send("GET /token", &[auth]).json();
    let spend = 100.0 - shown["spend"]["remaining"].as_f64().unwrap();
    let units = 10_000_000 - shown["budget"]["remaining"].as_u64().unwrap();
    json!([units, format!("{spend:.6}")])
}

#[test]
fn each_billed_item_has_its_price() {
    let upstream = Upstream::start(answer_as_told);
    let config = "meter: openai, prices: {small: {input: 1}, big: {input: 3, output: 15, cached: 0.3, \
                  cache_write: 3.75, cache_write_1h: 6, audio_input: 40, audio_output: 80, \
                  image_output: 30, search: 0.01, tiers: {priority: {input: 6, output: 30}}, \
                  above: {200000: {input: 6, output: 22.5}}}}";
    let (keyward, _) = Keyward::before(&upstream, config);
    let plain = json!({"input_tokens": 1000, "output_tokens": 100});
    let search = |action| json!({"type": "web_search_call", "action": {"type": action}});
    let cache = json!({"cache_creation_input_tokens": 3000, "cache_read_input_tokens": 1000,
                       "cache_creation": {"ephemeral_1h_input_tokens": 1000}});
    let audio = json!({"prompt_tokens": 100, "prompt_tokens_details": {"audio_tokens": 100},
                       "completion_tokens": 10, "completion_tokens_details": {"audio_tokens": 10}});
    let image = json!({"candidatesTokenCount": 1000,
                       "candidatesTokensDetails": [{"modality": "IMAGE", "tokenCount": 1000}]});
    let advised = json!({"input_tokens": 1000, "iterations": [
        {"input_tokens": 1000}, {"input_tokens": 2000, "model": "small"}]});
    for (reply, units, spend) in [
        (json!({"usage": plain}), 1100, "0.004500"),
        (json!({"usage": plain, "model": "small-2026-01-31"}), 1100, "0.001100"),
        (json!({"usage": plain, "service_tier": "priority"}), 1100, "0.009000"),
        (json!({"usage": {"input_tokens": 300_000, "output_tokens": 100}}), 300_100, "1.802250"),
        (json!({"usage": cache}), 4000, "0.013800"),
        (json!({"usage": audio}), 110, "0.004800"),
        (json!({"usageMetadata": image}), 1000, "0.030000"),
        (json!({"usage": advised}), 3000, "0.005000"),
        (
            json!([{"response": {"usage": plain,
                                 "output": [search("search"), search("open_page"), search("search")]}}]),
            1100,
            "0.024500",
        ),
    ] {
        let body = json!({"model": "big", "reply": reply});
        assert_eq!(usage_of(&keyward, "/responses", &body), json!([units, spend]), "{body}");
    }
}

#[test]
fn a_price_list_is_read_overridden_and_reloaded() {
    let upstream = Upstream::start(answer_as_told);
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("prices.json");
    let write = |input: Value| {
        let model = json!({"input_cost_per_token": input, "output_cost_per_token": 1.5e-5,
                           "input_cost_per_token_flex": 1e-6, "notes": "x".repeat(5 << 20)});
        let list = json!({"listed": model, "alias": {"alias_of": "listed"},
                          "own": {"input_cost_per_token": 1}, "art": {"output_cost_per_image": 1}});
        std::fs::write(&file, list.to_string()).unwrap();
    };
    write(json!(3e-6));
    let config = format!("meter: openai, price_list: {file:?}, prices: {{own: {{input: 7}}}}");
    let (keyward, _) = Keyward::before(&upstream, &config);
    let spend = |model: &str, tier: &str| {
        let reply = json!({"service_tier": tier, "usage": {"input_tokens": 1000}});
        usage_of(&keyward, "/responses", &json!({"model": model, "reply": reply}))[1].take()
    };
    assert_eq!(
        [spend("listed", "default"), spend("alias", "flex"), spend("own", "flex")],
        ["0.003000", "0.001000", "0.007000"]
    );
    let auth = keyward.auth(&["--spend", "1/day"]);
    post(&keyward, &auth, "/responses", &json!({"model": "art"}))
        .is_refusal(403, "body_not_allowed");

    write(json!(4e-6));
    keyward.reload();
    assert_eq!(spend("listed", "default"), "0.004000");
    write(json!("cheap"));
    assert_has(&keyward.fails(78, &["check"]), r#"entry "listed", input_cost_per_token must be"#);
    for (content, cause) in [("{\n\"a\": {", "at line 2"), ("{}", "no entry has a price")] {
        std::fs::write(&file, content).unwrap();
        assert_has(&keyward.fails(78, &["check"]), cause);
    }
}

#[test]
fn estimates_come_from_text_and_a_failure_is_free() {
    let upstream = Upstream::start(|request, wire| match request.target() {
        "/v1/audio/speech" => wire.reply(200, &["Content-Type: audio/mpeg"], vec![0; 480_000]),
        "/v1/dropped" => wire.close(),
        _ => answer_as_told(request, wire),
    });
    let (keyward, _) =
        Keyward::before(&upstream, "meter: openai, prices: {'*': {input: 3, output: 15}}");
    let speech = json!({"input": "é".repeat(500)});
    assert_eq!(usage_of(&keyward, "/audio/speech", &speech), json!([500, "0.007500"]));
    let silent = json!({"reply": {"duration": 600, "text": "Hm."}});
    assert_eq!(usage_of(&keyward, "/audio/transcriptions", &silent), json!([600, "0.001800"]));
    let mut events = vec![json!({"delta": {"text": "word"}}); 1001];
    events[0] = json!({"message": {"usage": {"input_tokens": 10, "output_tokens": 1}}});
    let unfinished = json!({"max_tokens": 1000, "reply": events});
    assert_eq!(usage_of(&keyward, "/messages", &unfinished)[0], 1010);
    let overloaded = json!({"reply": [{"type": "error", "error": {"type": "overloaded_error"}}]});
    assert_eq!(usage_of(&keyward, "/messages", &overloaded), json!([0, "0.000000"]));

    let auth = keyward.auth(&["--spend", "100/day", "--budget", "10000000/day"]);
    post(&keyward, &auth, "/dropped", &json!({})).is_refusal(502, "upstream_failed");
    let usage = json!({"reply": {"usage": {"input_tokens": 1}}});
    assert_eq!(post(&keyward, &auth, "/messages", &usage).status(), 200);
    assert_eq!(used(&keyward, &auth), json!([1, "0.000003"]));
}

on_both_stores!(a_call_without_a_price_is_shown_as_unpriced);

fn a_call_without_a_price_is_shown_as_unpriced(mut fleet: Fleet) {
    fleet.upstream = Upstream::start(answer_as_told);
    fleet.reconfigure("", "meter: openai, prices: {m: {input: 1}}");
    let auth = fleet.a.auth(&[]);
    let call = |model| {
        let body = json!({"model": model, "reply": {"usage": {"input_tokens": 1000}}});
        assert_eq!(post(&fleet.a, &auth, "/messages", &body).status(), 200);
    };
    call("new");
    eventually("the unpriced call", || fleet.b.ok(&["usage"]).contains(" 1000   unpriced "));
    assert_eq!(fleet.a.logged("units", 1000)["unpriced"], true);
    call("m");
    eventually("the priced call", || fleet.b.json(&["usage"])[0]["spend"] == 0.001);
    assert_eq!(fleet.b.json(&["usage"])[0]["unpriced"], 1);
}
