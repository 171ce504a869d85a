//! Receives a body on an HTTP/2 stream, from either a client or an upstream.
//!
//! HTTP/2 flow control counts only the payload of a frame. A flow-control window that is filled
//! with short frames would therefore use hundreds of times its size in memory inside the `h2`
//! crate. While the body is not being read, `gather` takes such frames out of the crate and merges
//! them. The peer may send more only as data is read, so the window size limits the memory of a
//! stalled stream.

use std::collections::VecDeque;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use h2::RecvStream;
use http::HeaderMap;

/// Frames shorter than this many bytes are merged into pieces of about this length.
const PIECE_LENGTH: usize = 8 << 10;

pub struct H2Inbox {
    stream: RecvStream,
    pieces: VecDeque<Bytes>,
    /// The merged payload of the short frames that arrived after everything in `pieces`.
    merged: BytesMut,
    /// The result with which the body ended, if `gather` has reached the end.
    end: Option<Result<(), h2::Error>>,
}

impl H2Inbox {
    pub fn new(stream: RecvStream) -> Self {
        Self { stream, pieces: VecDeque::new(), merged: BytesMut::new(), end: None }
    }

    /// Buffers the frames that have arrived, without giving the peer flow-control credit to send
    /// more. The task is woken when more frames arrive.
    pub fn gather(&mut self, cx: &mut Context<'_>) {
        while self.end.is_none()
            && let Poll::Ready(frame) = self.stream.poll_data(cx)
        {
            let frame = match frame {
                Some(Ok(frame)) => frame,
                end => return self.end = Some(end.transpose().map(drop)),
            };
            if frame.len() < PIECE_LENGTH {
                self.merged.extend_from_slice(&frame);
            }
            if !self.merged.is_empty() && self.merged.len().max(frame.len()) >= PIECE_LENGTH {
                self.pieces.push_back(std::mem::take(&mut self.merged).freeze());
            }
            if frame.len() >= PIECE_LENGTH {
                self.pieces.push_back(frame);
            }
        }
    }

    /// Returns the next piece of the body, or `None` at the end of the body.
    pub fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, h2::Error>> {
        let piece = if let Some(piece) = self.pieces.pop_front() {
            Some(piece)
        } else if !self.merged.is_empty() {
            Some(std::mem::take(&mut self.merged).freeze())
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

    /// Returns the trailers, if any. Call it only after `poll_data` has reached the end of the
    /// body.
    pub fn poll_trailers(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<HeaderMap>, h2::Error>> {
        self.stream.poll_trailers(cx)
    }

    /// Whether the stream has ended without an error and all of its data has been read.
    pub fn is_finished(&self) -> bool {
        self.pieces.is_empty()
            && self.merged.is_empty()
            && !matches!(self.end, Some(Err(_)))
            && self.stream.is_end_stream()
    }
}
