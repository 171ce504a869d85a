//! Inspects a compressed body, which can be relayed or withheld but cannot be masked.
//!
//! A compressed chunk is released only after everything it decodes to is known to be free of
//! secrets.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;

use super::decoder::Decoder;
use super::readable::Coding;
use super::{Scanner, Withheld};
use crate::message::body_memory::{BodyMemory, MemoryShare};

/// A compressed body may expand to at most this many bytes, plus `MAX_RATIO` times its compressed
/// size. Real text stays far below the limit. A decompression bomb, at a ratio of a thousand to
/// one, is stopped within some tens of milliseconds.
const BASE_LIMIT: u64 = 16 << 20;
const MAX_RATIO: u64 = 256;

/// The maximum number of compressed bytes that may be held back while the decoded text ends in what
/// could be the start of a secret.
const MAX_PENDING: usize = 1 << 20;

/// Searches decoded text for secrets as the decoder writes it. The text is then discarded, except
/// for an ending that could be the start of a secret.
struct SearchSink {
    scanner: Arc<Scanner>,
    tail: Vec<u8>,
    /// The number of bytes decoded so far.
    decoded_length: u64,
    /// The number of decoded bytes that are known to be safe to release.
    clean: u64,
    /// The maximum for `decoded_length`. It grows with each compressed chunk.
    limit: u64,
    /// The maximum number of decoded bytes that the decoder keeps in memory.
    window: u64,
    memory: BodyMemory,
    /// The part of the `memory` limit that is reserved for the recent output which the decoder
    /// keeps.
    share: MemoryShare,
    failure: Option<Withheld>,
}

impl Write for SearchSink {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        self.decoded_length += text.len() as u64;
        self.tail.extend(text);
        if self.decoded_length > self.limit {
            self.failure = Some(Withheld::TooLarge);
        } else if !self.scanner.find(&self.tail).is_empty() {
            self.failure = Some(Withheld::Match);
        } else if !self
            .memory
            .resize(&mut self.share, self.decoded_length.min(self.window) as usize)
        {
            self.failure = Some(Withheld::NoMemory);
        }
        let safe_lengths = self.scanner.safe_lengths(&self.tail);
        self.clean = self.decoded_length - (self.tail.len() - safe_lengths.send) as u64;
        self.tail.drain(..safe_lengths.discard);
        if self.failure.is_some() { Err(io::ErrorKind::InvalidData.into()) } else { Ok(text.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Decodes and searches one compressed body or message, and relays its original bytes.
pub struct Inspector {
    scanner: Arc<Scanner>,
    coding: Coding,
    decoder: Option<Decoder<SearchSink>>,
    /// Whether the compressed stream has ended, so that the decoder accepts no more input.
    has_ended: bool,
    /// Whether the compressed stream is known to be unfinished.
    is_incomplete: bool,
    /// The compressed chunks that have not been sent to the client yet. Each comes with an offset
    /// in the decoded text, and is sent once the text up to that offset is known to be free of
    /// secrets. The offset is `None` while part of the chunk has not been decoded.
    pending: VecDeque<(Bytes, Option<u64>)>,
    memory: BodyMemory,
    /// The part of `memory` that is reserved for `pending`.
    share: MemoryShare,
}

impl Inspector {
    pub fn new(scanner: Arc<Scanner>, coding: Coding, memory: BodyMemory) -> Self {
        let (pending, share) = Default::default();
        Self {
            scanner,
            coding,
            decoder: None,
            has_ended: false,
            is_incomplete: false,
            pending,
            memory,
            share,
        }
    }

    /// Returns a new inspector with the same settings, which has read nothing yet.
    pub fn fresh(&self) -> Self {
        Self::new(self.scanner.clone(), self.coding, self.memory.clone())
    }

    fn new_decoder(&self, first_byte: u8) -> Result<Decoder<SearchSink>, Withheld> {
        let search = SearchSink {
            scanner: self.scanner.clone(),
            tail: vec![],
            decoded_length: 0,
            clean: 0,
            limit: BASE_LIMIT,
            window: u64::MAX,
            memory: self.memory.clone(),
            share: MemoryShare::default(),
            failure: None,
        };
        Decoder::new(self.coding, first_byte, search).map_err(|_| Withheld::Unreadable)
    }

    /// Decodes and searches `chunk`. Returns the total decoded length before and after the chunk.
    fn decode(&mut self, chunk: &[u8]) -> Result<(u64, u64), Withheld> {
        let decoder = match self.decoder.take() {
            Some(decoder) => decoder,
            None => self.new_decoder(chunk.first().copied().unwrap_or_default())?,
        };
        let decoder = self.decoder.insert(decoder);
        let before = decoder.sink().decoded_length;
        decoder.sink().limit += MAX_RATIO * chunk.len() as u64;
        decoder.sink().window = decoder.window();
        let mut consumed = 0;
        if !self.has_ended {
            let decoded = decoder.push(chunk);
            decoder.sink().failure.map_or(Ok(()), Err)?;
            let decoded = decoded.map_err(|_| Withheld::Unreadable)?;
            (consumed, self.is_incomplete) = (decoded.consumed, decoded.is_incomplete);
            self.has_ended = consumed < chunk.len();
        }
        // Zeros after the end of the stream are allowed. Archives are often padded with them, and
        // they cannot hide a secret.
        match chunk[consumed..].iter().all(|byte| *byte == 0) {
            true => Ok((before, decoder.sink().decoded_length)),
            false => Err(Withheld::Unreadable),
        }
    }

    /// Searches the next chunk, and returns the compressed bytes that can be sent to the client
    /// now.
    pub fn push(&mut self, chunk: Bytes, last: bool) -> Result<Bytes, Withheld> {
        // The raw bytes are searched too. A body may be wrongly labelled as compressed, and a gzip
        // header can contain plain text.
        if !self.scanner.find(&chunk).is_empty() {
            return Err(Withheld::Match);
        }
        if !chunk.is_empty() {
            let (before, decoded_length) = self.decode(&chunk)?;
            // The zstd decoder outputs only whole blocks, but a client could decode part of a
            // block. So a chunk that ends inside a block must wait for the rest of the block.
            let is_decoded = self.coding != Coding::Zstd || !self.is_incomplete;
            if is_decoded || decoded_length > before {
                let undecoded =
                    self.pending.iter_mut().rev().take_while(|(_, needs)| needs.is_none());
                undecoded.for_each(|(_, needs)| *needs = Some(decoded_length));
            }
            self.pending.push_back((chunk, is_decoded.then_some(decoded_length)));
        }
        if last && self.is_incomplete {
            return Err(Withheld::Unreadable);
        }
        let clean = self.decoder.as_mut().map_or(0, |decoder| decoder.sink().clean);
        let is_ready = |(_, needs): &&(_, Option<u64>)| last || needs.is_some_and(|at| at <= clean);
        let ready = self.pending.iter().take_while(is_ready).count();
        let released: Vec<Bytes> = self.pending.drain(..ready).map(|(chunk, _)| chunk).collect();
        match self.pending.iter().map(|(chunk, _)| chunk.len()).sum() {
            pending if pending > MAX_PENDING => Err(Withheld::TooLarge),
            pending if !self.memory.resize(&mut self.share, pending) => Err(Withheld::NoMemory),
            _ => Ok(super::join(released)),
        }
    }
}
