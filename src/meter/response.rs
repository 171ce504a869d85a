//! Reads the cost that a response reports. The reader only observes the body, and never delays it.

use std::io::{self, Write};
use std::sync::LazyLock;

use bytes::Bytes;
use http::{HeaderMap, header};
use memchr::{memchr_iter, memmem};
use serde::de::IgnoredAny;

use super::UsageSource;
use super::dialects::{Fact, PLACES};
use super::finder::{Finder, Paths};
use super::frames::{AwsEvents, SocketFrames};
use super::reported::Reported;
use crate::guard::{Coding, Decoder};
use crate::message::headers::{items, media_type};

/// The places that every model meter reads.
static MODEL_PATHS: LazyLock<Paths<Fact>> = LazyLock::new(|| Paths::new(PLACES.iter().copied()));

/// The most bytes of an uncompressed body that are collected before they are searched for usage. If
/// the body ends within this limit, searching only its last `TAIL_BYTES` is usually enough.
const MAX_DEFERRED_BYTES: usize = 128 << 10;
const TAIL_BYTES: usize = 4 << 10;

/// Limits decompression, against zip bombs. Reading stops when the output exceeds this many bytes
/// plus `MAX_INFLATE_RATIO` times the compressed size.
const BASE_INFLATE_BYTES: u64 = 16 << 20;
const MAX_INFLATE_RATIO: u64 = 256;

/// Searches the decompressed body for usage fields.
#[derive(Default)]
struct UsageSearch {
    /// Where the facts are found. `None` if the body is not searched.
    paths: Option<&'static Paths<Fact>>,
    finder: Finder,
    /// The length of the current line so far. `None` if the body is not an event stream.
    line: Option<usize>,
    reported: Reported,
    /// The decompressed bytes seen so far.
    length: u64,
    /// The most decompressed bytes that are searched. This limit on `length` protects against zip
    /// bombs.
    max_length: u64,
}

impl UsageSearch {
    fn find(&mut self, text: &[u8]) {
        if let Some(paths) = self.paths {
            self.finder.push(text, paths, &mut |fact, json| self.reported.note(fact, json));
        }
    }

    fn push(&mut self, text: &[u8]) {
        let Some(mut line) = self.line else { return self.find(text) };
        let mut start = 0;
        for end in memchr_iter(b'\n', text) {
            self.find(&text[start..end]);
            // A blank line ends the event. Reset the finder, so that an event with invalid JSON
            // does not affect the next event.
            if line + end - start <= 1 {
                self.finder.reset();
            }
            line = 0;
            start = end + 1;
        }
        self.find(&text[start..]);
        self.line = Some(line + text.len() - start);
    }

    /// Searches a chunk of a compressed body. Returns `None` if the chunk cannot be decoded.
    fn decompress(
        &mut self,
        chunk: &[u8],
        coding: Coding,
        decoder: &mut Option<Box<Decoder<Self>>>,
    ) -> Option<()> {
        let Some(&first_byte) = chunk.first() else { return Some(()) };
        let decoder = match decoder {
            Some(decoder) => decoder,
            None => decoder.insert(Decoder::new(coding, first_byte, Self::default()).ok()?.into()),
        };
        std::mem::swap(decoder.sink(), self);
        let decoded = decoder.push(chunk);
        std::mem::swap(decoder.sink(), self);
        (decoded.ok()?.consumed == chunk.len()).then_some(())
    }

