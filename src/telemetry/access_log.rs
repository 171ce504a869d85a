//! Writes the access log, which has one line of JSON for each request.
//!
//! A request only appends its line to a buffer, and a background thread writes the buffers out. If
//! that thread falls far behind, lines are dropped and counted, so a blocked log never stops
//! traffic.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use super::OncePerSecond;
use super::metrics::METRICS;
use crate::process::vital;
use crate::text;

const FLUSH_EVERY: Duration = Duration::from_millis(50);
/// The size, in bytes, at which a thread's buffer is full and new lines are dropped.
const MAX_BUFFERED: usize = 8 << 20;

/// The largest write to a pipe, in bytes, that is atomic. A larger write could be interleaved with
/// another worker's output.
const PIPE_BUF: usize = 4096;

#[derive(Clone, PartialEq)]
pub enum LogDestination {
    Off,
    Stdout,
    File(PathBuf),
}

/// One line of the access log. `docs/monitoring.md` describes the fields.
#[derive(Default, Serialize)]
pub struct AccessLogLine<'a> {
    pub request_id: Option<&'a str>,
    pub remote_ip: Option<IpAddr>,
    pub method: Option<&'a str>,
    pub path: Option<&'a str>,
    pub status: u16,
    pub route: Option<&'a str>,
    pub client: Option<&'a str>,
    pub grant: Option<&'a str>,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub duration_ms: f64,
    pub upstream_ms: Option<f64>,
    pub upstream: Option<SocketAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upstream_request_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub units: Option<u64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub estimated: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unpriced: bool,
    pub code: Option<&'a str>,
}

pub struct AccessLog {
    /// One buffer of unwritten lines for each proxy thread.
    buffers: Vec<Mutex<Vec<u8>>>,
    sink: Mutex<Sink>,
}

struct Sink {
    file: File,
    path: Option<PathBuf>,
    /// The lines that are being written. `flush` swaps this vector with each thread's buffer in
    /// turn, so that the allocations are reused.
    spare: Vec<u8>,
}

fn open(path: &Path) -> io::Result<File> {
    let file = OpenOptions::new().append(true).create(true).mode(0o640).open(path);
    file.map_err(|error| {
        io::Error::other(format!("cannot open the access log {}: {error}", path.display()))
    })
}

impl AccessLog {
    /// Opens the log and starts the thread that writes it. Returns `None` if the log is off.
    pub fn start(destination: &LogDestination, threads: usize) -> io::Result<Option<Arc<Self>>> {
        let (file, path) = match destination {
            LogDestination::Off => return Ok(None),
            LogDestination::Stdout => (io::stdout().as_fd().try_clone_to_owned()?.into(), None),
            LogDestination::File(path) => (open(path)?, Some(path.clone())),
        };
        let buffers = (0..threads).map(|_| Mutex::default()).collect();
        let log =
            Arc::new(Self { buffers, sink: Mutex::new(Sink { file, path, spare: Vec::new() }) });
        let shared = log.clone();
        vital::thread("access-log", move || {
            loop {
                std::thread::sleep(FLUSH_EVERY);
                shared.flush();
            }
        })?;
        Ok(Some(log))
    }

    /// Appends `line`, with the current time, to the buffer of the proxy thread `thread`.
    pub fn record(&self, thread: usize, line: &AccessLogLine) {
        let mut buffer = self.buffers[thread].lock();
        if buffer.len() >= MAX_BUFFERED {
            return METRICS.log_lines_dropped.inc();
        }
        let _ = write!(
            buffer,
            "{{\"time\":\"{}\"",
            humantime::format_rfc3339_millis(std::time::SystemTime::now())
        );
        let fields_start = buffer.len();
        let _ = serde_json::to_writer(&mut *buffer, line);
        // Overwrite the opening brace of `line`, so that its fields follow `time` in one object.
        buffer[fields_start] = b',';
        // The JSON encoder escapes only the control characters below 0x20. Other control characters
        // can also affect a terminal that shows the log, so they are escaped here.
        if buffer[fields_start..].iter().fold(false, |found, byte| found | (*byte >= 0x7f)) {
            let line = buffer.split_off(fields_start);
            buffer.extend(text::escape(&String::from_utf8_lossy(&line)).bytes());
        }
        buffer.push(b'\n');
    }

    pub fn flush(&self) {
        static LOG_LIMIT: OncePerSecond = OncePerSecond::new();
        let mut sink = self.sink.lock();
        for buffer in &self.buffers {
            sink.spare.clear();
            std::mem::swap(&mut *buffer.lock(), &mut sink.spare);
            if !sink.spare.is_empty()
                && let Err(error) = sink.write_spare()
            {
                METRICS
                    .log_lines_dropped
                    .inc_by(memchr::memchr_iter(b'\n', &sink.spare).count() as u64);
                if LOG_LIMIT.is_due() {
                    log::error!("cannot write the access log: {error}");
                }
            }
        }
    }
}

impl Sink {
    fn write_spare(&mut self) -> io::Result<()> {
        let file = self.file.metadata()?;
        // Reopen the path if the file has been renamed or removed, so that log rotation needs no
        // signal.
        if let Some(path) = &self.path
            && !path.metadata().is_ok_and(|at_path| at_path.ino() == file.ino())
            && let Ok(new) = open(path)
        {
            self.file = new;
        }
        // Unless the output is a regular file, write whole lines in pieces of up to `PIPE_BUF`
        // bytes. A longer line is written alone.
        let mut rest = &self.spare[..];
        while !file.is_file() && rest.len() > PIPE_BUF {
            let end =
                memchr::memrchr(b'\n', &rest[..PIPE_BUF]).or_else(|| memchr::memchr(b'\n', rest));
            let (lines, later) = rest.split_at(end.map_or(rest.len(), |end| end + 1));
            self.file.write_all(lines)?;
            rest = later;
        }
        self.file.write_all(rest)
    }
}
