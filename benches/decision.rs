//! Benchmarks route matching, token checks and the echo guard's search, without any sockets.

use std::hint::black_box;
use std::path::{Path, PathBuf};
use std::process::Command;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use keyward::bench::{Decider, echo_search};
use pingora_http::RequestHeader;

/// Writes a config with a mix of plain routes, templated routes and routes that match on the host.
fn write_config(folder: &Path, routes: usize) -> PathBuf {
    let route = |n: usize| {
        let path = [format!("/api/service{n}"), format!("/api/service{n}/{{id}}")];
        let hosts = if n % 5 == 4 { "match: {hosts: '*.example.com'}, " } else { "" };
        format!("  r{n}: {{path: '{}', {hosts}upstream: 'http://127.0.0.1:1/v1'}}\n", path[n % 2])
    };
    let path = folder.join("keyward.yaml");
    std::fs::write(&path, format!("routes:\n{}", (0..routes).map(route).collect::<String>()))
        .unwrap();
    path
}

fn request(route: usize, token: &str) -> RequestHeader {
    let mut head = RequestHeader::build(
        "GET",
        format!("/api/service{route}/orders/42?page=2").as_bytes(),
        None,
    )
    .unwrap();
    head.insert_header("Host", "proxy.example.com").unwrap();
    head.insert_header("auth-token", token).unwrap();
    head
}

fn matching(c: &mut Criterion) {
    for routes in [10, 1000] {
        let folder = tempfile::tempdir().unwrap();
        let decider = Decider::open(&write_config(folder.path(), routes)).unwrap();
        let requests: Vec<_> = (0..routes).map(|route| request(route, "")).collect();
        for (route, head) in requests.iter().enumerate() {
            assert_eq!(decider.route(head), Some(&*format!("r{route}")));
        }
        let mut turns = requests.iter().cycle();
        c.bench_function(&format!("match among {routes} routes"), |b| {
            b.iter(|| decider.route(black_box(turns.next().unwrap())))
        });
    }
}

fn admitting(c: &mut Criterion) {
    for (name, scope) in
        [("admit a token", &[][..]), ("admit a scoped token", &["--allow", "GET /orders/*"])]
    {
        let folder = tempfile::tempdir().unwrap();
        let config = write_config(folder.path(), 1);
        let keyward = |arguments: &[&str], field: &str| {
            let mut command = Command::new(env!("CARGO_BIN_EXE_keyward"));
            let output = command
                .args(arguments)
                .arg("--json")
                .env("KEYWARD_CONFIG", &config)
                .output()
                .unwrap();
            serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap()[field]
                .as_str()
                .unwrap()
                .to_owned()
        };
        let grant = keyward(&[&["grant", "create", "bench"], scope].concat(), "id");
        let head = request(0, &keyward(&["token", "issue", &grant], "access_token"));
        let decider = Decider::open(&config).unwrap();
        c.bench_function(name, |b| b.iter(|| assert!(decider.admits(black_box(&head)))));
    }
}

fn searching(c: &mut Criterion) {
    let record = |n| {
        format!(r#"{{"id":{n},"name":"Order {n} for customer {}","status":"open"}},"#, n * 7919)
    };
    let text = (0..2000).map(record).collect::<String>().into_bytes();
    let text = &text[..64 << 10];
    let search = echo_search(&["c3ZjOnRSN3EtWHcyLW1LOXotUGQ0dg", "tR7q-Xw2-mK9z-Pd4v"]);
    assert_eq!(search(b"... tR7q%2DXw2-mK9z-Pd4v ..."), 1);
    let mut group = c.benchmark_group("echo guard");
    group.throughput(Throughput::Bytes(text.len() as u64));
    group.bench_function("64 KiB of JSON", |b| b.iter(|| search(black_box(text))));
}

criterion_group!(benches, matching, admitting, searching);
criterion_main!(benches);
