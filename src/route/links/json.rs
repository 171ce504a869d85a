//! Finding the links in JSON while it streams. Only a string value that starts like one is held.

use super::Links;
use super::buffer::LinkBuffer;

/// Nesting is tracked in a word. Nothing deeper is rewritten.
const DEEPEST: u64 = u128::BITS as u64;

const SLASHES: &[&[u8]] = &[b"\\/", b"\\u002f"];

#[derive(Clone, Copy, Default, PartialEq)]
enum JsonState {
    #[default]
    Outside,
    InString,
    Escaped,
}

#[derive(Default)]
pub struct JsonLinks {
    /// Whether every value that starts like a link is one, as `rewrite_json` has it.
    takes_any: bool,
    state: JsonState,
    held: LinkBuffer,
    depth: u64,
    /// A bit for each open container: set for an object.
    objects: u128,
    expects_key: bool,
    /// The key of the present value, in lower case; only its end if it is long.
    key: Vec<u8>,
}

impl JsonLinks {
    pub fn new(takes_any: bool) -> Self {
        Self { takes_any, ..Self::default() }
    }

    pub fn push(&mut self, links: &Links, mut chunk: &[u8], out: &mut Vec<u8>) {
        while let [byte, rest @ ..] = chunk {
            if self.state == JsonState::InString && !self.expects_key && !self.held.is_open() {
                let plain = memchr::memchr2(b'"', b'\\', chunk).unwrap_or(chunk.len());
                if plain > 0 {
                    out.extend(&chunk[..plain]);
                    chunk = &chunk[plain..];
                    continue;
                }
            }
            self.step(links, *byte, out);
            chunk = rest;
        }
    }

    pub fn finish(&mut self, out: &mut Vec<u8>) {
        out.extend(self.held.close());
    }

    fn step(&mut self, links: &Links, byte: u8, out: &mut Vec<u8>) {
        match (self.state, byte) {
            (JsonState::Outside, b'"') => {
                self.state = JsonState::InString;
                if self.expects_key {
                    self.key.clear();
                } else if self.depth <= DEEPEST {
                    self.held.open(b"/\\hH");
                }
            }
            (JsonState::Outside, _) => self.track_structure(byte),
            (JsonState::InString, b'"') => {
                self.state = JsonState::Outside;
                self.release(links, out);
            }
            (state, _) => {
                let escapes = state == JsonState::InString && byte == b'\\';
                self.state = if escapes { JsonState::Escaped } else { JsonState::InString };
                if self.expects_key {
                    self.key.drain(..self.key.len().saturating_sub(16));
                    self.key.push(byte.to_ascii_lowercase());
                } else if self.takes_any && self.held.is_full() {
                    self.release(links, out);
                }
                return self.held.push(byte, out);
            }
        }
        out.push(byte);
    }

    fn release(&mut self, links: &Links, out: &mut Vec<u8>) {
        let (key, takes_any) = (&self.key, self.takes_any);
        self.held.release(SLASHES, out, |text| {
            let is_word = !text.iter().any(u8::is_ascii_whitespace);
            match takes_any || is_word && names_link(key, links.has_base() || text.contains(&b'?'))
            {
                true => links.url(text),
                false => links.absolute(text),
            }
        });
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
                self.key.clear();
            }
            b',' => self.expects_key = self.objects & 1 == 1,
            b':' => self.expects_key = false,
            _ => {}
        }
    }
}

/// Whether a path under `key` is a link. Words such as `next` have other uses, so they count only
/// where the value `looks_like_one` too.
fn names_link(key: &[u8], looks_like_one: bool) -> bool {
    let is_any = |words: &str, test: fn(&[u8], &[u8]) -> bool| {
        words.split(' ').any(|word| test(key, word.as_bytes()))
    };
    is_any("href url uri nextlink deltalink", <[u8]>::ends_with) && key != b"curl"
        || looks_like_one
            && (key.ends_with(b"link")
                || is_any(
                    "self first last next prev previous more location next_page",
                    |key, word| key == word,
                ))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;

    fn rewritten(links: &Links, takes_any: bool, text: &str, size: usize) -> String {
        let mut json = JsonLinks::new(takes_any);
        let mut out = Vec::new();
        text.as_bytes().chunks(size).for_each(|chunk| json.push(links, chunk, &mut out));
        json.finish(&mut out);
        String::from_utf8(out).unwrap()
    }

    fn json() -> impl Strategy<Value = Value> {
        let text = "(http://up|http://up:80|http://upx|x|)(/v1|/v10|/|)(/a|\\?b|\"|\\\\|\\\\/|)";
        text.prop_map(Value::from).prop_recursive(3, 12, 4, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::vec((text, inner), 0..4).prop_map(Value::from_iter),
            ]
        })
    }

    fn expected(value: &Value, map: &dyn Fn(&[u8]) -> Option<Vec<u8>>) -> Value {
        match value {
            Value::String(text) => map(text.as_bytes())
                .map_or(value.clone(), |url| String::from_utf8(url).unwrap().into()),
            Value::Array(items) => items.iter().map(|item| expected(item, map)).collect(),
            Value::Object(fields) => {
                fields.iter().map(|(key, item)| (key.clone(), expected(item, map))).collect()
            }
            other => other.clone(),
        }
    }

    #[test]
    fn an_empty_base_takes_rooted_paths_only() {
        let out = rewritten(&Links::sample("", "/x"), true, r#"["", "/a", "//b", "c/"]"#, 3);
        assert_eq!(out, r#"["", "/x/a", "//b", "c/"]"#);
    }

    #[test]
    fn a_link_of_any_length_counts_where_any_value_does() {
        let text = |start| format!("[\"{start}/{}\"]", "a".repeat(40_000));
        assert_eq!(rewritten(&Links::sample("/v1", "/x"), true, &text("/v1"), 999), text("/x"));
    }

    #[test]
    fn the_safe_form_takes_a_path_only_under_the_name_of_a_link() {
        let page = r#"{"postinstall": "/bin/true", "next": "/bin/next", "more": "@/i?p=2",
            "about": "http://up/a is it", "files": [{"URL": "@/a"}, "/b"], "tarball": "$/c"}"#;
        let out = rewritten(
            &Links::sample("", "/x"),
            false,
            &page.replace('@', "").replace('$', "http://up"),
            5,
        );
        assert_eq!(out, page.replace('@', "/x").replace('$', "https://pub/x"));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn rewrites_values_as_headers_are_rewritten_at_any_split(
            value in json(),
            size in 1usize..20,
            slash in r"/|\\/|\\u002F",
            takes_any: bool,
        ) {
            let links = Links::sample("/v1", "/x");
            let out = rewritten(&links, takes_any, &value.to_string().replace('/', &slash), size);
            let map = |text: &[u8]| if takes_any { links.url(text) } else { links.absolute(text) };
            prop_assert_eq!(serde_json::from_str::<Value>(&out).unwrap(), expected(&value, &map));
        }
    }
}
