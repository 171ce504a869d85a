//! Extracts the values at a few key paths from streaming JSON, without buffering the rest.
//!
//! All text outside an object is skipped. The same code therefore reads a single object, an array
//! of objects, JSON lines, and the `data:` lines of an event stream.

use memchr::memchr;

/// The most bytes that are kept of a key or a value. The keys and values of interest are shorter.
const MAX_KEPT_BYTES: usize = 16 << 10;

/// What the finder is reading, or expects next, in the innermost object that it has entered.
#[derive(Clone, Copy, Default, PartialEq)]
enum Expect {
    #[default]
    Key,
    /// A value that no wanted key path leads to or through, so it is skipped.
    Skipped,
    /// A value partway along a wanted key path, such as the value of `a` for the path `a.b`. The
    /// finder enters it if it is an object.
    Inner,
    /// A value at the end of a wanted key path, which the finder collects.
    Target,
}

#[derive(Default)]
pub struct Finder {
    /// The current key of each object that the finder has entered, outermost first.
    keys: Vec<Vec<u8>>,
    expect: Expect,
    /// The nesting depth inside an array or object that the finder has not entered.
    depth: usize,
    in_string: bool,
    /// Whether the previous chunk ended with a backslash that escapes the next byte.
    is_escaped: bool,
    /// The text of the target value so far.
    target: Vec<u8>,
}

fn append_capped(buffer: &mut Vec<u8>, more: &[u8]) {
    buffer.extend_from_slice(&more[..more.len().min(MAX_KEPT_BYTES - buffer.len())]);
}

impl Finder {
    /// Scans the next chunk. Calls `found` with the JSON text of each value that is at one of
    /// `paths` and that ends in this chunk.
    pub fn push(&mut self, mut text: &[u8], paths: &[Vec<&str>], found: &mut impl FnMut(&[u8])) {
        while let Some(&byte) = text.first() {
            let was_in_target = self.expect == Expect::Target;
            let length = if self.in_string {
                self.scan_string(text)
            } else if self.depth > 0 {
                self.scan_nested(text)
            } else {
                self.scan_byte(byte, paths, found);
                1
            };
            if was_in_target && self.expect == Expect::Target {
                append_capped(&mut self.target, &text[..length]);
            }
            text = &text[length..];
        }
    }

    /// Scans the inside of a string. Returns the bytes consumed, including any closing quote.
    fn scan_string(&mut self, text: &[u8]) -> usize {
        let mut start = usize::from(std::mem::take(&mut self.is_escaped));
        let ends_in_escape =
            |text: &[u8]| text.iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 1;
        let end = loop {
            match memchr(b'"', &text[start..]) {
                Some(quote) if ends_in_escape(&text[start..start + quote]) => start += quote + 1,
                Some(quote) => break start + quote,
                None => break text.len(),
            }
        };
        self.in_string = end == text.len();
        self.is_escaped = self.in_string && ends_in_escape(&text[start..]);
        if let (Expect::Key, 0, Some(key)) = (self.expect, self.depth, self.keys.last_mut()) {
            append_capped(key, &text[..end]);
        }
        text.len().min(end + 1)
    }

    /// Scans an array or object that the finder has not entered, up to and including the next quote
    /// or bracket. Returns the bytes consumed.
    fn scan_nested(&mut self, text: &[u8]) -> usize {
        let Some(at) =
            text.iter().position(|byte| matches!(byte, b'"' | b'{' | b'[' | b'}' | b']'))
        else {
            return text.len();
        };
        match text[at] {
            b'"' => self.in_string = true,
            b'{' | b'[' => self.depth += 1,
            _ => self.depth -= 1,
        }
        at + 1
    }

    /// Handles one byte that is outside any string and any nested value.
    fn scan_byte(&mut self, byte: u8, paths: &[Vec<&str>], found: &mut impl FnMut(&[u8])) {
        match byte {
            b'{' if self.keys.is_empty() || self.expect == Expect::Inner => {
                self.keys.push(Vec::new());
                self.expect = Expect::Key;
            }
            _ if self.keys.is_empty() => {}
            b'{' | b'[' => self.depth = 1,
            b'"' => self.in_string = true,
            b':' if self.expect == Expect::Key => {
                let starts_with_keys = |path: &&Vec<&str>| {
                    path.iter().map(|key| key.as_bytes()).take(self.keys.len()).eq(&self.keys)
                };
                self.expect = match paths.iter().find(starts_with_keys) {
                    Some(path) if path.len() == self.keys.len() => Expect::Target,
                    Some(_) => Expect::Inner,
                    None => Expect::Skipped,
                };
            }
            b',' | b'}' => {
                if self.expect == Expect::Target {
                    found(&std::mem::take(&mut self.target));
                }
                self.expect = if byte == b',' { Expect::Key } else { Expect::Skipped };
                match (byte, self.keys.last_mut()) {
                    (b',', Some(key)) => key.clear(),
                    _ => drop(self.keys.pop()),
                }
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;

    fn objects() -> impl Strategy<Value = Value> {
        let object =
            |inner| prop::collection::btree_map("[abu\"]", inner, 0..4).prop_map(Value::from_iter);
        let leaf = prop_oneof![
            any::<u8>().prop_map(Value::from),
            r#"[\\"{}\[\]:,u]{0,6}"#.prop_map(Value::from)
        ];
        let value = leaf.prop_recursive(4, 30, 4, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
                object(inner)
            ]
        });
        object(value.boxed())
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn finds_the_same_values_as_a_parser_at_any_chunk_size(all in prop::collection::vec(objects(), 0..3), size in 1usize..40) {
            let text = serde_json::to_vec_pretty(&all).unwrap();
            let mut finder = Finder::default();
            let mut found: Vec<Value> = Vec::new();
            for chunk in text.chunks(size) {
                let paths = [vec!["a", "u"], vec!["u"]];
                finder.push(chunk, &paths, &mut |value| found.push(serde_json::from_slice(value).unwrap()));
            }
            let parsed = all.iter().flat_map(|object| [object.pointer("/a/u"), object.get("u")]).flatten();
            prop_assert_eq!(found, parsed.cloned().collect::<Vec<_>>());
        }

        #[test]
        fn malformed_json_does_not_panic(text in r#"[\\"{}\[\]:,ua]{0,40}"#, size in 1usize..9) {
            let mut finder = Finder::default();
            for chunk in text.as_bytes().chunks(size) {
                finder.push(chunk, &[vec!["a", "u"]], &mut |value| assert!(value.len() < text.len()));
            }
        }
    }
}
