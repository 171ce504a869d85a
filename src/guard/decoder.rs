//! The decompressors of the codings that the guard reads, behind one interface.

use std::io::{self, Write};

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};
use flate2::write::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use zstd::stream::raw::{self, DParameter, Operation};

use super::readable::Coding;

/// Brotli's largest window, as a power of two. A zstd frame that needs a larger one is unreadable.
const WINDOW_BITS: u32 = 24;

/// How much is decoded at a time.
const PIECE: usize = 16 << 10;

pub enum Decoder<W: Write> {
    Gzip(MultiGzDecoder<W>),
    Zlib(ZlibDecoder<W>),
    Deflate(DeflateDecoder<W>),
    Brotli(Box<BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>>, W),
    Zstd(raw::Decoder<'static>, W),
}

/// What a decoder has made of a chunk.
pub struct Decoded {
    /// How many of its bytes belong to the compressed data.
    pub taken: usize,
    /// Whether the data so far is known to stop in the middle. gzip and deflate never say so.
    pub is_cut: bool,
}

fn inflate(decoder: &mut impl Write, chunk: &[u8]) -> io::Result<Decoded> {
    let mut taken = 0;
    while taken < chunk.len()
        && let Ok(length @ 1..) = decoder.write(&chunk[taken..])
    {
        taken += length;
    }
    match decoder.flush() {
        Err(error) if taken == chunk.len() => Err(error),
        _ => Ok(Decoded { taken, is_cut: false }),
    }
}

impl<W: Write> Decoder<W> {
    /// Decodes into `sink`.
    pub fn new(coding: Coding, first_byte: u8, sink: W) -> io::Result<Self> {
        Ok(match coding {
            Coding::Gzip => Self::Gzip(MultiGzDecoder::new(sink)),
            // "deflate" means zlib's format, but some servers leave its header out.
            Coding::Deflate if first_byte & 0x0f == 8 => Self::Zlib(ZlibDecoder::new(sink)),
            Coding::Deflate => Self::Deflate(DeflateDecoder::new(sink)),
            // The strict decoder refuses the extension whose window can be 1 GiB.
            Coding::Brotli => {
                let alloc = StandardAlloc::default;
                Self::Brotli(BrotliState::new_strict(alloc(), alloc(), alloc()).into(), sink)
            }
            Coding::Zstd => {
                let mut decoder = raw::Decoder::new()?;
                decoder.set_parameter(DParameter::WindowLogMax(WINDOW_BITS))?;
                Self::Zstd(decoder, sink)
            }
        })
    }

    pub fn sink(&mut self) -> &mut W {
        match self {
            Self::Gzip(decoder) => decoder.get_mut(),
            Self::Zlib(decoder) => decoder.get_mut(),
            Self::Deflate(decoder) => decoder.get_mut(),
            Self::Brotli(_, sink) | Self::Zstd(_, sink) => sink,
        }
    }

    /// The most bytes of its own output that the decoder keeps.
    pub fn window(&self) -> u64 {
        match self {
            Self::Gzip(_) | Self::Zlib(_) | Self::Deflate(_) => 32 << 10,
            Self::Brotli(state, _) if state.window_bits > 0 => 1 << state.window_bits,
            Self::Brotli(..) | Self::Zstd(..) => 1 << WINDOW_BITS,
        }
    }

    /// Writes to the sink all that can be decoded with `chunk`.
    pub fn push(&mut self, chunk: &[u8]) -> io::Result<Decoded> {
        let mut taken = 0;
        match self {
            Self::Gzip(decoder) => inflate(decoder, chunk),
            Self::Zlib(decoder) => inflate(decoder, chunk),
            Self::Deflate(decoder) => inflate(decoder, chunk),
            Self::Brotli(state, sink) => {
                let piece = &mut [0; PIECE];
                loop {
                    let (mut left, mut free, mut filled) = (chunk.len() - taken, PIECE, 0);
                    let result = BrotliDecompressStream(
                        &mut left,
                        &mut taken,
                        chunk,
                        &mut free,
                        &mut filled,
                        piece,
                        &mut 0,
                        state,
                    );
                    sink.write_all(&piece[..filled])?;
                    match result {
                        BrotliResult::ResultFailure => {
                            return Err(io::ErrorKind::InvalidData.into());
                        }
                        BrotliResult::ResultSuccess => return Ok(Decoded { taken, is_cut: false }),
                        BrotliResult::NeedsMoreInput if filled < PIECE => {
                            return Ok(Decoded { taken, is_cut: true });
                        }
                        _ => {}
                    }
                }
            }
            Self::Zstd(decoder, sink) => {
                let piece = &mut [0; PIECE];
                loop {
                    let status = decoder.run_on_buffers(&chunk[taken..], piece)?;
                    taken += status.bytes_read;
                    sink.write_all(&piece[..status.bytes_written])?;
                    let is_cut = status.remaining > 0;
                    if taken == chunk.len() && (status.bytes_written < PIECE || !is_cut) {
                        return Ok(Decoded { taken, is_cut });
                    }
                }
            }
        }
    }
}
