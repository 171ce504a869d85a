//! Extracts the values at a few key paths from streaming JSON, without buffering the rest.
//!
//! All text outside an object is skipped. The same code therefore reads a single object, an array
//! of objects, JSON lines, and the `data:` lines of an event stream.

use memchr::memchr;

/// The most bytes that are kept of a key or a value. A longer value is cut short.
const MAX_KEPT_BYTES: usize = 64 << 10;

/// The step in a key path that stands for every element of an array.
const EACH: &str = "[]";

struct Node<T> {
    /// Each key that continues a path from here, with the index of its node.
    children: Vec<(Box<str>, usize)>,
    /// The label of the path that ends here.
    label: Option<T>,
}

/// A set of key paths, each with a label, stored as a tree. The first node is the root.
pub struct Paths<T>(Vec<Node<T>>);

impl<T: Copy> Paths<T> {
    /// Each path is dotted, such as `usage.total` or `choices.[].text`.
    pub fn new<'a>(paths: impl IntoIterator<Item = (&'a str, T)>) -> Self {
        let empty = || Node { children: Vec::new(), label: None };
        let mut tree = Self(vec![empty()]);
        for (path, label) in paths {
            let mut node = 0;
            for key in path.split('.') {
                node = tree.child(node, key.as_bytes()).unwrap_or_else(|| {
                    let added = tree.0.len();
                    tree.0.push(empty());
                    tree.0[node].children.push((key.into(), added));
                    added
                });
            }
            tree.0[node].label = Some(label);
        }
        tree
    }

    fn child(&self, node: usize, key: &[u8]) -> Option<usize> {
        self.0[node].children.iter().find(|(name, _)| name.as_bytes() == key).map(|(_, at)| *at)
    }

    /// The first key of the first path.
    pub fn first_key(&self) -> &str {
        self.0[0].children.first().map_or("", |(key, _)| key)
    }
}

/// What the finder is reading, or expects next, in the innermost value that it has entered.
#[derive(Clone, Copy, Default, PartialEq)]
enum Expect {
    #[default]
    Key,
    /// A value that no path leads to or through.
    Skipped,
    /// The first byte of the value of this node.
    Value(usize),
    /// More of a value at the end of a path, which the finder collects.
    Target(usize),
}

#[derive(Default)]
pub struct Finder {
    /// The node of each object and array that the finder has entered, outermost first. An array
    /// also has the node of its elements.
    entered: Vec<(usize, Option<usize>)>,
    expect: Expect,
    /// The nesting depth inside an array or object that the finder has not entered.
    depth: usize,
    in_string: bool,
    /// Whether the previous chunk ended with a backslash that escapes the next byte.
    is_escaped: bool,
    /// The text of the current key or target value so far.
    kept: Vec<u8>,
}

fn append_capped(buffer: &mut Vec<u8>, more: &[u8]) {
    buffer.extend_from_slice(&more[..more.len().min(MAX_KEPT_BYTES - buffer.len())]);
}

impl Finder {
    /// Forgets any unfinished JSON value.
    pub fn reset(&mut self) {
        self.entered.clear();
        self.kept.clear();
        (self.expect, self.depth, self.in_string, self.is_escaped) = <_>::default();
    }

    /// Scans the next chunk. Calls `found` with the label and the JSON text of each value that is
    /// at one of `paths` and that ends in this chunk. If one path continues another, an object or
    /// an array at the shorter path is entered, and is not reported.
    pub fn push<T: Copy>(
        &mut self,
        mut text: &[u8],
        paths: &Paths<T>,
        found: &mut impl FnMut(T, &[u8]),
    ) {
        while let Some(&byte) = text.first() {
            let length = if self.in_string {
                self.scan_string(text)
            } else if self.depth > 0 {
                self.scan_nested(text)
            } else {
                self.scan_byte(byte, paths, found);
                1
            };
            if matches!(self.expect, Expect::Target(_)) {
                append_capped(&mut self.kept, &text[..length]);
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
        if self.expect == Expect::Key && self.depth == 0 {
            append_capped(&mut self.kept, &text[..end]);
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

    /// Starts the next member of the innermost object or array.
    fn next_member(&mut self) {
        self.kept.clear();
        let elements = self.entered.last().and_then(|(_, elements)| *elements);
        self.expect = elements.map_or(Expect::Key, Expect::Value);
    }

    /// Handles one byte that is outside any string and any nested value.
    fn scan_byte<T: Copy>(&mut self, byte: u8, paths: &Paths<T>, found: &mut impl FnMut(T, &[u8])) {
        let Some(&(inner, _)) = self.entered.last() else {
            if byte == b'{' {
                self.entered.push((0, None));
                self.next_member();
            }
            return;
        };
        if let Expect::Value(node) = self.expect {
            let elements = paths.child(node, EACH.as_bytes());
            match byte {
                _ if byte.is_ascii_whitespace() => return,
                b'{' | b'['
                    if !paths.0[node].children.is_empty()
                        && elements.is_some() == (byte == b'[') =>
                {
                    self.entered.push((node, elements));
                    return self.next_member();
                }
                _ if byte == b']' || paths.0[node].label.is_none() => self.expect = Expect::Skipped,
                _ => self.expect = Expect::Target(node),
            }
        }
        match byte {
            b'{' | b'[' => self.depth = 1,
            b'"' => self.in_string = true,
            b':' if self.expect == Expect::Key => {
                self.expect = paths.child(inner, &self.kept).map_or(Expect::Skipped, Expect::Value);
                self.kept.clear();
            }
            b',' | b'}' | b']' => {
                if let Expect::Target(node) = self.expect
                    && let Some(label) = paths.0[node].label
                {
                    found(label, self.kept.trim_ascii_end());
                }
                self.next_member();
                if byte != b',' {
                    self.entered.pop();
                    self.expect = Expect::Skipped;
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
            let paths = Paths::new([("a.u", 0), ("b.[].u", 1), ("u", 2)]);
            let mut found: Vec<(u8, Value)> = Vec::new();
            for chunk in text.chunks(size) {
                let mut keep = |label, value: &[u8]| {
                    found.push((label, serde_json::from_slice(value).unwrap()));
                };
                finder.push(chunk, &paths, &mut keep);
            }
            let mut parsed = Vec::new();
            for object in &all {
                let listed = object["b"].as_array().into_iter().flatten();
                parsed.extend(object.pointer("/a/u").map(|value| (0, value.clone())));
                parsed.extend(listed.filter_map(|each| Some((1, each.get("u")?.clone()))));
                parsed.extend(object.get("u").map(|value| (2, value.clone())));
            }
            prop_assert_eq!(found, parsed);
        }

        #[test]
        fn malformed_json_does_not_panic(text in r#"[\\"{}\[\]:,ua]{0,40}"#, size in 1usize..9) {
            let (mut finder, paths) = (Finder::default(), Paths::new([("a.[].u", ()), ("u", ())]));
            for chunk in text.as_bytes().chunks(size) {
                finder.push(chunk, &paths, &mut |(), value| assert!(value.len() < text.len()));
            }
        }
    }
}
