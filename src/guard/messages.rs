//! Guards a stream of WebSocket messages (RFC 6455, section 5.2) or gRPC messages.
//!
//! Each message is searched as a separate body, across all its fragments. No part of a message is
//! held back until the next message, because the upstream may wait for a reply before it sends
//! another. Frame headers pass unchanged, since masking does not change any length.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use pingora_http::ResponseHeader;

use super::inflate::Inspector;
use super::mask::Masker;
use super::readable::Coding;
use super::{Scanner, Withheld};
use crate::message::body_memory::BodyMemory;
use crate::message::content_range::is_whole;
use crate::message::headers::media_type;
use crate::message::websocket::{self, Frame, FrameHeader, big_endian};

/// The maximum number of frame headers and payloads that may wait while the echo guard holds back
/// the possible start of a secret. This bounds the memory that a flood of empty fragments can use.
const MAX_WAITING: usize = 4096;

#[derive(Clone, Copy)]
pub enum Framing {
    WebSocket,
    /// gRPC messages. The value is the compression, such as gzip, of the messages whose compressed
    /// flag is set.
    Grpc(Option<Coding>),
}

impl Framing {
    /// Returns the framing of the response's body, or `None` if the body is not a stream of
    /// messages.
    pub fn of(response: &ResponseHeader) -> Result<Option<Self>, Withheld> {
        if response.status == StatusCode::SWITCHING_PROTOCOLS {
            let is_extended = response.headers.contains_key(http::header::SEC_WEBSOCKET_EXTENSIONS);
            return if is_extended { Err(Withheld::Unreadable) } else { Ok(Some(Self::WebSocket)) };
        }
        let media = media_type(&response.headers);
        let kinds = ["application/grpc", "application/grpc-web", "application/connect"];
        let is_grpc = kinds.iter().any(|kind| {
            matches!(media.get(kind.len()), None | Some(b'+'))
                && media
                    .get(..kind.len())
                    .is_some_and(|start| start.eq_ignore_ascii_case(kind.as_bytes()))
        });
        Ok((is_grpc && is_whole(response)).then(|| {
            let name = ["grpc-encoding", "connect-content-encoding"]
                .iter()
                .find_map(|name| response.headers.get(*name));
            Self::Grpc(name.and_then(|name| Coding::parse(name.as_bytes())))
        }))
    }

    fn parse(self, header: &[u8]) -> FrameHeader {
        match (self, header) {
            // Any unknown flag is invalid. The known flags are 0x01 (compressed), 0x02 (end of
            // stream in Connect, a gRPC-like protocol) and 0x80 (trailers in gRPC-Web).
            (Self::Grpc(_), [flags, ..]) if flags & !0x83 != 0 => FrameHeader::Invalid,
            (Self::Grpc(_), [flags, length @ ..]) if length.len() == 4 => {
                let is_compressed = flags & 1 != 0;
                FrameHeader::Whole(Frame {
                    left: big_endian(length),
                    ends_message: true,
                    is_control: false,
                    is_compressed,
                })
            }
            (Self::WebSocket, _) => websocket::parse_header(header),
            _ => FrameHeader::Partial,
        }
    }
}

/// One entry in the queue of output, which keeps frame headers and payloads in their order.
enum OutputPiece {
    Ready(Bytes),
    /// A placeholder for this many payload bytes, which are taken from `MessageGuard::released`.
    Payload(usize),
}

pub struct MessageGuard {
    scanner: Arc<Scanner>,
    framing: Framing,
    memory: BodyMemory,
    /// The bytes of the next frame header that have arrived so far.
    header: Vec<u8>,
    /// The frame whose payload is being read, or `None` while a frame header is being read.
    frame: Option<Frame>,
    data: Masker,
    control: Masker,
    /// Decompresses and searches the current message, if that message is compressed.
    inspector: Option<Inspector>,
    waiting: VecDeque<OutputPiece>,
    /// Payload bytes that have been searched and are ready to send.
    released: VecDeque<Bytes>,
}

