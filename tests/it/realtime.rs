//! A realtime WebSocket is metered turn by turn.

use crate::harness::*;
use crate::prices::used;

const DONE: &str =
    r#"{"type":"response.done","response":{"usage":{"input_tokens":9000,"output_tokens":1000}}}"#;
/// A masked text frame with no payload.
const ASK: [u8; 6] = [0x81, 0x80, 0, 0, 0, 0];

/// Answers each message with one turn of 10,000 tokens.
fn answer_turns(_: &Message, wire: &mut Wire) {
    wire.send(
        "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
    );
    while wire.bytes(ASK.len()).is_some() {
        wire.send([&[0x81, DONE.len() as u8], DONE.as_bytes()].concat());
    }
}

fn open(keyward: &Keyward, auth: &str, target: &str) -> (u16, Wire) {
    let mut wire = Wire::connect(keyward.address);
    let headers = [auth, "Connection: Upgrade", "Upgrade: websocket"];
    let status =
        wire.send(request(&format!("GET /extapi{target}"), &headers, b"")).head().unwrap().status();
    (status, wire)
}

fn take_turn(wire: &mut Wire) -> bool {
    wire.send(ASK).bytes(2 + DONE.len()).is_some()
}

#[test]
fn each_turn_is_charged_and_a_used_up_budget_closes_the_socket() {
    let upstream = Upstream::start(answer_turns);
    let (keyward, _) =
        Keyward::before(&upstream, "meter: openai, prices: {m: {input: 3, output: 15}}");
    let auth = keyward.auth(&["--spend", "100/day", "--budget", "10000000/day"]);
    let (status, mut wire) = open(&keyward, &auth, "/realtime?model=m");
    assert!(status == 101 && take_turn(&mut wire) && take_turn(&mut wire));
    eventually("both turns", || used(&keyward, &auth) == json!([20_000, "0.084000"]));
    drop(wire);
    assert_eq!(keyward.logged("units", 20_000)["estimated"], Value::Null);

    let auth = keyward.auth(&["--budget", "15000/day"]);
    let (_, mut wire) = open(&keyward, &auth, "/realtime?model=m");
    assert!(take_turn(&mut wire) && take_turn(&mut wire));
    assert!(!take_turn(&mut wire));
    assert_eq!(open(&keyward, &auth, "/realtime?model=m").0, 429);
}

#[test]
fn a_rule_for_the_model_reads_the_query() {
    let upstream = Upstream::start(answer_turns);
    let (keyward, _) = Keyward::before(&upstream, "");
    let auth = keyward.auth(&["--require", "model=m"]);
    for (target, status) in [
        ("/realtime?model=m", 101),
        ("/realtime?deployment=m&x=1", 101),
        ("/realtime", 403),
        ("/realtime?model=big", 403),
        ("/realtime?model=m&Model=big", 403),
        ("/realtime?model=m&deployment=big", 403),
        ("/responses?model=m", 403),
    ] {
        assert_eq!(open(&keyward, &auth, target).0, status, "{target}");
    }
}
