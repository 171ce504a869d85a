//! What a supervisor and a worker say to each other, as JSON lines on the worker's standard input.
//!
//! After an upgrade a worker is newer than its supervisor. Messages may therefore be added, and
//! fields with defaults, but none changed, and each side skips what it does not know.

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

use crate::config::Files;

#[derive(Serialize, Deserialize)]
pub enum ToWorker {
    /// `files` has no file, unless this worker replaces one that crashed.
    Start {
        config: PathBuf,
        files: Files,
        history: SupervisorCounts,
    },
    History(SupervisorCounts),
    /// Stop accepting, finish what is open, and exit.
    Drain {
        stopping: bool,
    },
}

#[derive(Serialize, Deserialize)]
pub enum FromWorker {
    /// Answered with one socket for each address, in order.
    Listen {
        addresses: Vec<SocketAddr>,
    },
    Serving(Serving),
    Failed(crate::process::failure::Failure),
    NoLongerAccepting,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Serving {
    pub files: Files,
    pub drain: Duration,
    pub start_timeout: Duration,
    pub warnings: Vec<String>,
    /// The SQLite file, if that is the store.
    #[serde(default)]
    pub store_file: Option<PathBuf>,
}

/// What only the supervisor lives long enough to count.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct SupervisorCounts {
    pub reloads: u64,
    pub failed_reloads: u64,
    pub last_reload_failed: bool,
    pub crashes: u64,
}

pub struct Channel {
    stream: BufReader<UnixStream>,
    /// Kept across calls, so that `receive` can be cancelled without losing part of a line.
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

    /// `None` when the other side has gone.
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

    /// Sockets are sent only when asked for, so none can have been read into the buffer.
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