impl MessageGuard {
    pub fn new(scanner: Arc<Scanner>, framing: Framing, memory: BodyMemory) -> Self {
        Self {
            data: Masker::new(scanner.clone()),
            control: Masker::new(scanner.clone()),
            scanner,
            framing,
            memory,
            header: Vec::new(),
            frame: None,
            inspector: None,
            waiting: VecDeque::new(),
            released: VecDeque::new(),
        }
    }

    pub fn has_masked(&self) -> bool {
        self.data.has_masked || self.control.has_masked
    }

    /// Searches the next chunk, and returns the bytes that can be sent to the client now.
    pub fn push(&mut self, mut chunk: Bytes, last: bool) -> Result<Bytes, Withheld> {
        loop {
            if self.frame.is_none() {
                self.read_header(&mut chunk)?;
            }
            let Some(mut frame) = self.frame else { break };
            let payload = chunk.split_to(frame.left.min(chunk.len() as u64) as usize);
            frame.left -= payload.len() as u64;
            let ends = frame.left == 0 && frame.ends_message || last && chunk.is_empty();
            self.guard_payload(frame, payload, ends)?;
            self.frame = (frame.left > 0).then_some(frame);
            if chunk.is_empty() {
                break;
            }
        }
        if last {
            self.guard_payload(Frame::default(), Bytes::new(), true)?;
        }
        let out = self.take_ready();
        if self.waiting.len() > MAX_WAITING { Err(Withheld::TooLarge) } else { Ok(out) }
    }

    fn read_header(&mut self, chunk: &mut Bytes) -> Result<(), Withheld> {
        let mut length = 0;
        while self.frame.is_none() && length < chunk.len() {
            self.header.push(chunk[length]);
            self.frame = match self.framing.parse(&self.header) {
                FrameHeader::Partial => None,
                FrameHeader::Whole(frame) => Some(frame),
                // If the framing is invalid, the rest of the body is searched as one endless
                // message.
                FrameHeader::Invalid => {
                    self.frame = Some(Frame { left: u64::MAX, ..Frame::default() });
                    break;
                }
            };
            length += 1;
        }
        if length > 0 {
            self.waiting.push_back(OutputPiece::Ready(chunk.split_to(length)));
        }
        if let Some(frame) = self.frame {
            self.header.clear();
            self.inspector = match self.framing {
                Framing::Grpc(coding) if frame.is_compressed => {
                    let coding = coding.ok_or(Withheld::Unreadable)?;
                    Some(Inspector::new(self.scanner.clone(), coding, self.memory.clone()))
                }
                _ => None,
            };
        }
        Ok(())
    }

    fn guard_payload(&mut self, frame: Frame, payload: Bytes, ends: bool) -> Result<(), Withheld> {
        if frame.is_control {
            self.waiting.push_back(OutputPiece::Ready(self.control.push(payload, ends)));
            return Ok(());
        }
        self.waiting.push_back(OutputPiece::Payload(payload.len()));
        let released = match &mut self.inspector {
            Some(inspector) => inspector.push(payload, ends)?,
            None => self.data.push(payload, ends),
        };
        self.released.extend(Some(released).filter(|released| !released.is_empty()));
        Ok(())
    }

    fn take_ready(&mut self) -> Bytes {
        let mut out = Vec::new();
        while let Some(piece) = self.waiting.front_mut() {
            match piece {
                OutputPiece::Ready(bytes) => out.push(std::mem::take(bytes)),
                OutputPiece::Payload(0) => {}
                OutputPiece::Payload(left) => {
                    let Some(released) = self.released.front_mut() else { break };
                    let bytes = released.split_to(released.len().min(*left));
                    *left -= bytes.len();
                    out.push(bytes);
                    self.released.pop_front_if(|released| released.is_empty());
                    continue;
                }
            }
            self.waiting.pop_front();
        }
        super::join(out)
    }
}
