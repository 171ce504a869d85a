//! Walks the structure of a request, to find how much input the model will read.
//!
//! Text in the body is at most one token for each byte. But a request can also carry images, whose
//! tokens do not depend on their size, and can refer to input that is not in the body at all.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use crate::message::json::fold;

/// Where the model's input comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// The body has all the input.
    #[default]
    Body,
    /// The request has a document or a video, or refers to something stored. The input can fill the
    /// model's context window.
    Window,
    /// The vendor runs tools. It may fetch any amount of input, and call the model many times.
    Tools,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Input {
    pub reach: Reach,
    pub images: u64,
    /// The bytes of the body that are the data or the URL of an image or a document.
    pub attachment_bytes: u64,
    pub audio_bytes: u64,
    /// Whether the request asks for audio or images as output.
    pub wants_media: bool,
    /// Whether the request sets how long the vendor is to cache it.
    pub sets_cache_time: bool,
}

// The keys in these lists are in lower case and have no underscores, as `fold` returns them.

/// Top-level keys that make the vendor add stored input.
const STORED_INPUT: &str = "previousresponseid previousinteractionid conversation cachedcontent \
                            container promptid agentid extrabody";
/// Top-level keys that make the vendor run tools.
const VENDOR_TOOLS: &str = "mcpservers websearchoptions plugins searchparameters datasources agent \
                            enablesearch";
/// Keys below the top level whose values are the client's own data, such as a tool's schema or its
/// arguments. The vendor gives these to the model as text, whatever keys they have.
const CLIENT_DATA: &str = "parameters parametersjsonschema inputschema outputschema schema \
                           jsonschema responseschema responsejsonschema args arguments metadata \
                           response json input inputexamples";
/// Keys whose values are the data or the URL of an attachment.
const PAYLOADS: &str = "data url imageurl filedata bytes";
/// The keys of a tool that has no `type` and that the client runs.
const CLIENT_TOOL_KEYS: &str = "functiondeclarations toolspec cachepoint";
/// The beginnings of the types of the tools that the client runs.
const CLIENT_TOOLS: &str = "function custom namespace bash_ text_editor_ computer memory_ \
                            local_shell shell apply_patch";
const IMAGE_TYPES: &str = "image image_url input_image computer_screenshot";
const AUDIO_TYPES: &str = "audio input_audio";
const WINDOW_TYPES: &str = "document document_url file input_file video video_url input_video \
                            audio_url item_reference container_upload";

fn is_in(list: &str, word: &str) -> bool {
    list.split(' ').any(|listed| listed == word)
}

/// What an object needs to know about one of its values.
#[derive(Default)]
struct Summary {
    /// Whether the value is anything but null, false or an empty array.
    is_set: bool,
    is_object: bool,
    /// A short string's text, or an object's `type`.
    word: Option<String>,
    /// A string's length, or the bytes of an object's attachment that are not counted yet.
    bytes: u64,
}

/// What the members of one object say about it.
#[derive(Default)]
struct Members {
    kind: Option<String>,
    media_type: Option<String>,
    /// The `type` of the `source` member, in which Anthropic puts an attachment.
    source: Option<String>,
    payload: u64,
    count: usize,
    has_id: bool,
    has_name: bool,
    has_link: bool,
    has_encrypted_content: bool,
    has_unknown_tool: bool,
}

/// Visits one value. `key` is the key of the value, or of the array that it is in.
struct Walk<'a> {
    input: &'a mut Input,
    key: &'a str,
    /// The number of objects that the value is in.
    depth: usize,
}

