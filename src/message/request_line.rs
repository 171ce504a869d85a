//! Targets with bytes such as `"` and `<`, which servers accept and the `http` crate does not.
//!
//! They are percent-encoded before the request is parsed, which changes no reading, and an HTTP/1
//! upstream gets them back as they were sent.

use std::collections::HashMap;

use bytes::BytesMut;
use percent_encoding::percent_encode_byte;

/// Each piece of a target that has escapes, and how it was sent at each place where it stands.
#[derive(Default)]
pub struct Spelling(HashMap<Vec<u8>, Vec<Vec<u8>>>);

/// Whether `start` could be a request line that has yet to end.
pub fn is_unfinished(start: &[u8]) -> bool {
    // Most often the whole head has come, and its end shows at once.
    let start = start.trim_ascii_start();
    !start.ends_with(b"\n") && !start.iter().any(|byte| *byte < b' ')
}

/// Each piece of `line`, and the delimiter after it.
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

/// Encodes such bytes in the request line that `start` begins with. `None` if it has none.
pub fn encode(start: &mut BytesMut) -> Option<Spelling> {
    let (line, rest) = start.split_at(line_end(start));
    // With no early exit, this is vectorised.
    line.iter()
        .fold(false, |any, byte| any | matches!(byte, b'"' | b'<' | b'>' | b'`'))
        .then_some(())?;
    let mut spelling = Spelling::default();
    let mut out = BytesMut::with_capacity(start.len());
    let mut refused: &[u8] = b"";
    for (sent, delimiter) in pieces(line) {
        let mut encoded = Vec::new();
        for byte in sent {
            match refused.contains(byte) {
                true => encoded.extend(percent_encode_byte(*byte).bytes()),
                false => encoded.push(*byte),
            }
        }
        out.extend(encoded.iter().chain(delimiter));
        if encoded.contains(&b'%') {
            spelling.0.entry(encoded).or_default().push(sent.into());
        }
        match delimiter {
            b"/" if refused.is_empty() => refused = b"<>`",
            b"?" => refused = b"<>\"",
            _ => {}
        }
    }
    out.extend(rest);
    *start = out;
    Some(spelling)
}

impl Spelling {
    /// `head` with each piece of its request line that `encode` made as it was sent.
    pub fn restore(&self, head: &[u8]) -> BytesMut {
        let (line, rest) = head.split_at(line_end(head));
        let mut left: HashMap<_, _> =
            self.0.iter().map(|(piece, sent)| (&piece[..], sent.iter())).collect();
        let restored = pieces(line).flat_map(|(piece, delimiter)| {
            [left.get_mut(piece).and_then(Iterator::next).map_or(piece, |sent| sent), delimiter]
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
        fn any_such_target_parses_means_the_same_and_comes_back(target in "/([a/?&=<>\"`]|%3C){0,12}") {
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
