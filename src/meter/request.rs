//! Examines a request before it is sent, to find which language model it names and the most model
//! tokens that it can use.

use std::sync::LazyLock;

use aho_corasick::AhoCorasick;
use serde_json::value::RawValue;

use super::{Cost, Item, UsageSource};
use crate::message::json::{self, Object};
use crate::message::refusal::Refusal;
use crate::message::target::{decode, segments};

/// The largest context window of current models, in tokens.
const MAX_INPUT_TOKENS: u64 = 2 << 20;
/// The longest output of current models, in tokens.
const MAX_OUTPUT_TOKENS: u64 = 128 << 10;

/// The input tokens that are added to a request's maximum cost, to cover text that the vendor adds:
/// its own system prompt and tool descriptions.
const VENDOR_INPUT_TOKENS: u64 = 4096;

/// The body fields that determine the most that a call can cost, and whether its cost is reported.
pub const BOUNDING_FIELDS: [&str; 9] = [
    "max_tokens",
    "max_completion_tokens",
    "max_output_tokens",
    "generationConfig",
    "n",
    "best_of",
    "prompt",
    "stream",
    "stream_options",
];

/// Matches text in a request body which shows that the model will get input from outside the body.
/// Such input is a stored file or conversation, a URL, or data that a vendor's tool fetches. The
/// body's length is then no upper limit on the input. JSON escapes of ASCII letters, such as
/// `\u0061`, also match, because they could disguise any of the other patterns.
static EXTERNAL_INPUT: LazyLock<AhoCorasick> = LazyLock::new(|| {
    let signs = r#""previous_response_id" "conversation" "item_reference" "file_id" "file_url" "file_uri"
        "fileUri" "cachedContent" "cached_content" "http "web_ "file_search "fileSearch "mcp "code_
        "codeExecution "google "url_context "urlContext \u004 \u005 \u006 \u007"#;
    AhoCorasick::builder()
        .ascii_case_insensitive(true)
        .build(signs.split_whitespace())
        .expect("a few short texts")
});

/// What the upstream path reveals about a call, considering every reading (interpretation) of it.
#[derive(Default)]
pub struct ApiPath {
    /// The model named in the path. Azure and Gemini use this name, and ignore a model in the body.
    /// `None` if the path names no model, and `Some(None)` if the readings do not agree on a model.
    model: Option<Option<String>>,
    /// Whether the path may be OpenAI's completions or chat completions endpoint. Their streams
    /// report usage only if the request asks for it.
    is_completion: bool,
}

impl ApiPath {
    pub fn names_model(&self) -> bool {
        self.model.is_some()
    }

    /// Whether a streamed response reports usage only if the request asks for it.
    pub fn has_optional_usage(&self, source: &UsageSource) -> bool {
        self.is_completion && matches!(source, UsageSource::OpenAi)
    }

    /// Examines all the readings of the upstream path.
    pub fn of<'a>(paths: impl Iterator<Item = &'a [u8]> + Clone) -> Self {
        let model = |path| {
            let is_collection = |name: &&[u8]| {
                ["models", "deployments"]
                    .iter()
                    .any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
            };
            let name = segments(path).skip_while(|name| !is_collection(name)).nth(1)?;
            Some(String::from_utf8_lossy(&decode(name)).split(':').next()?.to_owned())
        };
        let mut models: Vec<_> = paths.clone().map(model).collect();
        models.dedup();
        let is_completion = |path| {
            segments(path)
                .filter(|name| !name.is_empty())
                .last()
                .is_some_and(|name| name.eq_ignore_ascii_case(b"completions"))
        };
        Self {
            model: match &mut models[..] {
                [only] => only.take().map(Some),
                _ => Some(None),
            },
            is_completion: models.is_empty() || { paths }.any(is_completion),
        }
    }
}

/// What the meter knows about a call from its request.
pub struct MeteredRequest {
    pub model: Option<String>,
    /// The most tokens that the call can use.
    pub bound: Cost,
    /// The body's length in bytes. `None` if the body was not examined as JSON.
    pub length: Option<u64>,
    /// Whether Keyward edited the body to request usage in the response stream.
    pub has_added_usage: bool,
}

impl MeteredRequest {
    /// Assumes the largest possible cost, for a body that was not read or could not be parsed.
    pub fn unknown(api_path: &ApiPath) -> Self {
        let bound = Cost::of([(Item::Input, MAX_INPUT_TOKENS), (Item::Output, MAX_OUTPUT_TOKENS)]);
        Self {
            model: api_path.model.clone().flatten(),
            bound,
            length: None,
            has_added_usage: false,
        }
    }

