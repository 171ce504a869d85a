//! Examines a request before it is sent, to find which language model it names and the most model
//! tokens that it can use.

use serde_json::value::RawValue;

use super::bound::{
    AUDIO_BYTES_PER_SECOND, AUDIO_TOKENS_PER_SECOND, Bound, IMAGE_TOKENS, MAX_OUTPUT_TOKENS,
};
use super::edits::Edit;
use super::endpoint::{ApiPath, Endpoint, Naming};
use super::input::{Input, Reach};
use super::price_list::ModelLimits;
use super::{Meter, UsageSource};
use crate::message::json::{self, Object};
use crate::message::refusal::Refusal;

/// The body fields that determine the most that a call can cost, and whether its cost is reported.
pub const BOUNDING_FIELDS: [&str; 11] = [
    "max_tokens",
    "max_completion_tokens",
    "max_output_tokens",
    "generationConfig",
    "n",
    "best_of",
    "prompt",
    "stream",
    "stream_options",
    "service_tier",
    "background",
];

/// The largest context window and the longest output of current realtime models, in tokens.
const REALTIME_INPUT_TOKENS: u64 = 128 << 10;
const REALTIME_OUTPUT_TOKENS: u64 = 32 << 10;

/// Whether a model searches the web without being given a tool.
fn is_searching_model(name: &str) -> bool {
    ["search", ":online", "sonar", "compound"].iter().any(|word| name.contains(word))
}

/// What the meter knows about a call from its request.
pub struct MeteredRequest {
    pub endpoint: Endpoint,
    pub model: Option<String>,
    pub naming: Naming,
    /// The models that may answer in place of `model`.
    pub fallbacks: Vec<String>,
    /// The service tier that the request asks for.
    pub tier: Option<String>,
    pub bound: Bound,
    /// The number of answers that the model generates side by side.
    pub answers: u64,
    /// The body's length in bytes. `None` if the body was not examined.
    pub length: Option<u64>,
    /// Whether Keyward edited the body to request usage in the response stream.
    pub has_added_usage: bool,
    pub is_edited: bool,
    pub is_socket: bool,
    /// Whether the request asks, or may ask, the vendor to run it as a background job.
    pub is_background: bool,
}

/// Where an endpoint's requests limit the output.
struct OutputFields {
    /// The key of the object that has the fields, unless they are at the top level.
    parent: Option<&'static str>,
    /// The fields that limit the length of each answer. `max_output` is written to the first.
    lengths: &'static [&'static str],
    /// The fields that set the number of answers.
    counts: &'static [&'static str],
}

/// Returns a value that is not null. Gemini accepts each key in camel case and in snake case.
fn either<'a>(object: &Object<'a>, key: &str) -> Result<Option<(String, &'a RawValue)>, Refusal> {
    let snake = || {
        key.chars().fold(String::new(), |snake, char| match char.is_ascii_uppercase() {
            true => format!("{snake}_{}", char.to_ascii_lowercase()),
            false => format!("{snake}{char}"),
        })
    };
    let get = |key: String| Ok(object.get(&key)?.map(|value| (key, value)));
    Ok(get(key.into())
        .or_else(|_: Refusal| get(snake()))?
        .filter(|(_, value)| value.get() != "null"))
}

/// Returns the largest of the fields that are set. A value that is not a positive integer counts as
/// `fallback`.
fn largest(object: Option<&Object>, keys: &[&str], fallback: u64) -> Result<Option<u64>, Refusal> {
    let mut largest = None;
    for key in keys {
        let value = object.map(|object| either(object, key)).transpose()?.flatten();
        let count = |(_, value): (_, &RawValue)| {
            value.get().parse().ok().filter(|count| *count > 0).unwrap_or(fallback)
        };
        largest = largest.max(value.map(count));
    }
    Ok(largest)
}

/// Whether a flag may be on. Lenient servers accept values such as `1` and `"true"`.
fn is_on(call: &Object, flag: &str) -> Result<bool, Refusal> {
    Ok(call.get(flag)?.is_some_and(|value| !matches!(value.get(), "false" | "null")))
}

fn name(value: &RawValue) -> Option<String> {
    json::scalar(Some(value).filter(|name| name.get().len() <= 1024)?)
}

/// Returns the models that a request lists as fallbacks, as OpenRouter's `models` does. An entry is
/// a name, or an object with a `model`. An entry that cannot be read gives an empty name.
pub fn fallback_models(call: &Object) -> Result<Vec<String>, Refusal> {
    let mut models = Vec::new();
    for list in [call.get("models")?, call.get("fallbacks")?].into_iter().flatten() {
        let is_empty =
            list.get() == "null" || list.get().trim_matches(['[', ']']).trim().is_empty();
        for entry in if is_empty { Vec::new() } else { json::batch(list)? } {
            let model = if entry.get().starts_with('{') {
                Object::new(entry)?.get("model")?
            } else {
                Some(entry)
            };
            models.push(model.and_then(name).unwrap_or_default());
        }
    }
    Ok(models)
}