impl Walk<'_> {
    fn reaches(&mut self, reach: Reach) {
        self.input.reach = self.input.reach.max(reach);
    }

    fn note_member(&mut self, members: &mut Members, key: &str, value: Summary) {
        members.count += 1;
        members.has_unknown_tool |= self.key == "tools" && !is_in(CLIENT_TOOL_KEYS, key);
        if value.is_object || is_in(PAYLOADS, key) {
            members.payload += value.bytes;
        }
        match key {
            _ if !value.is_set => {}
            // Servers disagree on which of two equal keys counts.
            "type" if members.kind.is_some() => self.reaches(Reach::Tools),
            "mimetype" if members.media_type.is_some() => self.reaches(Reach::Window),
            "source" if members.source.is_some() => self.reaches(Reach::Window),
            "type" => members.kind = Some(value.word.unwrap_or_default()),
            "mimetype" => members.media_type = Some(value.word.unwrap_or_default()),
            "source" => members.source = Some(value.word.unwrap_or_default()),
            "id" => members.has_id = true,
            "name" => members.has_name = true,
            "uri" | "url" => members.has_link = true,
            "encryptedcontent" => members.has_encrypted_content = true,
            "ttl" => self.input.sets_cache_time = true,
            "modalities" | "responsemodalities" => self.input.wants_media = true,
            // A shell tool runs at the vendor unless its environment is the client's machine.
            "environment" if value.word.as_deref().is_some_and(|kind| kind != "local") => {
                self.reaches(Reach::Tools)
            }
            "fileuri" => self.reaches(Reach::Window),
            "prompt" if self.depth == 0 && value.is_object => self.reaches(Reach::Tools),
            _ if self.depth == 0 && is_in(STORED_INPUT, key) => self.reaches(Reach::Window),
            _ if self.depth == 0 && is_in(VENDOR_TOOLS, key) => self.reaches(Reach::Tools),
            _ => {}
        }
    }

    /// Counts an object that is a tool or an attachment. Returns the bytes of payload that are left
    /// for the enclosing object to count.
    fn note_object(&mut self, members: &Members) -> u64 {
        let kind = members.kind.as_deref();
        if self.key == "tools" {
            let is_clients = kind.map_or(members.has_name || !members.has_unknown_tool, |kind| {
                CLIENT_TOOLS.split(' ').any(|start| kind.starts_with(start))
            });
            self.reaches(if is_clients { Reach::Body } else { Reach::Tools });
            return 0;
        }
        // Gemini and Bedrock name an attachment's kind by its key or its media type.
        let kind = match (kind, self.key) {
            (Some(kind), _) => kind,
            (None, "inlinedata") => {
                match members.media_type.as_deref().and_then(|media| media.split_once('/')) {
                    Some((kind @ ("image" | "audio" | "text"), _)) => kind,
                    _ => "file",
                }
            }
            (None, "image" | "document" | "video") => self.key,
            (None, "input") if members.has_id && members.count == 1 => "item_reference",
            (None, _) => "",
        };
        let is_text_document = kind == "document"
            && members.source.as_deref().is_some_and(|source| is_in("text content", source));
        match kind {
            _ if self.depth == 0 || is_text_document => return 0,
            _ if is_in(IMAGE_TYPES, kind) => self.input.images += 1,
            _ if is_in(AUDIO_TYPES, kind) && !members.has_link => {
                self.input.audio_bytes += members.payload;
                return 0;
            }
            _ if is_in(WINDOW_TYPES, kind) || is_in(AUDIO_TYPES, kind) => {
                self.reaches(Reach::Window)
            }
            "reasoning" if members.has_id && !members.has_encrypted_content => {
                self.reaches(Reach::Window)
            }
            _ => return members.payload,
        }
        self.input.attachment_bytes += members.payload;
        0
    }
}

impl<'de> DeserializeSeed<'de> for Walk<'_> {
    type Value = Summary;

    fn deserialize<D: Deserializer<'de>>(self, value: D) -> Result<Summary, D::Error> {
        value.deserialize_any(self)
    }
}

fn scalar<E>(is_set: bool) -> Result<Summary, E> {
    Ok(Summary { is_set, ..Summary::default() })
}