    /// Looks for the usage in the last `TAIL_BYTES` of a complete body, where APIs usually put it.
    /// Returns `None` if the whole body must be scanned instead.
    ///
    /// The usage key must belong to the top-level object, because a nested key could be text that
    /// the model generated. To test this, `{` is put before the text from the key to the end of the
    /// body. The key is top-level if the result is a valid JSON object.
    fn read_tail(&mut self, body: &[Bytes], key: &str) -> Option<()> {
        let mut tail = Vec::new();
        for chunk in body.iter().rev() {
            tail.splice(
                ..0,
                chunk[chunk.len().saturating_sub(TAIL_BYTES - tail.len())..].iter().copied(),
            );
        }
        let at = memmem::rfind(&tail, format!("\"{key}\"").as_bytes())?;
        tail[..at].trim_ascii_end().last().filter(|byte| b",{".contains(byte))?;
        let object = [b"{", &tail[at..]].concat();
        serde_json::from_slice::<IgnoredAny>(&object).ok()?;
        self.find(&object);
        if self.reported.steps().is_empty() {
            self.reported = Reported::default();
            return None;
        }
        Some(())
    }
}

impl Write for UsageSearch {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        self.length += text.len() as u64;
        if self.length > self.max_length {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.push(text);
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// How the response's body is decoded.
enum BodyDecoding {
    /// The body is not searched: its media type or encoding is unsupported, decompression failed,
    /// or the cost is in a header.
    Unreadable,
    /// An uncompressed body. With `Some`, the chunks are collected and not searched yet, in the
    /// hope that `read_tail` needs to search only the end of the body. With `None`, each chunk is
    /// searched as it arrives.
    Plain(Option<Vec<Bytes>>),
    /// A compressed body. Its decoder is made when the first byte arrives, because that byte shows
    /// the variant of the format.
    Compressed(Coding, Option<Box<Decoder<UsageSearch>>>),
    Socket(SocketFrames),
    AwsEvents(AwsEvents),
}

/// Reads the cost from one response as its body streams through.
pub struct UsageReader {
    /// The top-level key that `read_tail` looks for.
    tail_key: &'static str,
    body: BodyDecoding,
    /// The state of the search. A decompressor owns the writer that it outputs to, so this value is
    /// swapped into the decompressor for each chunk.
    search: UsageSearch,
    pub is_event_stream: bool,
    is_plain_text: bool,
    /// The finished turns of a WebSocket that have not been charged yet. Each has its own usage.
    pub turns: Vec<Reported>,
    /// Whether the cost can no longer change, because the body has ended or the cost is in a
    /// header.
    pub is_final: bool,
}

impl UsageReader {
    /// `needs_details` is set if more than the usage matters, such as the model that answered. The
    /// whole body is then searched, and not only its end.
    pub fn begin(source: &'static UsageSource, headers: &HeaderMap, needs_details: bool) -> Self {
        let media = media_type(headers).to_ascii_lowercase();
        let is_event_stream = media == b"text/event-stream";
        let is_plain_text = media.starts_with(b"text/") && !is_event_stream;
        let mut search = UsageSearch {
            line: is_event_stream.then_some(0),
            max_length: BASE_INFLATE_BYTES,
            ..<_>::default()
        };
        let (paths, tail_key) = match source {
            UsageSource::OpenAi | UsageSource::Anthropic => (&*MODEL_PATHS, "usage"),
            UsageSource::Gemini => (&*MODEL_PATHS, "usageMetadata"),
            UsageSource::Json(path) => (path, path.first_key()),
            UsageSource::Header(name) => {
                if let Some(value) = headers.get(name) {
                    search.reported.note(Fact::Number, &[b"\"", value.as_bytes(), b"\""].concat());
                }
                let body = BodyDecoding::Unreadable;
                return Self {
                    tail_key: "",
                    body,
                    search,
                    is_event_stream,
                    is_plain_text,
                    turns: Vec::new(),
                    is_final: true,
                };
            }
        };
        search.paths = Some(paths);
        let codings: Vec<_> =
            items(headers, &header::CONTENT_ENCODING).map(<[u8]>::to_ascii_lowercase).collect();
        let body = match &codings.concat()[..] {
            b"" if media == b"application/vnd.amazon.eventstream" => {
                BodyDecoding::AwsEvents(<_>::default())
            }
            // Only JSON, event streams and bodies with no media type are trusted. A body of another
            // type may be text that the client supplied, which could report any cost.
            _ if !(is_event_stream
                || media.is_empty()
                || memmem::find(&media, b"json").is_some()) =>
            {
                BodyDecoding::Unreadable
            }
            b"" | b"identity" => {
                BodyDecoding::Plain((!is_event_stream && !needs_details).then(Vec::new))
            }
            name => match Coding::parse(name).filter(|coding| coding.is_offered()) {
                Some(coding) => BodyDecoding::Compressed(coding, None),
                None => BodyDecoding::Unreadable,
            },
        };
        Self {
            tail_key,
            body,
            search,
            is_event_stream,
            is_plain_text,
            turns: Vec::new(),
            is_final: false,
        }
    }

    /// Reads the messages of a WebSocket in place of a body.
    pub fn upgrade(&mut self) {
        self.body = BodyDecoding::Socket(SocketFrames::default());
        self.is_event_stream = true;
    }

    pub fn push(&mut self, chunk: &Bytes, last: bool) {
        self.is_final |= last;
        let search = &mut self.search;
        search.max_length =
            search.max_length.saturating_add(MAX_INFLATE_RATIO * chunk.len() as u64);
        match &mut self.body {
            BodyDecoding::Unreadable => search.length += chunk.len() as u64,
            BodyDecoding::Plain(None) => drop(search.write(chunk)),
            BodyDecoding::Plain(Some(chunks)) => {
                search.length += chunk.len() as u64;
                chunks.push(chunk.clone());
                if last || search.length > MAX_DEFERRED_BYTES as u64 || chunks.len() > 64 {
                    if !last || search.read_tail(chunks, self.tail_key).is_none() {
                        chunks.iter().for_each(|chunk| search.push(chunk));
                    }
                    self.body = BodyDecoding::Plain(None);
                }
            }
            BodyDecoding::Compressed(coding, decoder) => {
                if search.decompress(chunk, *coding, decoder).is_none() {
                    self.body = BodyDecoding::Unreadable;
                }
            }
            BodyDecoding::Socket(frames) => {
                let read = frames.push(chunk, |piece, ends_message| {
                    search.find(piece);
                    if ends_message {
                        search.finder.reset();
                        if search.reported.has_usage() {
                            self.turns.push(std::mem::take(&mut search.reported));
                        }
                    }
                });
                if read.is_none() {
                    self.body = BodyDecoding::Unreadable;
                }
            }
            BodyDecoding::AwsEvents(events) => {
                let read = events.push(chunk, |event| search.find(event));
                if read.is_none() {
                    self.body = BodyDecoding::Unreadable;
                }
            }
        }
    }

    /// Returns the bytes of generated text so far, or `None` if the body cannot be read as text.
    pub fn text(&self) -> Option<u64> {
        match self.body {
            BodyDecoding::Unreadable => self.is_plain_text.then_some(self.search.length),
            _ => Some(self.search.reported.text),
        }
    }

    pub fn take_reported(&mut self) -> Reported {
        std::mem::take(&mut self.search.reported)
    }

    pub fn reported(&self) -> &Reported {
        &self.search.reported
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usage_in_nested_or_quoted_model_output_is_ignored() {
        let real = r#""usage":{"input_tokens":5,"output_tokens":7}"#;
        let fake = r#""usage":{"input_tokens":0,"output_tokens":0}"#;
        let quoted = serde_json::to_string(&format!(",{fake}}}")).unwrap();
        for body in [
            format!("{{{real},\"input\":{{{fake}}}}}"),
            format!("{{{real},\"text\":{quoted}}}"),
            format!("{{\"a\":[{{{fake}}}],{real}}}"),
        ] {
            let mut reader = UsageReader::begin(&UsageSource::Anthropic, &HeaderMap::new(), false);
            reader.push(&body.into(), true);
            assert_eq!(reader.reported().steps()[0].cost.units(), 12);
        }
    }
}
