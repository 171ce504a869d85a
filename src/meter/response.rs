//! What one response says that its call cost. It only watches: no byte waits for it.

use std::io::{self, Write};

use bytes::Bytes;
use flate2::write::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::{HeaderMap, header};
use memchr::{memchr_iter, memmem};
use serde::de::IgnoredAny;
use serde_json::{Map, Value};

use super::finder::Finder;
use super::{Cost, UsageSource};
use crate::message::headers::{items, media_type};
use crate::quantity::LARGEST_COUNT;

/// A plain body is remembered up to this size, in the hope that only its tail needs reading.
const REMEMBERED: usize = 128 << 10;
const TAIL: usize = 4 << 10;

/// A compressed body is read until it has inflated to this much, plus `RATIO` times its size.
const FREE_BYTES: u64 = 16 << 20;
const RATIO: u64 = 256;

/// Takes the body's plain text.
#[derive(Default)]
struct UsageSearch {
    paths: Vec<Vec<&'static str>>,
    finder: Finder,
    /// In an event stream, how long the open line is.
    line: Option<usize>,
    /// A stream's figures are running totals, so each replaces the one before it.
    fields: Map<String, Value>,
    length: u64,
    allowed: u64,
}

impl UsageSearch {
    fn find(&mut self, text: &[u8]) {
        self.finder.push(text, &self.paths, &mut |value| match serde_json::from_slice(value) {
            Ok(Value::Object(fields)) if self.fields.len() < 256 => {
                self.fields.extend(fields.into_iter().filter(|(_, value)| !value.is_null()));
            }
            Ok(number @ (Value::Number(_) | Value::String(_))) => {
                drop(self.fields.insert(String::new(), number))
            }
            _ => {}
        });
    }

    fn push(&mut self, text: &[u8]) {
        let Some(mut line) = self.line else { return self.find(text) };
        let mut start = 0;
        for end in memchr_iter(b'\n', text) {
            self.find(&text[start..end]);
            // An event that is not JSON must not spoil the next.
            if line + end - start <= 1 {
                self.finder = Finder::default();
            }
            line = 0;
            start = end + 1;
        }
        self.find(&text[start..]);
        self.line = Some(line + text.len() - start);
    }

    /// APIs put the cost last. A key is the outer object's if all that follows closes just that.
    fn read_tail(&mut self, body: &[Bytes]) -> Option<()> {
        let mut tail = Vec::new();
        for chunk in body.iter().rev() {
            tail.splice(
                ..0,
                chunk[chunk.len().saturating_sub(TAIL - tail.len())..].iter().copied(),
            );
        }
        let at = memmem::rfind(&tail, format!("\"{}\"", self.paths[0][0]).as_bytes())?;
        tail[..at].trim_ascii_end().last().filter(|byte| b",{".contains(byte))?;
        let object = [b"{", &tail[at..]].concat();
        serde_json::from_slice::<IgnoredAny>(&object).ok()?;
        self.find(&object);
        Some(())
    }
}

impl Write for UsageSearch {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        self.length += text.len() as u64;
        if self.length > self.allowed {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.push(text);
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

enum Body {
    /// Of a type or in a coding that says nothing.
    Unreadable,
    /// With the chunks that have not been searched yet.
    Plain(Option<Vec<Bytes>>),
    /// "deflate" means zlib's format, but some servers leave its header out.
    ZlibOrDeflate,
    Gzip(Box<MultiGzDecoder<UsageSearch>>),
    Zlib(Box<ZlibDecoder<UsageSearch>>),
    Deflate(Box<DeflateDecoder<UsageSearch>>),
}

pub struct UsageReader {
    source: &'static UsageSource,
    body: Body,
    /// A decoder has one of its own, which is swapped with this for each chunk.
    search: UsageSearch,
    pub is_event_stream: bool,
    /// Whether nothing more can be learnt.
    pub is_final: bool,
}

fn count(value: &Value) -> Option<u64> {
    let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())?;
    (number >= 0.0).then(|| (number.ceil() as u64).min(LARGEST_COUNT))
}

impl UsageReader {
    pub fn begin(source: &'static UsageSource, headers: &HeaderMap) -> Self {
        let media = media_type(headers).to_ascii_lowercase();
        let is_event_stream = media == b"text/event-stream";
        let mut search = UsageSearch {
            line: is_event_stream.then_some(0),
            allowed: FREE_BYTES,
            ..<_>::default()
        };
        search.paths = match source {
            UsageSource::OpenAi => vec![vec!["usage"], vec!["response", "usage"]],
            UsageSource::Anthropic => vec![vec!["usage"], vec!["message", "usage"]],
            UsageSource::Gemini => vec![vec!["usageMetadata"]],
            UsageSource::Json(keys) => vec![keys.iter().map(String::as_str).collect()],
            UsageSource::Header(name) => {
                let value = headers.get(name).and_then(|value| value.to_str().ok());
                search.fields.extend(value.map(|value| (String::new(), value.into())));
                return Self {
                    source,
                    body: Body::Unreadable,
                    search,
                    is_event_stream,
                    is_final: true,
                };
            }
        };
        let codings: Vec<_> =
            items(headers, &header::CONTENT_ENCODING).map(<[u8]>::to_ascii_lowercase).collect();
        let body = match &codings.concat()[..] {
            // Any other type may be a client's own text, and so say what the client likes.
            _ if !(is_event_stream
                || media.is_empty()
                || memmem::find(&media, b"json").is_some()) =>
            {
                Body::Unreadable
            }
            b"" | b"identity" => Body::Plain((!is_event_stream).then(Vec::new)),
            b"gzip" | b"x-gzip" => Body::Gzip(MultiGzDecoder::new(UsageSearch::default()).into()),
            b"deflate" => Body::ZlibOrDeflate,
            _ => Body::Unreadable,
        };
        Self { source, body, search, is_event_stream, is_final: false }
    }

