//! Inspecting a compressed body, which can be passed on or refused, but not masked.
//!
//! A compressed chunk is released only once all that it inflates to is known to be clean.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use flate2::write::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

use super::readable::Coding;
use super::{Scanner, Withheld};

/// A body may inflate to this much, plus `RATIO` times its size. Real text stays far below;
/// a bomb, at a thousand to one, is stopped within some tens of milliseconds.
const FREE_BYTES: u64 = 16 << 20;
const RATIO: u64 = 256;

/// The most compressed bytes that may wait on a partial match.
const MAX_HELD: usize = 1 << 20;

/// Searches inflated text as it is written, and keeps only a partial match at its end.
struct Search {
    scanner: Arc<Scanner>,
    tail: Vec<u8>,
    seen: u64,
    /// How much of what was seen may be released.
    clean: u64,
    allowed: u64,
    verdict: Option<Withheld>,
}

impl Write for Search {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        self.seen += text.len() as u64;
        self.tail.extend(text);
        if self.seen > self.allowed {
            self.verdict = Some(Withheld::TooLarge);
        } else if !self.scanner.find(&self.tail).is_empty() {
            self.verdict = Some(Withheld::Match);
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

trait Decoder: Write + Send + Sync {
    fn search(&mut self) -> &mut Search;
}

macro_rules! decoders {
    ($($type:ident),*) => {$(
        impl Decoder for $type<Search> {
            fn search(&mut self) -> &mut Search {
                self.get_mut()
            }
        }
    )*};
}
decoders!(MultiGzDecoder, ZlibDecoder, DeflateDecoder);

pub struct Inspector {
    scanner: Arc<Scanner>,
    coding: Coding,
    decoder: Option<Box<dyn Decoder>>,
    /// Whether the decoder takes no more.
    has_ended: bool,
    /// Chunks not yet released, each with how much text there was by its end.
    held: VecDeque<(Bytes, u64)>,
}

impl Inspector {
    pub fn new(scanner: Arc<Scanner>, coding: Coding) -> Self {
        Self { scanner, coding, decoder: None, has_ended: false, held: VecDeque::new() }
    }

    fn decoder(&self, first_byte: u8) -> Box<dyn Decoder> {
        let search = Search {
            scanner: self.scanner.clone(),
            tail: vec![],
            seen: 0,
            clean: 0,
            allowed: FREE_BYTES,
            verdict: None,
        };
        match first_byte {
            _ if self.coding == Coding::Gzip => Box::new(MultiGzDecoder::new(search)),
            // "deflate" means zlib's format, but some servers leave its header out.
            _ if first_byte & 0x0f == 8 => Box::new(ZlibDecoder::new(search)),
            _ => Box::new(DeflateDecoder::new(search)),
        }
    }

    pub fn push(&mut self, chunk: Bytes, last: bool) -> Result<Bytes, Withheld> {
        // A body can be labelled compressed and not be, and gzip has a header of plain text.
        if !self.scanner.find(&chunk).is_empty() {
            return Err(Withheld::Match);
        }
        let mut clean = 0;
        if let Some(first_byte) = chunk.first() {
            let decoder = self.decoder.take().unwrap_or_else(|| self.decoder(*first_byte));
            let decoder = self.decoder.insert(decoder);
            decoder.search().allowed += RATIO * chunk.len() as u64;
            let mut rest = &chunk[..];
            while !self.has_ended && !rest.is_empty() {
                match decoder.write(rest) {
                    Ok(length @ 1..) => rest = &rest[length..],
                    _ => self.has_ended = true,
                }
            }
            let flushed = decoder.flush();
            let search = decoder.search();
            search.verdict.map_or(Ok(()), Err)?;
            // Archives are often padded with zeros, which hide nothing.
            if rest.iter().any(|byte| *byte != 0) || flushed.is_err() && !self.has_ended {
                return Err(Withheld::Unreadable);
            }
            clean = search.clean;
            self.held.push_back((chunk, search.seen));
        }
        let ready = self.held.iter().take_while(|(_, seen)| last || *seen <= clean).count();
        let released: Vec<Bytes> = self.held.drain(..ready).map(|(chunk, _)| chunk).collect();
        if self.held.iter().map(|(chunk, _)| chunk.len()).sum::<usize>() > MAX_HELD {
            return Err(Withheld::TooLarge);
        }
        Ok(super::join(released))
    }
}
