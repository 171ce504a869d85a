//! Takes the JSON out of the two binary framings in which models answer: a WebSocket, and the event
//! stream of AWS Bedrock.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use crate::message::websocket::{self, Frame, FrameHeader, big_endian};

/// The longest message of an AWS event stream that is read. Bedrock's are a few kilobytes.
const MAX_AWS_MESSAGE: usize = 1 << 20;

#[derive(Default)]
pub struct SocketFrames {
    header: Vec<u8>,
    /// The frame whose payload is being read, or `None` while a header is being read.
    frame: Option<Frame>,
}

impl SocketFrames {
    /// Calls `found` with each piece of a message in `chunk`, and with whether the piece ends its
    /// message. Returns `None` if the bytes are not valid frames.
    pub fn push(&mut self, mut chunk: &[u8], mut found: impl FnMut(&[u8], bool)) -> Option<()> {
        loop {
            if let Some(frame) = &mut self.frame {
                let (piece, rest) = chunk.split_at(frame.left.min(chunk.len() as u64) as usize);
                (frame.left, chunk) = (frame.left - piece.len() as u64, rest);
                if !frame.is_control {
                    found(piece, frame.left == 0 && frame.ends_message);
                }
                self.frame.take_if(|frame| frame.left == 0);
            }
            let Some(byte) = chunk.split_off_first() else { return Some(()) };
            self.header.push(*byte);
            match websocket::parse_header(&self.header) {
                FrameHeader::Partial => continue,
                FrameHeader::Whole(frame) => self.frame = Some(frame),
                FrameHeader::Invalid => return None,
            }
            self.header.clear();
        }
    }
}

/// Each message of an AWS event stream has its total length, the length of its headers and a
/// checksum, in four bytes each. Then come the headers, the payload and another checksum.
#[derive(Default)]
pub struct AwsEvents {
    pending: Vec<u8>,
}

impl AwsEvents {
    /// Calls `found` with the JSON of each event that ends in `chunk`. Returns `None` if the bytes
    /// are not valid messages.
    pub fn push(&mut self, chunk: &[u8], mut found: impl FnMut(&[u8])) -> Option<()> {
        self.pending.extend_from_slice(chunk);
        let mut rest = &self.pending[..];
        while let Some(lengths) = rest.get(..8) {
            let [total, headers] =
                [&lengths[..4], &lengths[4..]].map(|length| big_endian(length) as usize);
            if !(16 + headers..=MAX_AWS_MESSAGE).contains(&total) {
                return None;
            }
            let Some(message) = rest.split_off(..total) else { break };
            let payload = &message[12 + headers..total - 4];
            // `invoke-with-response-stream` wraps each of the model's own events in base64.
            let event = serde_json::from_slice::<Value>(payload).unwrap_or_default();
            let inner = event["bytes"].as_str().and_then(|text| BASE64_STANDARD.decode(text).ok());
            found(inner.as_deref().unwrap_or(payload));
        }
        self.pending.drain(..self.pending.len() - rest.len());
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_message_is_joined_across_fragments_and_pings(text in "[a-z]{126,300}", size in 1usize..50) {
            let length = (text.len() as u16).to_be_bytes();
            let frames = [&[0x01, 126][..], &length, text.as_bytes(), b"\x89\x01p", b"\x80\x00", b"\x81\x01z"].concat();
            let (mut reader, mut joined) = (SocketFrames::default(), Vec::<u8>::new());
            for chunk in frames.chunks(size) {
                let join = |piece: &[u8], ends: bool| joined.extend(piece.iter().chain(ends.then_some(&b'|')));
                prop_assert!(reader.push(chunk, join).is_some());
            }
            prop_assert_eq!(joined, format!("{text}|z|").into_bytes());
        }

        #[test]
        fn aws_events_are_unwrapped_at_any_chunk_size(headers in 0usize..40, size in 1usize..50) {
            let message = |payload: &[u8]| {
                let lengths = [16 + headers + payload.len(), headers, 0].map(|number| (number as u32).to_be_bytes());
                [lengths.as_flattened(), &vec![b'{'; headers], payload, &[0; 4]].concat()
            };
            let stream = [message(br#"{"a":1}"#), message(br#"{"bytes":"e30=","p":"x"}"#)].concat();
            let (mut reader, mut events) = (AwsEvents::default(), Vec::new());
            for chunk in stream.chunks(size) {
                prop_assert!(reader.push(chunk, |event| events.extend_from_slice(event)).is_some());
            }
            prop_assert_eq!(events, br#"{"a":1}{}"#);
        }
    }
}
