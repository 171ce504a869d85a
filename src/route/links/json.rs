//! Rewrites the links in a JSON body as it streams. Only string values that start like a link are
//! buffered.

use super::Links;
use super::buffer::LinkBuffer;
use super::fields::{LinkFields, Location};

/// The maximum nesting depth at which links are rewritten. Each level uses one bit of a `u128`.
const MAX_DEPTH: u64 = u128::BITS as u64;

/// The ways to escape a slash in a JSON string.
const ESCAPED_SLASHES: &[&[u8]] = &[b"\\/", b"\\u002f"];

#[derive(Clone, Copy, Default, PartialEq)]
enum JsonState {
    #[default]
    Outside,
    InString,
    Escaped,
}

#[derive(Default)]
pub struct JsonLinks {
    /// Whether every value that starts like a link is rewritten regardless of its key, as the
    /// `rewrite_json` setting requires.
    rewrites_any: bool,
    /// The fields to which rewriting is confined, if it is, and the current value's location.
    confined: Option<(LinkFields, Location)>,
    state: JsonState,
    buffer: LinkBuffer,
    depth: u64,
    /// A stack with one bit for each open container, the innermost in the lowest bit. The bit is 1
    /// for an object and 0 for an array.
    objects: u128,
    expects_key: bool,
    /// The key of the current value, in lower case. Only the end of a long key is kept.
    key: Vec<u8>,
}

impl JsonLinks {
    pub fn new(rewrites_any: bool, fields: Option<LinkFields>) -> Self {
        Self {
            rewrites_any,
            confined: fields.map(|fields| (fields, Location::new())),
            ..Self::default()
        }
    }

    /// Applies `change` to the current location, if it is being tracked at this depth.
    fn locate(&mut self, change: impl FnOnce(&mut Location)) {
        if let Some((_, location)) = self.confined.as_mut().filter(|_| self.depth <= MAX_DEPTH) {
            change(location);
        }
    }

    pub fn push(&mut self, links: &Links, mut chunk: &[u8], out: &mut Vec<u8>) {
        while let [byte, rest @ ..] = chunk {
            // Fast path: inside a value that is not buffered, copy up to the next quote or
            // backslash.
            if self.state == JsonState::InString && !self.expects_key && !self.buffer.is_open() {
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
        out.extend(self.buffer.close());
    }

    fn step(&mut self, links: &Links, byte: u8, out: &mut Vec<u8>) {
        match (self.state, byte) {
            (JsonState::Outside, b'"') => {
                self.state = JsonState::InString;
                if self.expects_key {
                    self.key.clear();
                    self.locate(Location::start_key);
                } else if self.depth <= MAX_DEPTH {
                    self.buffer.open(b"/\\hH");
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
                    self.locate(|location| location.push(byte));
                } else if self.rewrites_any && self.buffer.is_full() {
                    self.release(links, out);
                }
                return self.buffer.push(byte, out);
            }
        }
        out.push(byte);
    }

    /// Writes the buffered value to `out`, and rewrites it if it is a link.
    fn release(&mut self, links: &Links, out: &mut Vec<u8>) {
        let (key, rewrites_any) = (&self.key, self.rewrites_any);
        let confined = self.confined.as_ref();
        self.buffer.release(ESCAPED_SLASHES, out, |text| {
            if confined.is_some_and(|(fields, location)| !location.is_among(fields)) {
                return None;
            }
            let is_word = !text.iter().any(u8::is_ascii_whitespace);
            let looks_like_link = links.has_base() || text.contains(&b'?');
            let is_link =
                is_link_key(key, looks_like_link) || confined.is_some() && looks_like_link;
            match rewrites_any || is_word && is_link {
                true => links.url(text),
                false => links.absolute(text),
            }
        });
    }

    fn track_structure(&mut self, byte: u8) {
        match byte {
            b'{' | b'[' => {
                self.depth += 1;
                if self.depth <= MAX_DEPTH {
                    self.objects = self.objects << 1 | u128::from(byte == b'{');
                }
                self.expects_key = byte == b'{';
                if byte == b'{' {
                    self.locate(Location::open_object);
                } else if self.depth == 1 {
                    self.locate(Location::open_top_array);
                }
            }
            b'}' | b']' => {
                if self.objects & 1 == 1 {
                    self.locate(Location::close_object);
                }
                if self.depth <= MAX_DEPTH {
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

/// Whether a path that is the value of `key` should be treated as a link. Keys such as `href`
/// always qualify. Keys such as `next` have other uses too, so they qualify only if
/// `looks_like_link` is true.
fn is_link_key(key: &[u8], looks_like_link: bool) -> bool {
    let is_any = |words: &str, test: fn(&[u8], &[u8]) -> bool| {
        words.split(' ').any(|word| test(key, word.as_bytes()))
    };
    is_any("href url uri nextlink deltalink", <[u8]>::ends_with) && key != b"curl"
        || looks_like_link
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

    fn rewritten(links: &Links, rewrites_any: bool, text: &str, size: usize) -> String {
        let mut json = JsonLinks::new(rewrites_any, None);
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
    fn an_empty_base_matches_only_rooted_paths() {
        let out = rewritten(&Links::sample("", "/x"), true, r#"["", "/a", "//b", "c/"]"#, 3);
        assert_eq!(out, r#"["", "/x/a", "//b", "c/"]"#);
    }

    #[test]
    fn rewrite_json_rewrites_a_link_of_any_length() {
        let text = |start| format!("[\"{start}/{}\"]", "a".repeat(40_000));
        assert_eq!(rewritten(&Links::sample("/v1", "/x"), true, &text("/v1"), 999), text("/x"));
    }

    #[test]
    fn rewrite_links_rewrites_a_path_only_under_a_link_key() {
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

        /// `@` marks each base path that must be rewritten.
        #[test]
        fn link_fields_confine_rewriting_at_any_split(size in 1usize..40, rewrites_any: bool) {
            let rules = ["$.more", "links.*", "*_url", "!hook.*", "page", "id in /other"];
            let rules = rules.map(|rule| super::super::FieldRule::parse(rule).unwrap());
            for page in [
                r#"{"a": {"more": "/v1"}, "more": "@/m", "id": "http://up/v1", "url": "/v1"}"#,
                r#"{"a": [{"links": [{"b": {"c": "@"}}, {"d": "@"}], "e": "/v1"}], "page": ["@"]}"#,
                r#"[{"more": "/v1", "logs_url": "@", "hook": {"to_url": "/v1"}, "a_url": "@"}]"#,
            ] {
                let mut json = JsonLinks::new(rewrites_any, LinkFields::select(&rules, b"/a"));
                let (links, mut out) = (Links::sample("/v1", "/x"), Vec::new());
                for chunk in page.replace('@', "/v1").as_bytes().chunks(size) {
                    json.push(&links, chunk, &mut out);
                }
                prop_assert_eq!(String::from_utf8(out).unwrap(), page.replace('@', "/x"));
            }
        }

        #[test]
        fn rewrites_values_as_headers_are_rewritten_at_any_split(
            value in json(),
            size in 1usize..20,
            slash in r"/|\\/|\\u002F",
            rewrites_any: bool,
        ) {
            let links = Links::sample("/v1", "/x");
            let out = rewritten(&links, rewrites_any, &value.to_string().replace('/', &slash), size);
            let map = |text: &[u8]| if rewrites_any { links.url(text) } else { links.absolute(text) };
            prop_assert_eq!(serde_json::from_str::<Value>(&out).unwrap(), expected(&value, &map));
        }
    }
}
