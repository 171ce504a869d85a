//! One interface to the decompressors for all the content codings that the echo guard can read:
//! gzip, deflate, brotli and zstd.

use std::io::{self, Write};

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};
use flate2::write::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use zstd::stream::raw::{self, DParameter, Operation};

use super::readable::Coding;

/// The base-2 logarithm of brotli's largest window (16 MiB). A zstd frame that needs a larger
/// window is treated as unreadable.
const WINDOW_BITS: u32 = 24;

/// The number of bytes that brotli and zstd decode in one step.
const BUFFER_SIZE: usize = 16 << 10;

pub enum Decoder<W: Write> {
    Gzip(MultiGzDecoder<W>),
    Zlib(ZlibDecoder<W>),
    Deflate(DeflateDecoder<W>),
    Brotli(Box<BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>>, W),
    Zstd(raw::Decoder<'static>, W),
}

/// The result of decoding one chunk.
pub struct Decoded {
    /// The number of the chunk's bytes that belong to the compressed stream.
    pub consumed: usize,
    /// Whether the compressed stream is known to be unfinished. This is always false for gzip and
    /// deflate, whose decoders do not report it.
    pub is_incomplete: bool,
}

fn inflate(decoder: &mut impl Write, chunk: &[u8]) -> io::Result<Decoded> {
    let mut consumed = 0;
    while consumed < chunk.len()
        && let Ok(length @ 1..) = decoder.write(&chunk[consumed..])
    {
        consumed += length;
    }
    match decoder.flush() {
        Err(error) if consumed == chunk.len() => Err(error),
        _ => Ok(Decoded { consumed, is_incomplete: false }),
    }
}

impl<W: Write> Decoder<W> {
    /// Creates a decoder that writes its output to `sink`. `first_byte` is the first byte of the
    /// compressed stream, which tells zlib from raw deflate.
    pub fn new(coding: Coding, first_byte: u8, sink: W) -> io::Result<Self> {
        Ok(match coding {
            Coding::Gzip => Self::Gzip(MultiGzDecoder::new(sink)),
            // The "deflate" coding means zlib's format, but some servers omit the zlib header.
            Coding::Deflate if first_byte & 0x0f == 8 => Self::Zlib(ZlibDecoder::new(sink)),
            Coding::Deflate => Self::Deflate(DeflateDecoder::new(sink)),
            // `new_strict` makes the decoder reject brotli's large-window extension, which can need
            // 1 GiB of memory.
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

    /// Returns the maximum number of output bytes that the decoder keeps in memory.
    pub fn window(&self) -> u64 {
        match self {
            Self::Gzip(_) | Self::Zlib(_) | Self::Deflate(_) => 32 << 10,
            Self::Brotli(state, _) if state.window_bits > 0 => 1 << state.window_bits,
            Self::Brotli(..) | Self::Zstd(..) => 1 << WINDOW_BITS,
        }
    }

    /// Decodes `chunk`, and writes all the output that is available to the sink.
    pub fn push(&mut self, chunk: &[u8]) -> io::Result<Decoded> {
        let mut consumed = 0;
        match self {
            Self::Gzip(decoder) => inflate(decoder, chunk),
            Self::Zlib(decoder) => inflate(decoder, chunk),
            Self::Deflate(decoder) => inflate(decoder, chunk),
            Self::Brotli(state, sink) => {
                let buffer = &mut [0; BUFFER_SIZE];
                loop {
                    let (mut left, mut free, mut filled) = (chunk.len() - consumed, BUFFER_SIZE, 0);
                    let result = BrotliDecompressStream(
                        &mut left,
                        &mut consumed,
                        chunk,
                        &mut free,
                        &mut filled,
                        buffer,
                        &mut 0,
                        state,
                    );
                    sink.write_all(&buffer[..filled])?;
                    match result {
                        BrotliResult::ResultFailure => {
                            return Err(io::ErrorKind::InvalidData.into());
                        }
                        BrotliResult::ResultSuccess => {
                            return Ok(Decoded { consumed, is_incomplete: false });
                        }
                        BrotliResult::NeedsMoreInput if filled < BUFFER_SIZE => {
                            return Ok(Decoded { consumed, is_incomplete: true });
                        }
                        _ => {}
                    }
                }
            }
            Self::Zstd(decoder, sink) => {
                let buffer = &mut [0; BUFFER_SIZE];
                loop {
                    let status = decoder.run_on_buffers(&chunk[consumed..], buffer)?;
                    consumed += status.bytes_read;
                    sink.write_all(&buffer[..status.bytes_written])?;
                    let is_incomplete = status.remaining > 0;
                    if consumed == chunk.len()
                        && (status.bytes_written < BUFFER_SIZE || !is_incomplete)
                    {
                        return Ok(Decoded { consumed, is_incomplete });
                    }
                }
            }
        }
    }
}