impl<'de> Visitor<'de> for Walk<'_> {
    type Value = Summary;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_unit<E>(self) -> Result<Summary, E> {
        scalar(false)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Summary, E> {
        scalar(value)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Summary, E> {
        scalar(true)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Summary, E> {
        scalar(true)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Summary, E> {
        scalar(true)
    }

    fn visit_str<E>(self, text: &str) -> Result<Summary, E> {
        let is_word = matches!(self.key, "type" | "mimetype") && text.len() <= 128;
        let word = is_word.then(|| text.to_ascii_lowercase());
        Ok(Summary { is_set: true, is_object: false, word, bytes: text.len() as u64 })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Summary, A::Error> {
        let mut is_set = false;
        while list.next_element_seed(Walk { input: self.input, ..self })?.is_some() {
            is_set = true;
        }
        scalar(is_set)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Summary, A::Error> {
        let mut members = Members::default();
        while let Some(key) = map.next_key::<String>()? {
            let key = fold(&key);
            let value = if self.depth > 0 && is_in(CLIENT_DATA, &key) {
                map.next_value::<IgnoredAny>().map(|_| Summary::default())?
            } else {
                map.next_value_seed(Walk { input: self.input, key: &key, depth: self.depth + 1 })?
            };
            self.note_member(&mut members, &key, value);
        }
        let bytes = self.note_object(&members);
        Ok(Summary { is_set: true, is_object: true, word: members.kind, bytes })
    }
}

impl Input {
    /// Examines a JSON request. One that is nested too deeply to examine gets the largest reach.
    pub fn of(json: &str) -> Self {
        let mut input = Self::default();
        let walk = Walk { input: &mut input, key: "", depth: 0 };
        match walk.deserialize(&mut serde_json::Deserializer::from_str(json)) {
            Ok(_) => input,
            Err(_) => Self::unknown(),
        }
    }

    pub fn unknown() -> Self {
        Self { reach: Reach::Tools, wants_media: true, sets_cache_time: true, ..Self::default() }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::Reach::*;
    use super::*;

    #[test]
    fn only_the_structure_shows_outside_input() {
        let in_message = |part: &str| format!(r#"{{"messages":[{{"content":[{part}]}}]}}"#);
        for (body, reach, images) in [
            (r#"{"tools":[{"name":"mcp__x","input_schema":{"$schema":"http://a","type":"file"}}]}"#.into(), Body, 0),
            (r#"{"tools":[{"type":"function","function":{"name":"web_search"}}]}"#.into(), Body, 0),
            (r#"{"tools":[{"functionDeclarations":[]}],"conversation":null}"#.into(), Body, 0),
            (r#"{"tools":[{"type":"shell"}]}"#.into(), Body, 0),
            (r#"{"tools":[{"type":"shell","environment":{"type":"container_auto"}}]}"#.into(), Tools, 0),
            (r#"{"tools":[{"googleSearch":{}}]}"#.into(), Tools, 0),
            (r#"{"tools":[{"type":"web_search_20250305","name":"web_search"}]}"#.into(), Tools, 0),
            (r#"{"tools":[{"type":"web_search","Type":"function"}]}"#.into(), Tools, 0),
            (r#"{"previous_\u0072esponse_id":"r"}"#.into(), Window, 0),
            (r#"{"input":[{"id":"msg_1"}]}"#.into(), Window, 0),
            (r#"{"prompt":{"id":"p"}}"#.into(), Tools, 0),
            (in_message(r#"{"type":"tool_use","input":{"type":"file","file_uri":"a"}}"#), Body, 0),
            (in_message(r#"{"type":"image_url","image_url":{"url":"https://a"}}"#), Body, 1),
            (in_message(r#"{"source":{"type":"base64","data":"AA"},"type":"image"}"#), Body, 1),
            (in_message(r#"{"inline_data":{"mime_type":"image/png","data":"AA"}}"#), Body, 1),
            (in_message(r#"{"inlineData":{"mimeType":"application/pdf","data":"AA"}}"#), Window, 0),
            (in_message(r#"{"fileData":{"fileUri":"gs://a"}}"#), Window, 0),
            (in_message(r#"{"type":"document","source":{"type":"text","data":"a"}}"#), Body, 0),
            (in_message(r#"{"type":"document","source":{"type":"url","url":"a"}}"#), Window, 0),
            (in_message(r#"{"type":"image","content":[{"type":"input_file"}]}"#), Window, 1),
            (in_message(&("[".repeat(200) + &"]".repeat(200))), Tools, 0),
        ] {
            let input = Input::of(&body);
            assert_eq!((input.reach, input.images), (reach, images), "{body}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn text_is_never_taken_for_an_attachment(text in r#"("|http|web_|file_id|\\u006|\{|:|é){0,12}"#, data in "[A-Z]{0,40}") {
            let parts = json!([{"type": "text", "text": text}, {"type": "input_image", "image_url": data, "text": text}]);
            let input = Input::of(&json!({"input": [{"content": parts}]}).to_string());
            prop_assert_eq!(input, Input { images: 1, attachment_bytes: data.len() as u64, ..Input::default() });
        }
    }
}
