//! Reads fields from a client's JSON body, and refuses the body if another parser could read those
//! fields differently.
//!
//! Parsers disagree on which of two duplicate keys wins. They also disagree on which keys are
//! equal: Go ignores letter case, protobuf treats `max_tokens` as `maxTokens`, and C parsers end a
//! key at a NUL.

use std::collections::HashSet;
use std::fmt;

use http::{HeaderMap, header};
use serde::de::{Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::framing::has_transfer_coding;
use super::headers::{items, lines, media_type};
use super::refusal::Refusal;

/// The maximum number of members in a JSON object, or of calls in a batch (a top-level array), that
/// Keyward inspects. Nested values that are not inspected have no limit.
const MAX_MEMBERS: usize = 4096;

/// Normalises `key` so that two keys give the same result if any parser may treat them as equal.
/// The key is cut at the first NUL, case-folded, and reduced to its letters and digits.
pub fn fold(key: &str) -> String {
    let key = key.split('\0').next().unwrap_or_default();
    if key.is_ascii() {
        let mut folded = key.to_ascii_lowercase();
        folded.retain(|char| char.is_ascii_alphanumeric());
        return folded;
    }
    let chars = key.chars().flat_map(char::to_uppercase).flat_map(char::to_lowercase);
    chars.filter(|char| char.is_alphanumeric()).collect()
}

/// Whether `text`, a lower-case part of a `Content-Type`, mentions a charset or a format other than
/// JSON. Some servers choose a parser by searching the whole header for such a word.
fn names_other_format(text: &[u8]) -> bool {
    let words = [
        "charset",
        "urlencoded",
        "multipart",
        "form-data",
        "boundary",
        "/xml",
        "+xml",
        "yaml",
        "msgpack",
        "cbor",
    ];
    words.iter().any(|word| memchr::memmem::find(text, word.as_bytes()).is_some())
}

/// Refuses a request unless its headers declare the body as uncompressed JSON in UTF-8.
pub fn check_declared(headers: &HeaderMap) -> Result<(), Refusal> {
    let is_encoded = lines(headers, "content-encoding")
        .any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity"));
    if is_encoded || has_transfer_coding(headers) {
        return Err(Refusal::BODY_ENCODED);
    }
    check_type(headers)
}

/// Refuses a request unless its `Content-Type` declares JSON in UTF-8.
pub fn check_type(headers: &HeaderMap) -> Result<(), Refusal> {
    let media = media_type(headers).to_ascii_lowercase();
    let is_json = media.strip_prefix(b"application/").is_some_and(|subtype| {
        matches!(subtype, b"json" | b"json-rpc" | b"x-amz-json-1.0" | b"x-amz-json-1.1")
            || subtype.ends_with(b"+json") && !names_other_format(subtype)
    });
    let is_json = is_json || media == b"text/json";
    let value = items(headers, &header::CONTENT_TYPE).next().unwrap_or_default();
    let is_harmless = |parameter: &[u8]| {
        let mut parameter = parameter.to_ascii_lowercase();
        parameter.retain(|byte| !b" \t\"\\".contains(byte));
        matches!(&parameter[..], b"charset=utf-8" | b"charset=utf8")
            || !names_other_format(&parameter)
    };
    let has_one_content_type = lines(headers, "content-type").count() == 1
        && items(headers, &header::CONTENT_TYPE).count() == 1;
    match has_one_content_type
        && is_json
        && value.split(|byte| *byte == b';').skip(1).all(is_harmless)
    {
        true => Ok(()),
        false => Err(Refusal::BODY_TYPE),
    }
}

/// Validates that `body` is exactly one JSON value in UTF-8, with no trailing data.
pub fn parse(body: &[u8]) -> Result<&RawValue, Refusal> {
    let text = str::from_utf8(body).map_err(|_| Refusal::BODY_NOT_JSON)?;
    serde_json::from_str(text).map_err(|_| Refusal::BODY_NOT_JSON)
}

/// Returns the decoded text of a string, or the source text of a number or a boolean. Returns
/// `None` for any other value, and for a string that contains a control character.
pub fn scalar(value: &RawValue) -> Option<String> {
    match value.get().as_bytes().first()? {
        b'"' => serde_json::from_str(value.get())
            .ok()
            .filter(|text: &String| !text.contains(char::is_control)),
        b'{' | b'[' | b'n' => None,
        _ => Some(value.get().into()),
    }
}

/// Collects the members of an object or an array, including duplicate keys. The elements of an
/// array get an empty key.
struct MembersVisitor;

impl<'a> Visitor<'a> for MembersVisitor {
    type Value = Vec<(String, &'a RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        collect_limited(std::iter::from_fn(|| map.next_entry().transpose()))
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let values = std::iter::from_fn(|| list.next_element().transpose());
        collect_limited(values.map(|value| Ok((String::new(), value?))))
    }
}

fn collect_limited<T, E: Error>(members: impl Iterator<Item = Result<T, E>>) -> Result<Vec<T>, E> {
    let members: Vec<T> = members.take(MAX_MEMBERS + 1).collect::<Result<_, _>>()?;
    if members.len() > MAX_MEMBERS { Err(E::custom("too many")) } else { Ok(members) }
}

fn members(value: &RawValue) -> Result<Vec<(String, &RawValue)>, Refusal> {
    serde_json::Deserializer::from_str(value.get())
        .deserialize_any(MembersVisitor)
        .map_err(|_| Refusal::BODY_SHAPE)
}

/// Returns the calls in `body`: the elements if it is an array (a batch), and otherwise the body
/// itself. An empty batch is refused.
pub fn batch(body: &RawValue) -> Result<Vec<&RawValue>, Refusal> {
    if !body.get().starts_with('[') {
        return Ok(vec![body]);
    }
    let calls: Vec<_> = members(body)?.into_iter().map(|(_, call)| call).collect();
    if calls.is_empty() { Err(Refusal::BODY_SHAPE) } else { Ok(calls) }
}

/// A JSON object that has no duplicate keys. Its values are not parsed yet.
pub struct Object<'a>(Vec<Member<'a>>);