impl MeteredRequest {
    /// Assumes the largest possible cost, for a body that was not read or could not be parsed.
    pub fn unknown(api_path: &ApiPath) -> Self {
        let input = Bound::of_input(Input::unknown(), 0, None, <_>::default());
        Self {
            endpoint: api_path.endpoint,
            model: api_path.model.clone().flatten(),
            naming: api_path.naming,
            fallbacks: Vec::new(),
            tier: None,
            bound: Bound { output: MAX_OUTPUT_TOKENS, ..input },
            answers: 1,
            length: None,
            has_added_usage: false,
            is_edited: false,
            is_socket: false,
            is_background: api_path.endpoint.has_jobs(),
        }
    }

    /// Reads the model and the call's maximum cost from a JSON body.
    ///
    /// This edits the body in two cases. It adds the route's `max_output` to a request that has no
    /// limit on output. It also makes a streamed OpenAI completion ask for usage, because such a
    /// stream reports none otherwise.
    pub fn read(meter: &Meter, api_path: &ApiPath, body: &mut Vec<u8>) -> Result<Self, Refusal> {
        let root = json::parse(body)?;
        let call = Object::new(root)?;
        let mut request = Self::unknown(api_path);
        let body_model = call.get("model")?.and_then(name);
        request.model = api_path.model.clone().unwrap_or(body_model);
        request.length = Some(body.len() as u64);
        if !meter.counts_tokens() {
            return Ok(request);
        }
        if api_path.endpoint == Endpoint::Conversation
            && call.keys().all(|key| key == "items" || key == "metadata")
        {
            return Ok(Self { endpoint: Endpoint::Free, ..request });
        }
        request.fallbacks = fallback_models(&call)?;
        request.tier = call.get("speed")?.and_then(name).filter(|speed| speed == "fast");
        request.tier =
            request.tier.or(either(&call, "serviceTier")?.and_then(|(_, tier)| name(tier)));
        request.tier = request.tier.or(call.get("inference_geo")?.and_then(name));
        request.is_background = request.endpoint.has_jobs() && is_on(&call, "background")?;
        request.bound_input(meter, root);
        let mut edits = Vec::from_iter(request.bound_output(meter, api_path, root, &call)?);
        if meter.ask_usage && api_path.has_optional_usage && is_on(&call, "stream")? {
            let options =
                call.get("stream_options")?.filter(|options| options.get().starts_with('{'));
            let asked =
                options.map(|options| Object::new(options)?.get("include_usage")).transpose()?;
            request.has_added_usage = asked.flatten().is_none_or(|asked| asked.get() != "true");
        }
        if request.has_added_usage {
            edits.push(Edit::set(root, &["stream_options", "include_usage"], "true")?);
        }
        request.is_edited = !edits.is_empty();
        Edit::apply_all(edits, body);
        Ok(request)
    }

    /// Whether the model runs a search for every call. Its usage does not report that search.
    pub fn always_searches(&self) -> bool {
        self.endpoint == Endpoint::Chat && self.model.as_deref().is_some_and(is_searching_model)
    }

    /// Describes a WebSocket. The bound is that of one turn.
    pub fn socket(meter: &Meter, api_path: &ApiPath, model: Option<String>) -> Self {
        let limits = meter.prices.limits(model.as_deref());
        let content = Input { reach: Reach::Window, wants_media: true, ..Input::default() };
        let input = limits.input.unwrap_or(REALTIME_INPUT_TOKENS);
        let output = limits.output.unwrap_or(REALTIME_OUTPUT_TOKENS);
        let bound = Bound { input, output, content, ..Bound::default() };
        Self { is_socket: true, is_background: false, model, bound, ..Self::unknown(api_path) }
    }

    /// Reads a multipart form that has `length` bytes. `fields` has its fields as a JSON object.
    pub fn read_form(
        meter: &Meter,
        api_path: &ApiPath,
        mut fields: Vec<u8>,
        length: u64,
    ) -> Result<Self, Refusal> {
        let mut request = Self::read(meter, api_path, &mut fields)?;
        match api_path.endpoint {
            Endpoint::Images => {}
            Endpoint::Transcription => {
                let seconds = length.div_ceil(AUDIO_BYTES_PER_SECOND);
                let tokens = seconds * AUDIO_TOKENS_PER_SECOND;
                let content = Input { audio_bytes: length, ..Input::default() };
                let input = fields.len() as u64 + tokens;
                request.bound = Bound { input, output: tokens, seconds, characters: 0, content };
                request.length = Some(length);
            }
            _ => request = Self { model: request.model, ..Self::unknown(api_path) },
        }
        Ok(request)
    }

