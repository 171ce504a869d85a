//! Realistic requests and responses, generated from a seed, must pass through Keyward unchanged.

use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use fastrand::Rng;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::harness::*;

const FILE_NAMES: [&str; 10] = [
    "Invoice #1042.pdf",
    "a;b (copy).txt",
    "100% sure?.md",
    "Résumé_final..docx",
    "報告書（１）.xlsx",
    "отчёт 2026.csv",
    "تقرير.pdf",
    "รายงาน.txt",
    "😀 + 😀.png",
    "kw_total.json",
];

const TYPES: [&str; 12] = [
    "application/json",
    "application/problem+json; charset=utf-8",
    "application/x-ndjson",
    "application/xml",
    "application/x-www-form-urlencoded",
    "multipart/form-data; boundary=x",
    "text/html; charset=Shift_JIS",
    "text/csv; charset=cp874",
    "text/plain; charset=IBM437",
    "text/event-stream",
    "application/octet-stream",
    "image/png",
];

struct Traffic(Rng);

impl Traffic {
    fn pick<T: Copy>(&mut self, all: &[T]) -> T {
        all[self.0.usize(..all.len())]
    }

    fn bytes(&mut self, most: usize) -> Vec<u8> {
        (0..self.0.usize(1..most)).map(|_| self.0.u8(..)).collect()
    }

    /// Returns a random pagination cursor. A third of the cursors contain text that looks like a
    /// Keyward secret, which is far more often than in real traffic.
    fn cursor(&mut self) -> String {
        let [start, end] = [(); 2].map(|()| BASE64_URL_SAFE_NO_PAD.encode(self.bytes(300)));
        let letters: String = (0..43).map(|_| self.0.alphanumeric()).collect();
        format!("{start}{}{letters}{end}", self.pick(&["kw_", "kwg_", "", "", "", ""]))
    }

    fn id(&mut self) -> String {
        match self.0.u8(..5) {
            0 => self.0.u64(..).to_string(),
            1 => format!("kw_{:032x}{:032x}", self.0.u128(..), self.0.u128(..)),
            2 => format!("eyJhbGciOiJSUzI1NiJ9.{}.{}", self.cursor(), self.cursor()),
            3 => self.cursor(),
            _ => utf8_percent_encode(self.pick(&FILE_NAMES), NON_ALPHANUMERIC).to_string(),
        }
    }

    fn content(&mut self) -> Vec<u8> {
        let most = self.pick(&[30, 3000, 150_000]);
        match self.0.u8(..4) {
            0 => self.bytes(most),
            1 => BASE64_STANDARD.encode(self.bytes(most)).into(),
            2 => format!("{:?}", self.bytes(most / 5)).into(),
            _ => json!({"next": self.cursor(), "name": self.pick(&FILE_NAMES), "id": self.id()})
                .to_string()
                .into(),
        }
    }

    /// Returns a message with a random body, its content headers, and a random value for each
    /// header in `names`.
    fn message(&mut self, line: String, names: &[&str]) -> Message {
        let coding = self.pick(&["identity", "identity", "gzip", "deflate", "br", "zstd"]);
        let body = compress(coding, &self.content());
        let mut headers = vec![
            ("content-type".into(), self.pick(&TYPES).into()),
            ("content-encoding".into(), coding.into()),
            ("content-length".into(), body.len().to_string()),
        ];
        headers.extend(names.iter().map(|name| (name.to_string(), format!("a={}", self.id()))));
        Message { line, headers, body, whole: true }
    }

    fn request(&mut self) -> Message {
        let method = self.pick(&["POST", "PUT", "PATCH", "DELETE", "GET", "PROPFIND"]);
        let line = format!(
            "{method} /{}/{}?cursor={}&&b&id={}",
            self.id(),
            self.id(),
            self.cursor(),
            self.id()
        );
        self.message(
            line,
            &["cookie", "referer", "if-none-match", "idempotency-key", "x-own", "x-own"],
        )
    }

    fn response(&mut self) -> Message {
        let line = format!("HTTP/1.1 {}", self.pick(&[200, 201, 400, 404, 409, 429, 500]));
        self.message(
            line,
            &["etag", "x-next-cursor", "content-disposition", "content-digest", "x-own", "x-own"],
        )
    }
}

fn lines(message: &Message) -> Vec<String> {
    message.headers.iter().map(|(name, value)| format!("{name}: {value}")).collect()
}

/// Asserts that a message arrived unchanged, apart from the headers that Keyward is documented to
/// add. `added` lists the prefixes of their names, separated by spaces.
#[track_caller]
fn assert_same(arrived: &Message, sent: &Message, added: &str) {
    let fields = |message: &Message| {
        let lowered =
            message.headers.iter().map(|(name, value)| (name.to_lowercase(), value.clone()));
        let mut kept: Vec<_> = lowered
            .filter(|(name, _)| !added.split(' ').any(|own| name.starts_with(own)))
            .collect();
        kept.sort_by_key(|(name, _)| name.clone());
        kept
    };
    assert_eq!(fields(arrived), fields(sent), "{}", arrived.line);
    assert!(arrived.whole && arrived.body == sent.body, "{:?}", lines(sent));
}

#[test]
fn requests_and_responses_arrive_unchanged_apart_from_the_documented_edits() {
    let next = Arc::new(Mutex::new(Message::default()));
    let planned = next.clone();
    let upstream = Upstream::start(move |_, wire| {
        let response = planned.lock().unwrap().clone();
        let head = format!("{} Fine\r\n{}\r\n\r\n", response.line, lines(&response).join("\r\n"));
        wire.send(head);
        response.body.chunks(9000).for_each(|piece| _ = wire.send(piece));
    });
    let (keyward, auth) = Keyward::before(&upstream, "");
    let mut http1 = Wire::connect(keyward.address);
    let mut http2 = Http2::connect(keyward.address, None).unwrap();
    let mut traffic = Traffic(Rng::with_seed(1));
    for turn in 0..300 {
        let (sent, answer) = (traffic.request(), traffic.response());
        *next.lock().unwrap() = answer.clone();
        let line = format!("{} /extapi{}", sent.method(), sent.target());
        let lines = lines(&sent);
        let headers: Vec<_> = lines.iter().chain([&auth]).map(String::as_str).collect();
        let reply = match turn % 2 {
            0 => http1.send(request(&line, &headers, b"")).send(&sent.body).message(),
            _ => http2.send(&line, &headers, body(sent.body.clone())),
        };
        assert_eq!(reply.status(), answer.status(), "{line}: {}", reply.text());
        assert_same(&reply, &answer, "date connection x-request-id cache-control");
        let seen = upstream.last();
        assert_eq!(
            (seen.method(), seen.target()),
            (sent.method(), &*format!("/v1{}", sent.target()))
        );
        assert_same(&seen, &sent, "host authorization x-forwarded- x-request-id");
    }
}
