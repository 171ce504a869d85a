//! Finds the values at a few paths in JSON that streams by, and keeps nothing else of it.
//!
//! Whatever stands outside an object is passed over, so the same code reads one object, an array
//! of them, lines of them and an event stream's `data:`.

use memchr::memchr;

/// A longer key or value is not one that is looked for.
const LONGEST: usize = 16 << 10;

#[derive(Clone, Copy, Default, PartialEq)]
enum Expect {
    #[default]
    Key,
    /// A value that no path leads to.
    Other,
    /// An object that a path leads through.
    Inner,
    Wanted,
}

#[derive(Default)]
pub struct Finder {
    /// The last key of each open object that lies on a path.
    keys: Vec<Vec<u8>>,
    expect: Expect,
    /// How deep inside a value that is not looked into.
    depth: usize,
    in_string: bool,
    is_escaped: bool,
    wanted: Vec<u8>,
}

fn keep(kept: &mut Vec<u8>, more: &[u8]) {
    kept.extend_from_slice(&more[..more.len().min(LONGEST - kept.len())]);
}

impl Finder {
    pub fn push(&mut self, mut text: &[u8], paths: &[Vec<&str>], found: &mut impl FnMut(&[u8])) {
        while let Some(&byte) = text.first() {
            let was_wanted = self.expect == Expect::Wanted;
            let length = if self.in_string {
                self.string(text)
            } else if self.depth > 0 {
                self.nested(text)
            } else {
                self.structure(byte, paths, found);
                1
            };
            if was_wanted && self.expect == Expect::Wanted {
                keep(&mut self.wanted, &text[..length]);
            }
            text = &text[length..];
        }
    }

    /// Returns how much of `text` belongs to the open string, with its closing quote.
    fn string(&mut self, text: &[u8]) -> usize {
        let mut start = usize::from(std::mem::take(&mut self.is_escaped));
        let is_odd =
            |text: &[u8]| text.iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 1;
        let end = loop {
            match memchr(b'"', &text[start..]) {
                Some(quote) if is_odd(&text[start..start + quote]) => start += quote + 1,
                Some(quote) => break start + quote,
                None => break text.len(),
            }
        };
        self.in_string = end == text.len();
        self.is_escaped = self.in_string && is_odd(&text[start..]);
        if let (Expect::Key, 0, Some(key)) = (self.expect, self.depth, self.keys.last_mut()) {
            keep(key, &text[..end]);
        }
        text.len().min(end + 1)
    }

    fn nested(&mut self, text: &[u8]) -> usize {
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

    fn structure(&mut self, byte: u8, paths: &[Vec<&str>], found: &mut impl FnMut(&[u8])) {
        match byte {
            b'{' if self.keys.is_empty() || self.expect == Expect::Inner => {
                self.keys.push(Vec::new());
                self.expect = Expect::Key;
            }
            _ if self.keys.is_empty() => {}
            b'{' | b'[' => self.depth = 1,
            b'"' => self.in_string = true,
            b':' if self.expect == Expect::Key => {
                let fits = |path: &&Vec<&str>| {
                    path.iter().map(|key| key.as_bytes()).take(self.keys.len()).eq(&self.keys)
                };
                self.expect = match paths.iter().find(fits) {
                    Some(path) if path.len() == self.keys.len() => Expect::Wanted,
                    Some(_) => Expect::Inner,
                    None => Expect::Other,
                };
            }
            b',' | b'}' => {
                if self.expect == Expect::Wanted {
                    found(&std::mem::take(&mut self.wanted));
                }
                self.expect = if byte == b',' { Expect::Key } else { Expect::Other };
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
        fn it_finds_what_a_parser_does_however_the_text_is_cut(all in prop::collection::vec(objects(), 0..3), size in 1usize..40) {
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
        fn no_text_makes_it_panic(text in r#"[\\"{}\[\]:,ua]{0,40}"#, size in 1usize..9) {
            let mut finder = Finder::default();
            for chunk in text.as_bytes().chunks(size) {
                finder.push(chunk, &[vec!["a", "u"]], &mut |value| assert!(value.len() < text.len()));
            }
        }
    }
}
