//! Handles request targets that contain bytes such as `"` and `<`, which servers accept but the
//! `http` crate rejects.
//!
//! These bytes are percent-encoded before the request is parsed, which does not change any reading
//! (interpretation) of the target. An HTTP/1 upstream receives the original bytes again.

use std::collections::HashMap;

use bytes::BytesMut;
use percent_encoding::percent_encode_byte;

/// Records how the client wrote a target, so that the changes made by `encode` can be undone.
///
/// The target is split into pieces at `/`, `?` and `&`. Each key is a piece that contains a `%`
/// after encoding. The value lists what the client originally sent at each occurrence of that
/// piece, in order.
#[derive(Default)]
pub struct OriginalTarget(HashMap<Vec<u8>, Vec<Vec<u8>>>);

/// Whether `start`, the bytes that have been read so far, could be an incomplete request line.
pub fn is_unfinished(start: &[u8]) -> bool {
    // Usually the whole head has arrived, so checking the last byte first avoids a scan.
    let start = start.trim_ascii_start();
    !start.ends_with(b"\n") && !start.iter().any(|byte| *byte < b' ')
}

/// Splits `line` at spaces, `/`, `?` and `&`. Returns each piece with the delimiter that follows
/// it.
fn pieces(line: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let is_delimiter = |byte: &u8| b" /?&".contains(byte);
    line.split_inclusive(is_delimiter).map(move |piece| {
        piece.split_at(piece.len() - usize::from(piece.last().is_some_and(is_delimiter)))
    })
}

fn line_end(head: &[u8]) -> usize {
    let start = head.len() - head.trim_ascii_start().len();
    memchr::memchr(b'\n', &head[start..]).map_or(head.len(), |end| start + end)
}

/// Percent-encodes the bytes that the `http` crate rejects, in the request line at the beginning of
/// `start`. Returns the record that is needed to undo this, or `None` if the line has no such
/// bytes.
pub fn encode(start: &mut BytesMut) -> Option<OriginalTarget> {
    let (line, rest) = start.split_at(line_end(start));
    // `fold` has no early exit, unlike `any`, so the compiler can vectorise it.
    line.iter()
        .fold(false, |any, byte| any | matches!(byte, b'"' | b'<' | b'>' | b'`'))
        .then_some(())?;
    let mut spelling = OriginalTarget::default();
    let mut out = BytesMut::with_capacity(start.len());
    let mut to_encode: &[u8] = b"";
    for (sent, delimiter) in pieces(line) {
        let mut encoded = Vec::new();
        for byte in sent {
            match to_encode.contains(byte) {
                true => encoded.extend(percent_encode_byte(*byte).bytes()),
                false => encoded.push(*byte),
            }
        }
        out.extend(encoded.iter().chain(delimiter));
        if encoded.contains(&b'%') {
            spelling.0.entry(encoded).or_default().push(sent.into());
        }
        // The `http` crate rejects different bytes in the path and in the query.
        match delimiter {
            b"/" if to_encode.is_empty() => to_encode = b"<>`",
            b"?" => to_encode = b"<>\"",
            _ => {}
        }
    }
    out.extend(rest);
    *start = out;
    Some(spelling)
}

impl OriginalTarget {
    /// Returns a copy of `head` whose request line has the client's original bytes in place of each
    /// piece that `encode` produced.
    pub fn restore(&self, head: &[u8]) -> BytesMut {
        let (line, rest) = head.split_at(line_end(head));
        let mut originals: HashMap<_, _> =
            self.0.iter().map(|(piece, sent)| (&piece[..], sent.iter())).collect();
        let restored = pieces(line).flat_map(|(piece, delimiter)| {
            [
                originals.get_mut(piece).and_then(Iterator::next).map_or(piece, |sent| sent),
                delimiter,
            ]
        });
        restored.chain([rest]).flatten().collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::message::target::decode;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn an_encoded_target_parses_keeps_its_meaning_and_is_restored(target in "/([a/?&=<>\"`]|%3C){0,12}") {
            let sent = format!("GET {target} HTTP/1.1\r\nA: <\"b\">\r\n\r\n");
            let mut head = BytesMut::from(&*sent);
            let spelling = encode(&mut head).unwrap_or_default();
            let encoded = head[..].split(|byte| *byte == b' ').nth(1).unwrap();
            prop_assert!(http::Uri::try_from(encoded).is_ok());
            prop_assert_eq!(decode(encoded), decode(target.as_bytes()));
            prop_assert_eq!(spelling.restore(&head), sent);
        }
    }
}