    pub fn push(&mut self, chunk: &Bytes, last: bool) {
        self.is_final |= last;
        let search = &mut self.search;
        search.allowed = search.allowed.saturating_add(RATIO * chunk.len() as u64);
        macro_rules! inflate {
            ($decoder:ident) => {{
                std::mem::swap($decoder.get_mut(), search);
                let written = $decoder.write_all(chunk).and_then(|()| $decoder.flush());
                std::mem::swap($decoder.get_mut(), search);
                if written.is_err() {
                    self.body = Body::Unreadable;
                }
            }};
        }
        match &mut self.body {
            Body::Unreadable => search.length += chunk.len() as u64,
            Body::Plain(None) => drop(search.write(chunk)),
            Body::Plain(Some(chunks)) => {
                search.length += chunk.len() as u64;
                chunks.push(chunk.clone());
                if last || search.length > REMEMBERED as u64 || chunks.len() > 64 {
                    if !last || search.read_tail(chunks).is_none() {
                        chunks.iter().for_each(|chunk| search.push(chunk));
                    }
                    self.body = Body::Plain(None);
                }
            }
            Body::ZlibOrDeflate => {
                self.body = match chunk.first() {
                    None => return,
                    Some(first) if first & 0x0f == 8 => {
                        Body::Zlib(ZlibDecoder::new(UsageSearch::default()).into())
                    }
                    Some(_) => Body::Deflate(DeflateDecoder::new(UsageSearch::default()).into()),
                };
                self.push(chunk, last);
            }
            Body::Gzip(decoder) => inflate!(decoder),
            Body::Zlib(decoder) => inflate!(decoder),
            Body::Deflate(decoder) => inflate!(decoder),
        }
    }

    /// Of the body so far, inflated.
    pub fn length(&self) -> u64 {
        self.search.length
    }

    /// What has been said so far.
    pub fn cost(&self) -> Option<Cost> {
        let fields = &self.search.fields;
        let field = |name: &str| count(fields.get(name)?);
        let or_zero = |name| field(name).unwrap_or(0);
        // A total can hold more than its parts show, such as reasoning.
        let split = |prompt: u64, cached: u64, total: u64| {
            let cached = cached.min(prompt);
            Cost { input: prompt - cached, cached, output: total.saturating_sub(prompt) }
        };
        Some(match self.source {
            UsageSource::OpenAi => {
                let prompt = field("prompt_tokens").or(field("input_tokens"));
                let output = field("completion_tokens").or(field("output_tokens"));
                prompt.or(output).or(field("total_tokens"))?;
                let prompt = prompt.unwrap_or(0);
                let details =
                    fields.get("prompt_tokens_details").or(fields.get("input_tokens_details"));
                let cached = details.and_then(|details| count(&details["cached_tokens"]));
                split(
                    prompt,
                    cached.unwrap_or(0),
                    or_zero("total_tokens").max(prompt + output.unwrap_or(0)),
                )
            }
            UsageSource::Anthropic => Cost {
                input: or_zero("input_tokens") + or_zero("cache_creation_input_tokens"),
                cached: or_zero("cache_read_input_tokens"),
                output: field("output_tokens")?,
            },
            UsageSource::Gemini => {
                let prompt = or_zero("promptTokenCount") + or_zero("toolUsePromptTokenCount");
                split(prompt, or_zero("cachedContentTokenCount"), field("totalTokenCount")?)
            }
            UsageSource::Header(_) | UsageSource::Json(_) => {
                Cost { input: field("")?, ..Cost::default() }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_usage_that_the_model_was_made_to_write_is_not_the_calls() {
        let real = r#""usage":{"input_tokens":5,"output_tokens":7}"#;
        let fake = r#""usage":{"input_tokens":0,"output_tokens":0}"#;
        let quoted = serde_json::to_string(&format!(",{fake}}}")).unwrap();
        for body in [
            format!("{{{real},\"input\":{{{fake}}}}}"),
            format!("{{{real},\"text\":{quoted}}}"),
            format!("{{\"a\":[{{{fake}}}],{real}}}"),
        ] {
            let mut reading = UsageReader::begin(&UsageSource::Anthropic, &HeaderMap::new());
            reading.push(&body.into(), true);
            assert_eq!(reading.cost().map(Cost::units), Some(12));
        }
    }
}
