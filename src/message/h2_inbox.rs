//! The receiving half of an HTTP/2 stream, from either side.
//!
//! Flow control counts only the bytes in a frame, so a window of short frames would take hundreds
//! of times its size in the `h2` crate. While the body is not being read, `gather` joins such
//! frames here. The window opens only for what is read, so it bounds the memory of a stalled stream.

use std::collections::VecDeque;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use h2::RecvStream;
use http::HeaderMap;

/// Shorter frames are joined, into pieces of about this length.
const PIECE: usize = 8 << 10;

pub struct H2Inbox {
    stream: RecvStream,
    pieces: VecDeque<Bytes>,
    /// The short frames that have come after `pieces`.
    joined: BytesMut,
    /// How the body has ended, if `gather` has seen that.
    end: Option<Result<(), h2::Error>>,
}

impl H2Inbox {
    pub fn new(stream: RecvStream) -> Self {
        Self { stream, pieces: VecDeque::new(), joined: BytesMut::new(), end: None }
    }

    /// Takes in the frames that have arrived. The task is woken when more do.
    pub fn gather(&mut self, cx: &mut Context<'_>) {
        while self.end.is_none()
            && let Poll::Ready(frame) = self.stream.poll_data(cx)
        {
            let frame = match frame {
                Some(Ok(frame)) => frame,
                end => return self.end = Some(end.transpose().map(drop)),
            };
            if frame.len() < PIECE {
                self.joined.extend_from_slice(&frame);
            }
            if !self.joined.is_empty() && self.joined.len().max(frame.len()) >= PIECE {
                self.pieces.push_back(std::mem::take(&mut self.joined).freeze());
            }
            if frame.len() >= PIECE {
                self.pieces.push_back(frame);
            }
        }
    }

    /// The next piece of the body; `None` at its end.
    pub fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, h2::Error>> {
        let piece = if let Some(piece) = self.pieces.pop_front() {
            Some(piece)
        } else if !self.joined.is_empty() {
            Some(std::mem::take(&mut self.joined).freeze())
        } else if let Some(end) = self.end.take() {
            end.map(|()| None)?
        } else {
            ready!(self.stream.poll_data(cx)).transpose()?
        };
        if let Some(piece) = &piece {
            let _ = self.stream.flow_control().release_capacity(piece.len());
        }
        Poll::Ready(Ok(piece))
    }

    /// Call this once `poll_data` has reached the end of the body.
    pub fn poll_trailers(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<HeaderMap>, h2::Error>> {
        self.stream.poll_trailers(cx)
    }

    /// Whether the stream has ended cleanly, and nothing of it is left to read.
    pub fn is_finished(&self) -> bool {
        self.pieces.is_empty()
            && self.joined.is_empty()
            && !matches!(self.end, Some(Err(_)))
            && self.stream.is_end_stream()
    }
}
