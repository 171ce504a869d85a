//! Rewriting links inside a JSON body while it streams.
//!
//! Only the start of a string value is ever held back, and only while it could still be a link.

use super::links::Links;
use crate::message::target::below;

/// Nesting is tracked in a word. Nothing deeper is rewritten.
const DEEPEST: u64 = u128::BITS as u64;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Outside,
    /// In the start of a string value that may be a link.
    Deciding,
    InString,
    Escaped,
}

pub struct JsonLinks {
    /// What a link may start with, and what that becomes.
    prefixes: Vec<(Vec<u8>, Vec<u8>)>,
    state: State,
    held: Vec<u8>,
    depth: u64,
    /// A bit for each open container: set for an object.
    objects: u128,
    expects_key: bool,
}

impl JsonLinks {
    pub fn new(links: &Links) -> Self {
        let escaped = |text: &[u8]| {
            let quoted = serde_json::Value::from(String::from_utf8_lossy(text)).to_string();
            quoted.as_bytes()[1..quoted.len() - 1].to_vec()
        };
        let public_url = escaped(&[&links.public_origin[..], &links.public_path].concat());
        let mut prefixes = Vec::new();
        for (origin, base) in &links.bases {
            let spellings = origin.spellings().into_iter();
            prefixes.extend(
                spellings.map(|origin| ([origin.as_bytes(), base].concat(), public_url.clone())),
            );
        }
        prefixes.extend(
            links.bases.first().map(|(_, base)| (base.clone(), escaped(&links.public_path))),
        );
        Self {
            prefixes,
            state: State::Outside,
            held: Vec::new(),
            depth: 0,
            objects: 0,
            expects_key: false,
        }
    }

    pub fn push(&mut self, chunk: &[u8], last: bool) -> Vec<u8> {
        let mut out = Vec::with_capacity(chunk.len() + 64);
        chunk.iter().for_each(|byte| self.step(*byte, &mut out));
        if last {
            out.append(&mut self.held);
        }
        out
    }

    fn step(&mut self, byte: u8, out: &mut Vec<u8>) {
        self.state = match (self.state, byte) {
            (State::Deciding, _) => {
                self.held.push(byte);
                return self.decide(out);
            }
            (State::Outside, b'"') if self.expects_key || self.depth > DEEPEST => State::InString,
            (State::Outside, b'"') => State::Deciding,
            (State::Outside, _) => {
                self.track_structure(byte);
                State::Outside
            }
            (State::InString, b'"') => State::Outside,
            (State::InString, b'\\') => State::Escaped,
            (State::InString | State::Escaped, _) => State::InString,
        };
        out.push(byte);
    }

    fn track_structure(&mut self, byte: u8) {
        match byte {
            b'{' | b'[' => {
                self.depth += 1;
                if self.depth <= DEEPEST {
                    self.objects = self.objects << 1 | u128::from(byte == b'{');
                }
                self.expects_key = byte == b'{';
            }
            b'}' | b']' => {
                if self.depth <= DEEPEST {
                    self.objects >>= 1;
                }
                self.depth = self.depth.saturating_sub(1);
                self.expects_key = false;
            }
            b',' => self.expects_key = self.objects & 1 == 1,
            b':' => self.expects_key = false,
            _ => {}
        }
    }

    fn decide(&mut self, out: &mut Vec<u8>) {
        if self.held.ends_with(b"\\") && !self.held.ends_with(b"\\\\") {
            return;
        }
        // Some encoders write every slash as `\/`.
        let is_escaped_slash = |at: usize| self.held[at..].starts_with(b"\\/");
        let plain: Vec<u8> = (0..self.held.len())
            .filter(|at| !is_escaped_slash(*at))
            .map(|at| self.held[at])
            .collect();
        // A bare slash, with an empty base, may yet turn out to start `//host`.
        if plain == b"/" || self.prefixes.iter().any(|(prefix, _)| prefix.starts_with(&plain)) {
            return;
        }
        let is_link = |prefix: &[u8]| match prefix {
            [] => plain.starts_with(b"/") && !plain.starts_with(b"//"),
            _ => below(&plain, prefix).is_some() || plain.strip_prefix(prefix) == Some(b"\""),
        };
        let mut held = std::mem::take(&mut self.held);
        if let Some((prefix, public)) = self.prefixes.iter().find(|(prefix, _)| is_link(prefix)) {
            out.extend(public);
            held = plain[prefix.len()..].to_vec();
        }
        self.state = State::InString;
        held.into_iter().for_each(|byte| self.step(byte, out));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;
    use crate::route::links::tests::with_links;

    fn json() -> impl Strategy<Value = Value> {
        let text = "(http://up|http://up:80|http://upx|x|)(/v1|/v10|/|)(/a|\\?b|\"|\\\\|\\\\/|)";
        text.prop_map(Value::from).prop_recursive(3, 12, 4, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::vec((text, inner), 0..4).prop_map(Value::from_iter),
            ]
        })
    }

    fn expected(value: &Value, links: &Links) -> Value {
        match value {
            Value::String(text) => links
                .url(text.as_bytes())
                .map_or(value.clone(), |url| String::from_utf8(url).unwrap().into()),
            Value::Array(items) => items.iter().map(|item| expected(item, links)).collect(),
            Value::Object(map) => {
                map.iter().map(|(key, item)| (key.clone(), expected(item, links))).collect()
            }
            other => other.clone(),
        }
    }

    #[test]
    fn an_empty_base_takes_rooted_paths_only() {
        let out = with_links("", "/x", |links| {
            JsonLinks::new(links).push(br#"["", "/a", "//b", "c/"]"#, true)
        });
        assert_eq!(out, br#"["", "/x/a", "//b", "c/"]"#);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn rewrites_values_as_headers_are_rewritten_at_any_split(
            value in json(),
            size in 1usize..20,
            escape: bool,
        ) {
            let text = value.to_string().replace('/', if escape { "\\/" } else { "/" });
            let (out, wanted) = with_links("/v1", "/x", |links| {
                let mut rewriter = JsonLinks::new(links);
                let mut out: Vec<u8> = text
                    .as_bytes()
                    .chunks(size)
                    .flat_map(|chunk| rewriter.push(chunk, false))
                    .collect();
                out.extend(rewriter.push(b"", true));
                (out, expected(&value, links))
            });
            prop_assert_eq!(serde_json::from_slice::<Value>(&out).unwrap(), wanted);
        }
    }
}