struct Member<'a> {
    key: String,
    /// The key as `fold` returns it.
    folded: String,
    value: &'a RawValue,
}

impl<'a> Object<'a> {
    pub fn new(value: &'a RawValue) -> Result<Self, Refusal> {
        if !value.get().starts_with('{') {
            return Err(Refusal::BODY_SHAPE);
        }
        let members = members(value)?;
        let mut seen = HashSet::new();
        if !members.iter().all(|(key, _)| seen.insert(key)) {
            return Err(Refusal::BODY_REPEATS);
        }
        let members =
            members.into_iter().map(|(key, value)| Member { folded: fold(&key), key, value });
        Ok(Self(members.collect()))
    }

    /// Returns the value of `key`. Refuses the body if it has a different key that some parser may
    /// treat as `key`.
    pub fn get(&self, key: &str) -> Result<Option<&'a RawValue>, Refusal> {
        let folded = fold(key);
        let mut similar = self.0.iter().filter(|member| member.folded == folded);
        match (similar.next(), similar.next()) {
            (None, _) => Ok(None),
            (Some(member), None) if member.key == key => Ok(Some(member.value)),
            _ => Err(Refusal::BODY_SPELLING),
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|member| member.key.as_str())
    }

    /// Returns the value at a dotted path such as `params.name`.
    pub fn at(&self, path: &str) -> Result<Option<&'a RawValue>, Refusal> {
        let Some((first, rest)) = path.split_once('.') else { return self.get(path) };
        // Some servers interpret a key such as `params.name` or `params[name]` as a path. Such a
        // key could override the nested value, so it is refused.
        let is_path_key = |key: &str| {
            key.split_once(['.', '[']).is_some_and(|(head, _)| fold(head) == fold(first))
        };
        if self.keys().any(is_path_key) {
            return Err(Refusal::BODY_SPELLING);
        }
        self.get(first)?.map_or(Ok(None), |inner| Self::new(inner)?.at(rest))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_field_is_read_only_if_no_other_key_could_be_it(
            keys in prop::collection::vec(
                prop::sample::select(&["task", "Task", "ta_sk", "ta\\u0073k", "ta\u{17f}\u{212a}", "task\\u0000x", "tasks", "a"][..]),
                0..4,
            ),
        ) {
            let members: Vec<_> = keys.iter().enumerate().map(|(at, key)| format!("\"{key}\":{at}")).collect();
            let text = format!("{{{}}}", members.join(","));
            let read = Object::new(parse(text.as_bytes()).unwrap()).and_then(|object| object.get("task"));
            let similar: Vec<_> = (0..keys.len()).filter(|at| !["tasks", "a"].contains(&keys[*at])).collect();
            match read {
                Ok(value) => prop_assert_eq!(Vec::from_iter(value.map(|at| at.get().parse::<usize>().unwrap())), similar),
                Err(_) => prop_assert!(keys.len() > 1 || !["task", "ta\\u0073k", "tasks", "a"].contains(&keys[0])),
            }
        }
    }
}
