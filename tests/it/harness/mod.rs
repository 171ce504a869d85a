//! The test harness. A test can start an upstream, the proxy or a client in one line each.

mod dns;
mod fleet;
mod keyward;
mod redis;
mod relay;
mod secure;
mod upstream;
mod wire;
mod wrk;

use std::net::{SocketAddr, TcpStream};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub use serde_json::{Value, json};

pub use self::dns::*;
pub use self::fleet::*;
pub use self::keyward::*;
pub use self::redis::*;
pub use self::relay::*;
pub use self::secure::*;
pub use self::upstream::*;
pub use self::wire::*;
pub use self::wrk::*;

/// The longest that a test waits for anything before it fails.
pub const PATIENCE: Duration = Duration::from_secs(25);

/// A well-formed token that was never issued.
pub const UNKNOWN_TOKEN: &str = "kw_0000000000000000000000000000000000000000000";

/// Returns an unused loopback address. The port is below the kernel's ephemeral range, so an
/// outgoing connection cannot take it before the test binds it.
pub fn free_address() -> SocketAddr {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| fastrand::u32(..20_000).into());
    let candidate = || {
        SocketAddr::from(([127, 0, 0, 1], 10_000 + (NEXT.fetch_add(1, Relaxed) % 20_000) as u16))
    };
    std::iter::repeat_with(candidate).find(|address| TcpStream::connect(address).is_err()).unwrap()
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "never happened: {what}");
        pause(20);
    }
}

/// Lets time pass, in a test which shows that nothing happens in that time. To wait until something
/// does happen, use `eventually`.
pub fn pause(millis: u64) {
    std::thread::sleep(Duration::from_millis(millis));
}

/// Makes a simulated client or server slow or idle. The delay is an input of the test.
pub fn lag(millis: u64) {
    pause(millis);
}

/// Runs `each` on `count` threads that start together.
pub fn at_once<T: Send>(count: usize, each: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (start, each) = (&std::sync::Barrier::new(count), &each);
    std::thread::scope(|scope| {
        let run = |index| {
            scope.spawn(move || {
                start.wait();
                each(index)
            })
        };
        (0..count)
            .map(run)
            .collect::<Vec<_>>()
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    })
}

/// Builds an archive from `records`, adding the header and the checksum.
pub fn archive(records: impl IntoIterator<Item = Value>) -> String {
    use sha2::Digest;
    let records = [json!({"keyward_archive": 2})].into_iter().chain(records);
    let lines: Vec<_> = records.map(|record| record.to_string()).collect();
    let checksum = json!({"sha256": hex::encode(sha2::Sha256::digest(lines.concat()))});
    format!("{}\n{checksum}\n", lines.join("\n"))
}

/// Returns the records of an archive, without the header and the checksum.
pub fn records(archive: &str) -> Vec<Value> {
    let lines = archive.lines().skip(1).map(|line| serde_json::from_str::<Value>(line).unwrap());
    lines.filter(|record| record.get("sha256").is_none()).collect()
}

pub fn count(statuses: &[u16], status: u16) -> usize {
    statuses.iter().filter(|own| **own == status).count()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("not text: {value}"))
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

pub fn signal(pid: u32, signal: nix::sys::signal::Signal) {
    let _ = nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid as i32), signal);
}

pub fn is_running(pid: u32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// Compresses `text`. `coding` is a `Content-Encoding` value.
pub fn compress(coding: &str, text: &[u8]) -> Vec<u8> {
    let fast = flate2::Compression::fast();
    let mut reader: Box<dyn std::io::Read> = match coding {
        "gzip" => Box::new(flate2::read::GzEncoder::new(text, fast)),
        "deflate" => Box::new(flate2::read::ZlibEncoder::new(text, fast)),
        "br" => Box::new(brotli::CompressorReader::new(text, 4096, 2, 22)),
        "zstd" => Box::new(zstd::stream::read::Encoder::new(text, 1).unwrap()),
        _ => Box::new(text),
    };
    let mut compressed = Vec::new();
    reader.read_to_end(&mut compressed).unwrap();
    compressed
}
