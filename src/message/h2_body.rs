//! Sends a body on an HTTP/2 stream, to either a client or an upstream, and obeys flow control.

use std::collections::VecDeque;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{Reason, SendStream};
use http::HeaderMap;

pub struct H2Body {
    stream: SendStream<Bytes>,
    queue: VecDeque<Bytes>,
    /// `Some` while the end of the body is queued but not yet sent. It contains the trailers, and
    /// is an empty map if there are none.
    end: Option<HeaderMap>,
    /// How many more bytes may be passed to the `h2` crate without waiting for the peer's
    /// flow-control window. The crate buffers these bytes until the window allows them.
    credit: usize,
    /// Whether the end of the stream has been sent.
    pub has_ended: bool,
}

impl H2Body {
    pub fn new(stream: SendStream<Bytes>, has_ended: bool) -> Self {
        Self { stream, queue: VecDeque::new(), end: None, credit: 0, has_ended }
    }

    pub fn with_credit(self, credit: usize) -> Self {
        Self { credit, ..self }
    }

    pub fn push(&mut self, chunk: Option<Bytes>, last: bool) {
        self.queue.extend(chunk.filter(|chunk| !chunk.is_empty()));
        if last {
            self.end(HeaderMap::new());
        }
    }

    pub fn has_unsent(&self) -> bool {
        !self.queue.is_empty() || self.end.is_some()
    }

    pub fn end(&mut self, trailers: HeaderMap) {
        self.end = Some(trailers);
    }

    /// Sends the queued data as fast as the peer's flow-control window allows, and is ready when
    /// the queue is empty. The end of the stream can be sent even if the window is zero.
    pub fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), h2::Error>> {
        while let Some(chunk) = self.queue.front_mut() {
            let mut capacity = self.credit;
            while capacity == 0 {
                self.stream.reserve_capacity(chunk.len());
                capacity = self.stream.capacity();
                if capacity == 0 {
                    ready!(self.stream.poll_capacity(cx)).ok_or(Reason::STREAM_CLOSED)??;
                }
            }
            let piece = chunk.split_to(capacity.min(chunk.len()));
            self.credit = self.credit.saturating_sub(piece.len());
            if chunk.is_empty() {
                self.queue.pop_front();
            }
            let ends = self.queue.is_empty() && self.end.take_if(|end| end.is_empty()).is_some();
            self.stream.send_data(piece, ends)?;
            self.has_ended |= ends;
        }
        self.has_ended |= self.end.is_some();
        Poll::Ready(match self.end.take() {
            Some(trailers) if trailers.is_empty() => self.stream.send_data(Bytes::new(), true),
            Some(trailers) => self.stream.send_trailers(trailers),
            None => Ok(()),
        })
    }

    /// Returns the error once the peer has reset the stream or closed the connection.
    pub fn poll_reset(&mut self, cx: &mut Context<'_>) -> Poll<h2::Error> {
        self.stream.poll_reset(cx).map(|reset| reset.map_or_else(|error| error, Into::into))
    }
}
