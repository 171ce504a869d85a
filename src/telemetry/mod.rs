//! Keyward's diagnostic log, access log and metrics.

pub mod access_log;
pub mod attention;
pub mod metrics;

use std::io::Write;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::clock;
use crate::secret::redact;
use crate::text::escape;

/// A logger that discards the records of all other crates. Pingora, h2 and rustls quote requests
/// and responses in their logs, secrets included. Pingora does so even at the error level.
struct KeywardOnlyLogger(env_logger::Logger);

impl log::Log for KeywardOnlyLogger {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("keyward") && self.0.enabled(metadata)
    }

    fn log(&self, record: &log::Record) {
        if self.enabled(record.metadata()) {
            self.0.log(record);
        }
    }

    fn flush(&self) {}
}

/// Installs the logger. Its filter comes from `KEYWARD_LOG`, or else `RUST_LOG`, and defaults to
/// `info`.
pub fn start_log() {
    let filter = std::env::var("KEYWARD_LOG")
        .or_else(|_| std::env::var("RUST_LOG"))
        .unwrap_or_else(|_| "info".into());
    let logger = env_logger::Builder::new()
        .parse_filters(&filter)
        .format(|out, record| {
            let time = clock::rfc3339(clock::now());
            let text = record.args().to_string();
            let level = record.level();
            let pid = std::process::id();
            writeln!(out, "{time} {level:<5} [{pid}] {}", escape(&redact(&text)))
        })
        .build();
    let level = logger.filter();
    // This fails, harmlessly, if a program that embeds Keyward has already set its own logger.
    if log::set_boxed_logger(Box::new(KeywardOnlyLogger(logger))).is_ok() {
        log::set_max_level(level);
    }
}

/// Limits a log message to once a second, so that an error that affects every request does not
/// flood the log.
#[derive(Default)]
pub struct OncePerSecond(AtomicU64);

impl OncePerSecond {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Returns true for the first call in each second of the monotonic clock.
    pub fn is_due(&self) -> bool {
        let second = clock::monotonic() / 1000;
        self.0.swap(second, Relaxed) != second
    }
}
