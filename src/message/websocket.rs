//! Parses the header of a WebSocket frame from a server (RFC 6455, section 5.2).

#[derive(Clone, Copy, Default)]
pub struct Frame {
    /// The number of payload bytes that have not arrived yet.
    pub left: u64,
    pub ends_message: bool,
    /// Whether this is a ping, pong or close frame, which may come between two fragments of a
    /// message.
    pub is_control: bool,
    pub is_compressed: bool,
}

pub enum FrameHeader {
    Partial,
    Whole(Frame),
    Invalid,
}

pub fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// Parses the bytes of a header that have arrived. The caller adds one byte at a time.
pub fn parse_header(header: &[u8]) -> FrameHeader {
    match header {
        // The frame is invalid if it sets a reserved bit, which only a WebSocket extension may do,
        // or the mask bit, which only a client may do.
        [first, ..] if first & 0x70 != 0 => FrameHeader::Invalid,
        [_, 0x80..=0xff] => FrameHeader::Invalid,
        [first, short, long @ ..] => {
            let left = match (short, long.len()) {
                (..126, _) => u64::from(*short),
                (126, 2) | (127, 8) => big_endian(long),
                _ => return FrameHeader::Partial,
            };
            let is_control = first & 0x08 != 0;
            let ends_message = first & 0x80 != 0 || is_control;
            FrameHeader::Whole(Frame { left, ends_message, is_control, is_compressed: false })
        }
        _ => FrameHeader::Partial,
    }
}