    fn bound_input(&mut self, meter: &Meter, root: &RawValue) {
        let mut content = Input::of(root.get());
        let names = || self.model.iter().chain(&self.fallbacks);
        if names().any(|name| is_searching_model(name)) {
            content.reach = Reach::Tools;
        }
        content.wants_media |= matches!(self.endpoint, Endpoint::Images | Endpoint::Speech)
            || content.reach == Reach::Tools
            || names().any(|name| name.contains("image"));
        let length = self.length.unwrap_or(0);
        self.bound = Bound::of_input(content, length, self.model.as_deref(), self.limits(meter));
    }

    /// The limits of the model, if only one model can answer.
    fn limits(&self, meter: &Meter) -> ModelLimits {
        meter.prices.limits(self.model.as_deref().filter(|_| self.fallbacks.is_empty()))
    }

    fn output_fields(&self, meter: &Meter, api_path: &ApiPath) -> OutputFields {
        let fields = |parent, lengths, counts| OutputFields { parent, lengths, counts };
        // OpenAI's newer models refuse `max_tokens`, and many other vendors know only that field.
        let is_openai = api_path.names_openai
            || self.model.as_deref().is_some_and(|model| {
                matches!(model.as_bytes(), [b'o', b'1'..=b'9', ..])
                    || ["gpt-", "chatgpt", "ft:"].iter().any(|start| model.starts_with(start))
            });
        match (self.endpoint, &meter.source) {
            (Endpoint::Chat, _) if is_openai => {
                fields(None, &["max_completion_tokens", "max_tokens"], &["n", "best_of"])
            }
            (Endpoint::Chat | Endpoint::Completions, _) => {
                fields(None, &["max_tokens", "max_completion_tokens"], &["n", "best_of"])
            }
            (Endpoint::Other, UsageSource::OpenAi | UsageSource::Anthropic) => fields(
                None,
                &["max_tokens", "max_completion_tokens", "max_output_tokens", "max_gen_len"],
                &["n"],
            ),
            (Endpoint::Responses, _) => fields(None, &["max_output_tokens"], &[]),
            (Endpoint::Messages, _) => fields(None, &["max_tokens"], &[]),
            (Endpoint::Generate | Endpoint::Other, _) => {
                fields(Some("generationConfig"), &["maxOutputTokens"], &["candidateCount"])
            }
            (Endpoint::Interactions, _) => {
                fields(Some("generation_config"), &["max_output_tokens"], &[])
            }
            (Endpoint::Converse, _) => fields(Some("inferenceConfig"), &["maxTokens"], &[]),
            _ => fields(None, &[], &["n"]),
        }
    }

    /// Bounds the output: the limit for each answer, times the number of answers for each prompt,
    /// times the number of prompts. Returns the edit that adds `max_output`, if that is needed.
    fn bound_output(
        &mut self,
        meter: &Meter,
        api_path: &ApiPath,
        root: &RawValue,
        call: &Object,
    ) -> Result<Option<Edit>, Refusal> {
        let fields = self.output_fields(meter, api_path);
        let parent = fields.parent.map(|key| either(call, key)).transpose()?.flatten();
        let inner = parent.as_ref().map(|(_, config)| Object::new(config)).transpose()?;
        let holder = if fields.parent.is_some() { inner.as_ref() } else { Some(call) };
        let prompts =
            call.get("prompt")?.map_or(1, |list| json::batch(list).map_or(4096, |all| all.len()));
        self.answers =
            largest(holder, fields.counts, 128)?.unwrap_or(1).saturating_mul(prompts as u64);
        let model_limit = self.limits(meter).output.unwrap_or(MAX_OUTPUT_TOKENS);
        let mut length = largest(holder, fields.lengths, model_limit)?;
        let mut edit = None;
        if let (None, Some(max_output), Some(field)) =
            (length, meter.max_output, fields.lengths.first())
            && self.endpoint != Endpoint::Other
            && call.keys().next().is_some()
        {
            let limit = *length.insert(max_output.min(model_limit));
            let parent = parent.as_ref().map(|(key, _)| key.as_str()).or(fields.parent);
            let path: Vec<_> = parent.into_iter().chain([*field]).collect();
            edit = Some(Edit::set(root, &path, &limit.to_string())?);
        }
        let length = match self.endpoint {
            Endpoint::Embeddings => 0,
            Endpoint::Images => IMAGE_TOKENS,
            Endpoint::Speech => {
                let text = call
                    .get("input")?
                    .and_then(|text| serde_json::from_str::<String>(text.get()).ok());
                self.bound.characters =
                    text.map_or(self.length.unwrap_or(0), |text| text.chars().count() as u64);
                // A character takes up to a quarter of a second to speak.
                self.bound.characters * AUDIO_TOKENS_PER_SECOND / 4
            }
            _ => length.unwrap_or(model_limit),
        };
        self.bound.output = length.saturating_mul(self.answers);
        Ok(edit)
    }
}
