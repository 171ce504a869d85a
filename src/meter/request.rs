//! What a request shows of its cost before it is sent: its model, and the most that it can use.

use std::sync::LazyLock;

use aho_corasick::AhoCorasick;
use serde_json::value::RawValue;

use super::{Cost, UsageSource};
use crate::message::json::{self, Object};
use crate::message::refusal::Refusal;
use crate::message::target::{decode, segments};

/// The largest context and the longest output of today's models.
const MOST_INPUT: u64 = 2 << 20;
const MOST_OUTPUT: u64 = 128 << 10;

/// A vendor's own system prompt, and its description of tools.
const ADDED_INPUT: u64 = 4096;

/// The fields from which the most that a call can cost is worked out.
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

/// Signs of input that the body only points at, or that a vendor's tool fetches. An escaped letter
/// could hide any of them.
static HIDDEN_INPUT: LazyLock<AhoCorasick> = LazyLock::new(|| {
    let signs = r#""previous_response_id" "conversation" "item_reference" "file_id" "file_url" "file_uri"
        "fileUri" "cachedContent" "cached_content" "http "web_ "file_search "fileSearch "mcp "code_
        "codeExecution "google "url_context "urlContext \u004 \u005 \u006 \u007"#;
    AhoCorasick::builder()
        .ascii_case_insensitive(true)
        .build(signs.split_whitespace())
        .expect("a few short texts")
});

/// What the path says, in every reading.
#[derive(Default)]
pub struct ApiPath {
    /// Azure and Gemini name the model there, and ignore one in the body.
    model: Option<Option<String>>,
    /// OpenAI's two kinds of completion, whose streams have usage only on request.
    is_completion: bool,
}

impl ApiPath {
    pub fn names_model(&self) -> bool {
        self.model.is_some()
    }

    pub fn has_optional_usage(&self, source: &UsageSource) -> bool {
        self.is_completion && matches!(source, UsageSource::OpenAi)
    }

    pub fn of<'a>(paths: impl Iterator<Item = &'a [u8]> + Clone) -> Self {
        let model = |path| {
            let is_list = |name: &&[u8]| {
                ["models", "deployments"]
                    .iter()
                    .any(|own| name.eq_ignore_ascii_case(own.as_bytes()))
            };
            let name = segments(path).skip_while(|name| !is_list(name)).nth(1)?;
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

pub struct MeteredRequest {
    pub model: Option<String>,
    pub bound: Cost,
    /// Of the body, if it is JSON.
    pub length: Option<u64>,
    /// Whether Keyward has asked for a stream's usage in the client's place.
    pub has_added_usage: bool,
}

impl MeteredRequest {
    /// For a body that has not been read, or could not be.
    pub fn unknown(endpoint: &ApiPath) -> Self {
        let bound = Cost { input: MOST_INPUT, cached: 0, output: MOST_OUTPUT };
        Self {
            model: endpoint.model.clone().flatten(),
            bound,
            length: None,
            has_added_usage: false,
        }
    }

    /// Makes `body` ask for its usage, where that is the client's choice.
    pub fn read(
        source: &UsageSource,
        endpoint: &ApiPath,
        body: &mut Vec<u8>,
    ) -> Result<Self, Refusal> {
        let root = json::parse(body)?;
        let call = Object::new(root)?;
        let named =
            call.get("model")?.filter(|name| name.get().len() <= 1024).and_then(json::scalar);
        let length = body.len() as u64;
        let is_stored = call.get("prompt")?.is_some_and(|prompt| prompt.get().starts_with('{'));
        let input = if is_stored || HIDDEN_INPUT.is_match(&body[..]) {
            MOST_INPUT.max(length)
        } else {
            length + ADDED_INPUT
        };
        let bound = Cost { input, cached: 0, output: most_output(source, endpoint, &call)? };
        let edit = match source {
            UsageSource::OpenAi if endpoint.is_completion => usage_option(root, &call)?,
            _ => None,
        };
        let start = body.as_ptr().addr();
        let edit = edit.map(|(old, new)| (old.as_ptr().addr() - start, old.len(), new));
        if let Some((at, length, new)) = &edit {
            body.splice(*at..at + length, new.bytes());
        }
        let model = endpoint.model.clone().unwrap_or(named);
        Ok(Self { model, bound, length: Some(length), has_added_usage: edit.is_some() })
    }
}

fn most_output(source: &UsageSource, endpoint: &ApiPath, call: &Object) -> Result<u64, Refusal> {
    // Gemini takes each key in two spellings.
    fn either<'a>(
        object: &Object<'a>,
        (camel, snake): (&str, &str),
    ) -> Result<Option<&'a RawValue>, Refusal> {
        object.get(camel).or_else(|_| object.get(snake))
    }
    let largest = |values: &[Option<&RawValue>], unusual: u64| {
        let given = values.iter().flatten().filter(|value| value.get() != "null");
        given
            .map(|value| value.get().parse().ok().filter(|count| *count > 0).unwrap_or(unusual))
            .max()
    };
    let (lengths, counts) = match source {
        UsageSource::OpenAi if endpoint.is_completion => {
            let lengths = vec![call.get("max_tokens")?, call.get("max_completion_tokens")?];
            (lengths, vec![call.get("n")?, call.get("best_of")?])
        }
        UsageSource::OpenAi => (vec![call.get("max_output_tokens")?], vec![]),
        UsageSource::Gemini => match either(call, ("generationConfig", "generation_config"))?
            .filter(|own| own.get() != "null")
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
    let each = largest(&lengths, MOST_OUTPUT).unwrap_or(MOST_OUTPUT);
    Ok(each.saturating_mul(largest(&counts, 128).unwrap_or(1)).saturating_mul(prompts as u64))
}

/// The piece of the body to replace, and what with.
fn usage_option<'a>(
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
