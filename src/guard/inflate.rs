//! Inspecting a compressed body, which can be passed on or refused, but not masked.
//!
//! A compressed chunk is released only once all that it inflates to is known to be clean.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;

use super::decoder::Decoder;
use super::readable::Coding;
use super::{Scanner, Withheld};
use crate::message::body_memory::{BodyMemory, MemoryShare};

/// A body may inflate to this much, plus `RATIO` times its size. Real text stays far below;
/// a bomb, at a thousand to one, is stopped within some tens of milliseconds.
const FREE_BYTES: u64 = 16 << 20;
const RATIO: u64 = 256;

/// The most compressed bytes that may wait on a partial match.
const MAX_HELD: usize = 1 << 20;

/// Searches inflated text as it is written, and keeps only a partial match at its end.
struct SearchSink {
    scanner: Arc<Scanner>,
    tail: Vec<u8>,
    seen: u64,
    /// How much of what was seen may be released.
    clean: u64,
    allowed: u64,
    /// How much of the text the decoder keeps, and the memory that is counted for that.
    window: u64,
    room: BodyMemory,
    space: MemoryShare,
    verdict: Option<Withheld>,
}

impl Write for SearchSink {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        self.seen += text.len() as u64;
        self.tail.extend(text);
        if self.seen > self.allowed {
            self.verdict = Some(Withheld::TooLarge);
        } else if !self.scanner.find(&self.tail).is_empty() {
            self.verdict = Some(Withheld::Match);
        } else if !self.room.resize(&mut self.space, self.seen.min(self.window) as usize) {
            self.verdict = Some(Withheld::NoRoom);
        }
        let settled = self.scanner.settled(&self.tail);
        self.clean = self.seen - (self.tail.len() - settled.send) as u64;
        self.tail.drain(..settled.forget);
        if self.verdict.is_some() { Err(io::ErrorKind::InvalidData.into()) } else { Ok(text.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Inspector {
    scanner: Arc<Scanner>,
    coding: Coding,
    decoder: Option<Decoder<SearchSink>>,
    /// Whether the decoder takes no more.
    has_ended: bool,
    /// Whether the compressed data so far stops in the middle.
    is_cut: bool,
    /// Chunks not yet released, each with how much text must be clean before it is. That is `None`
    /// while some of the chunk's text has not been decoded.
    held: VecDeque<(Bytes, Option<u64>)>,
    room: BodyMemory,
    space: MemoryShare,
}

impl Inspector {
    pub fn new(scanner: Arc<Scanner>, coding: Coding, room: BodyMemory) -> Self {
        let (held, space) = Default::default();
        Self { scanner, coding, decoder: None, has_ended: false, is_cut: false, held, room, space }
    }

    /// Another for the same coding, which has read nothing yet.
    pub fn unused(&self) -> Self {
        Self::new(self.scanner.clone(), self.coding, self.room.clone())
    }

    fn start(&self, first_byte: u8) -> Result<Decoder<SearchSink>, Withheld> {
        let search = SearchSink {
            scanner: self.scanner.clone(),
            tail: vec![],
            seen: 0,
            clean: 0,
            allowed: FREE_BYTES,
            window: u64::MAX,
            room: self.room.clone(),
            space: MemoryShare::default(),
            verdict: None,
        };
        Decoder::new(self.coding, first_byte, search).map_err(|_| Withheld::Unreadable)
    }

    /// Searches the text of `chunk`. Returns how much text there was before it, and after.
    fn decode(&mut self, chunk: &[u8]) -> Result<(u64, u64), Withheld> {
        let decoder = match self.decoder.take() {
            Some(decoder) => decoder,
            None => self.start(chunk.first().copied().unwrap_or_default())?,
        };
        let decoder = self.decoder.insert(decoder);
        let before = decoder.sink().seen;
        decoder.sink().allowed += RATIO * chunk.len() as u64;
        decoder.sink().window = decoder.window();
        let mut taken = 0;
        if !self.has_ended {
            let decoded = decoder.push(chunk);
            decoder.sink().verdict.map_or(Ok(()), Err)?;
            let decoded = decoded.map_err(|_| Withheld::Unreadable)?;
            (taken, self.is_cut) = (decoded.taken, decoded.is_cut);
            self.has_ended = taken < chunk.len();
        }
        // Archives are often padded with zeros, which hide nothing.
        match chunk[taken..].iter().all(|byte| *byte == 0) {
            true => Ok((before, decoder.sink().seen)),
            false => Err(Withheld::Unreadable),
        }
    }

    pub fn push(&mut self, chunk: Bytes, last: bool) -> Result<Bytes, Withheld> {
        // A body can be labelled compressed and not be, and gzip has a header of plain text.
        if !self.scanner.find(&chunk).is_empty() {
            return Err(Withheld::Match);
        }
        if !chunk.is_empty() {
            let (before, seen) = self.decode(&chunk)?;
            // zstd decodes only whole blocks, but a client could read part of one.
            let is_decoded = self.coding != Coding::Zstd || !self.is_cut;
            if is_decoded || seen > before {
                let undecoded = self.held.iter_mut().rev().take_while(|(_, needs)| needs.is_none());
                undecoded.for_each(|(_, needs)| *needs = Some(seen));
            }
            self.held.push_back((chunk, is_decoded.then_some(seen)));
        }
        if last && self.is_cut {
            return Err(Withheld::Unreadable);
        }
        let clean = self.decoder.as_mut().map_or(0, |decoder| decoder.sink().clean);
        let is_ready = |(_, needs): &&(_, Option<u64>)| last || needs.is_some_and(|at| at <= clean);
        let ready = self.held.iter().take_while(is_ready).count();
        let released: Vec<Bytes> = self.held.drain(..ready).map(|(chunk, _)| chunk).collect();
        match self.held.iter().map(|(chunk, _)| chunk.len()).sum() {
            held if held > MAX_HELD => Err(Withheld::TooLarge),
            held if !self.room.resize(&mut self.space, held) => Err(Withheld::NoRoom),
            _ => Ok(super::join(released)),
        }
    }
}
