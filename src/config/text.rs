//! Decodes a text file, whichever Unicode encoding and line endings the editor saved it with.

/// Decodes UTF-8, or UTF-16 in either byte order, with or without a byte-order mark. Converts all
/// line endings to `\n`. The error is the number of the first line that cannot be decoded or that
/// contains a NUL.
pub fn decode(bytes: &[u8]) -> Result<String, usize> {
    let text = match bytes {
        // UTF-32 is not supported.
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => Err(1),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes)
            .map(String::from)
            .map_err(|error| 1 + memchr::memchr_iter(b'\n', &bytes[..error.valid_up_to()]).count()),
    }?;
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    match text.find('\0') {
        Some(at) => Err(text[..at].split('\n').count()),
        None => Ok(text),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    for char in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(char.map_err(|_| text.split('\n').count())?);
    }
    if odd.is_empty() { Ok(text) } else { Err(text.split('\n').count()) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a: 1\nb: caf\xe9\n"), Err(2));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_encoding_and_line_ending_decodes_to_the_same_text(
            text in "a[a: é€😀\n]{0,20}",
            mark in "\u{feff}?",
            end in "\n|\r\n|\r",
        ) {
            let saved = format!("{mark}{}", text.replace('\n', &end));
            let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.into_bytes(), little, big] {
                prop_assert_eq!(decode(&bytes), Ok(text.clone()));
            }
        }
    }
}
