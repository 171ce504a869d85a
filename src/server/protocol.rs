//! The messages between a supervisor and a worker. They are sent as JSON lines over a Unix socket,
//! which is the worker's standard input.
//!
//! These types are a wire format between releases, because after an upgrade a new worker runs under
//! the old supervisor. New messages and new fields with defaults may be added, but existing ones
//! must not change. Each side ignores the messages and fields that it does not know.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::time::Duration;

use rustix::net::*;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Interest};
use tokio::net::UnixStream;

use crate::config::ConfigSnapshot;

#[derive(Serialize, Deserialize)]
pub enum ToWorker {
    /// The first message, which tells the worker which config to load.
    ///
    /// If the worker replaces one that crashed, `files` has the contents of the files that the
    /// crashed worker had read. Otherwise `files` contains no files, and the worker reads them from
    /// disk.
    Start { config: PathBuf, files: ConfigSnapshot, history: SupervisorCounts },
    /// Updates the counts of reloads and crashes that the worker reports in its metrics.
    History(SupervisorCounts),
    /// Tells the worker to stop accepting connections, finish its open requests and exit.
    /// `stopping` is true if the whole service is shutting down, and false if the worker is being
    /// replaced.
    Drain { stopping: bool },
}

#[derive(Serialize, Deserialize)]
pub enum FromWorker {
    /// Requests the listening sockets. The supervisor sends one socket for each address, in order.
    Listen { addresses: Vec<SocketAddr> },
    /// The worker has started successfully.
    Serving(Serving),
    /// The worker could not start, and is exiting.
    Failed(crate::process::failure::Failure),
    /// The worker has stopped accepting connections, either after `Drain` or of its own accord.
    NoLongerAccepting,
}

/// What a worker reports to the supervisor once it has started.
#[derive(Clone, Serialize, Deserialize)]
pub struct Serving {
    /// The contents of the files that the worker read for its config.
    pub files: ConfigSnapshot,
    /// The time limit for this worker to finish its open requests when it is replaced.
    pub drain: Duration,
    /// The time limit for the next worker to start serving.
    pub start_timeout: Duration,
    pub warnings: Vec<String>,
    /// The path of the SQLite database, or `None` if the store is not SQLite.
    #[serde(default)]
    pub store_file: Option<PathBuf>,
}

/// Counts of reloads and crashes. The supervisor keeps them because they must outlive any worker.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct SupervisorCounts {
    pub reloads: u64,
    pub failed_reloads: u64,
    pub last_reload_failed: bool,
    pub crashes: u64,
}

/// One end of a Unix socket that carries JSON lines and file descriptors.
pub struct Channel {
    stream: BufReader<UnixStream>,
    /// The part of the current line that has been read. It is kept between calls, so that `receive`
    /// can be cancelled without losing data.
    line: Vec<u8>,
}

impl Channel {
    pub fn new(stream: UnixStream) -> Self {
        Self { stream: BufReader::new(stream), line: Vec::new() }
    }

    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.stream.write_all(&line).await
    }

    /// Returns the next message, or `None` once the other side has closed the channel. Lines that
    /// do not parse as a `T` are skipped.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Option<T> {
        loop {
            self.stream
                .read_until(b'\n', &mut self.line)
                .await
                .ok()
                .filter(|length| *length > 0)?;
            if let Ok(message) = serde_json::from_slice(&std::mem::take(&mut self.line)) {
                return Some(message);
            }
        }
    }

    /// Passes a socket's file descriptor to the other process.
    pub async fn send_socket(&mut self, socket: &impl AsFd) -> io::Result<()> {
        let stream = self.stream.get_ref();
        let send = || {
            let sockets = [socket.as_fd()];
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            control.push(SendAncillaryMessage::ScmRights(&sockets));
            Ok(sendmsg(stream, &[IoSlice::new(b"\n")], &mut control, SendFlags::NOSIGNAL)
                .map(drop)?)
        };
        stream.async_io(Interest::WRITABLE, send).await
    }

    /// Receives a file descriptor from `send_socket`.
    ///
    /// This bypasses the read buffer. That is safe because the supervisor sends sockets only on
    /// request, so an earlier buffered read cannot have consumed the message that carries a socket.
    pub async fn receive_socket(&mut self) -> io::Result<OwnedFd> {
        let stream = self.stream.get_ref();
        let receive = || {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            recvmsg(
                stream,
                &mut [IoSliceMut::new(&mut [0])],
                &mut control,
                RecvFlags::CMSG_CLOEXEC,
            )?;
            let socket = control.drain().find_map(|message| match message {
                RecvAncillaryMessage::ScmRights(mut sockets) => sockets.next(),
                _ => None,
            });
            socket.ok_or_else(|| io::Error::other("the supervisor sent no socket"))
        };
        stream.async_io(Interest::READABLE, receive).await
    }
}