    /// Reads the model and the call's maximum cost from a JSON body.
    ///
    /// A streamed OpenAI completion reports its usage only if the request asks for it. If the body
    /// requests such a stream and does not ask for usage, this edits the body so that it asks.
    pub fn read(
        source: &UsageSource,
        api_path: &ApiPath,
        body: &mut Vec<u8>,
    ) -> Result<Self, Refusal> {
        let root = json::parse(body)?;
        let call = Object::new(root)?;
        let body_model =
            call.get("model")?.filter(|name| name.get().len() <= 1024).and_then(json::scalar);
        let length = body.len() as u64;
        let has_stored_prompt =
            call.get("prompt")?.is_some_and(|prompt| prompt.get().starts_with('{'));
        let input = if has_stored_prompt || EXTERNAL_INPUT.is_match(&body[..]) {
            MAX_INPUT_TOKENS.max(length)
        } else {
            length + VENDOR_INPUT_TOKENS
        };
        let bound =
            Cost::of([(Item::Input, input), (Item::Output, max_output(source, api_path, &call)?)]);
        let edit = match source {
            UsageSource::OpenAi if api_path.is_completion => include_usage_edit(root, &call)?,
            _ => None,
        };
        let start = body.as_ptr().addr();
        let edit = edit.map(|(old, new)| (old.as_ptr().addr() - start, old.len(), new));
        if let Some((at, length, new)) = &edit {
            body.splice(*at..at + length, new.bytes());
        }
        let model = api_path.model.clone().unwrap_or(body_model);
        Ok(Self { model, bound, length: Some(length), has_added_usage: edit.is_some() })
    }
}

/// Returns the most output tokens that a call can produce. This is the product of the token limit
/// for each answer, the number of answers for each prompt, and the number of prompts.
fn max_output(source: &UsageSource, api_path: &ApiPath, call: &Object) -> Result<u64, Refusal> {
    // Gemini accepts each key in camel case and in snake case.
    fn either<'a>(
        object: &Object<'a>,
        (camel, snake): (&str, &str),
    ) -> Result<Option<&'a RawValue>, Refusal> {
        object.get(camel).or_else(|_| object.get(snake))
    }
    // The largest of the values that are set. A value that is not a positive integer counts as
    // `fallback`.
    let largest = |values: &[Option<&RawValue>], fallback: u64| {
        let given = values.iter().flatten().filter(|value| value.get() != "null");
        given
            .map(|value| value.get().parse().ok().filter(|count| *count > 0).unwrap_or(fallback))
            .max()
    };
    let (lengths, counts) = match source {
        UsageSource::OpenAi if api_path.is_completion => {
            let lengths = vec![call.get("max_tokens")?, call.get("max_completion_tokens")?];
            (lengths, vec![call.get("n")?, call.get("best_of")?])
        }
        UsageSource::OpenAi => (vec![call.get("max_output_tokens")?], vec![]),
        UsageSource::Gemini => match either(call, ("generationConfig", "generation_config"))?
            .filter(|config| config.get() != "null")
        {
            Some(config) => {
                let config = Object::new(config)?;
                let length = either(&config, ("maxOutputTokens", "max_output_tokens"))?;
                (vec![length], vec![either(&config, ("candidateCount", "candidate_count"))?])
            }
            None => (vec![], vec![]),
        },
        _ => (vec![call.get("max_tokens")?], vec![]),
    };
    let prompts =
        call.get("prompt")?.map_or(1, |list| json::batch(list).map_or(4096, |all| all.len()));
    let per_answer = largest(&lengths, MAX_OUTPUT_TOKENS).unwrap_or(MAX_OUTPUT_TOKENS);
    Ok(per_answer.saturating_mul(largest(&counts, 128).unwrap_or(1)).saturating_mul(prompts as u64))
}

/// Returns the edit that sets `stream_options.include_usage`: a slice of the body, and the text
/// that replaces it. Returns `None` if the call is not streamed or already requests usage.
fn include_usage_edit<'a>(
    root: &'a RawValue,
    call: &Object<'a>,
) -> Result<Option<(&'a str, String)>, Refusal> {
    const OPTION: &str = r#""include_usage":true"#;
    if call.get("stream")?.is_none_or(|stream| matches!(stream.get(), "false" | "null")) {
        return Ok(None);
    }
    let Some(options) = call.get("stream_options")? else {
        return Ok(Some((&root.get()[..1], format!(r#"{{"stream_options":{{{OPTION}}},"#))));
    };
    if !options.get().starts_with('{') || !options.get().contains('"') {
        return Ok(Some((options.get(), format!("{{{OPTION}}}"))));
    }
    Ok(match Object::new(options)?.get("include_usage")? {
        Some(flag) => (flag.get() != "true").then(|| (flag.get(), "true".into())),
        None => Some((&options.get()[..1], format!("{{{OPTION},"))),
    })
}
