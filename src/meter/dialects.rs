//! Keyward's knowledge of how vendors report usage, as two tables. To support a new field, add one
//! line here and one line to `tests/fixtures/usage.jsonl`.

use super::cost::Item::{self, *};

/// What a value in a response tells the meter.
#[derive(Clone, Copy, PartialEq)]
pub enum Fact {
    /// A usage object, in one of the `DIALECTS`.
    Usage,
    /// The single number that a `json` meter reads.
    Number,
    /// The model that answered.
    Model,
    /// The service tier that was used, such as `priority`.
    Tier,
    /// Text that the model generated. Its length is used for an estimate.
    Text,
    /// The length of transcribed audio, in seconds.
    Duration,
    Error,
    /// The id and the status of a response that may be a background job.
    Id,
    Status,
    /// The type of one item of output, or of that item's action. Web searches are such items.
    OutputType,
    /// The list of the web searches that were run.
    Searches,
}

/// Where each fact is found in a response body, or in one event of a stream.
pub const PLACES: &[(&str, Fact)] = &[
    ("usage", Fact::Usage),
    ("response.usage", Fact::Usage),
    ("message.usage", Fact::Usage),
    ("interaction.usage", Fact::Usage),
    ("delta.usage", Fact::Usage),
    ("choices.[].usage", Fact::Usage),
    ("x_groq.usage", Fact::Usage),
    ("usageMetadata", Fact::Usage),
    ("response.usageMetadata", Fact::Usage),
    ("model", Fact::Model),
    ("response.model", Fact::Model),
    ("message.model", Fact::Model),
    ("interaction.model", Fact::Model),
    ("modelVersion", Fact::Model),
    ("service_tier", Fact::Tier),
    ("response.service_tier", Fact::Tier),
    ("serviceTier.type", Fact::Tier),
    ("choices.[].text", Fact::Text),
    ("choices.[].delta.content", Fact::Text),
    ("choices.[].delta.reasoning", Fact::Text),
    ("choices.[].delta.reasoning_content", Fact::Text),
    ("choices.[].delta.tool_calls.[].function.arguments", Fact::Text),
    ("choices.[].message.content", Fact::Text),
    ("choices.[].message.reasoning_content", Fact::Text),
    ("choices.[].message.tool_calls.[].function.arguments", Fact::Text),
    ("delta", Fact::Text),
    ("delta.text", Fact::Text),
    ("delta.thinking", Fact::Text),
    ("delta.partial_json", Fact::Text),
    ("text", Fact::Text),
    ("content.[].text", Fact::Text),
    ("output.[].content.[].text", Fact::Text),
    ("candidates.[].content.parts.[].text", Fact::Text),
    ("id", Fact::Id),
    ("response.id", Fact::Id),
    ("interaction.id", Fact::Id),
    ("status", Fact::Status),
    ("response.status", Fact::Status),
    ("interaction.status", Fact::Status),
    ("duration", Fact::Duration),
    ("error", Fact::Error),
    ("response.error", Fact::Error),
    ("output.[].type", Fact::OutputType),
    ("output.[].action.type", Fact::OutputType),
    ("response.output.[].type", Fact::OutputType),
    ("response.output.[].action.type", Fact::OutputType),
    ("candidates.[].groundingMetadata.webSearchQueries", Fact::Searches),
];

/// The keys of a usage object that name the service tier. A region with its own prices counts as a
/// tier.
pub const TIER_KEYS: [&str; 5] =
    ["speed", "service_tier", "serviceTier", "trafficType", "inference_geo"];

/// What a number in a usage object counts.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Input tokens of any kind.
    Prompt,
    /// Output tokens of any kind.
    Answer,
    /// All tokens. Whatever it has beyond the input is output, such as hidden reasoning.
    Total,
    /// The tokens of one kind, which are also counted in `Prompt` or `Answer`. A count of cached
    /// tokens includes the cached audio and images, and a count of cache writes includes the writes
    /// for an hour.
    Part(Item),
}

use Role::*;

/// One vendor's layout of the usage object. Other vendors serve the same layouts.
pub struct Dialect {
    /// A usage object is in this dialect if one of these keys has a value other than 0 or null.
    pub markers: &'static [&'static str],
    /// The numbers of lines with the same role are added. A line lists the paths that different
    /// vendors use for one number, separated by spaces. A step in capitals or starting with a
    /// digit, such as `AUDIO`, selects the array elements that have this word as a value.
    pub fields: &'static [(Role, &'static str)],
}

/// The first dialect that matches is used.
#[rustfmt::skip]
pub const DIALECTS: &[Dialect] = &[
    // OpenAI's chat completions and embeddings.
    Dialect { markers: &["prompt_tokens", "completion_tokens"], fields: &[
        (Prompt, "prompt_tokens"),
        (Answer, "completion_tokens"),
        (Total, "total_tokens"),
        (Part(Cached), "prompt_tokens_details.cached_tokens cached_tokens num_cached_tokens \
                        prompt_cache_hit_tokens cache_read_input_tokens"),
        (Part(CacheWrite), "prompt_tokens_details.cache_write_tokens cache_creation_input_tokens \
                            prompt_tokens_details.cache_creation_input_tokens"),
        (Part(AudioInput), "prompt_tokens_details.audio_tokens"),
        (Part(ImageInput), "prompt_tokens_details.image_tokens"),
        (Part(AudioOutput), "completion_tokens_details.audio_tokens"),
        (Part(ImageOutput), "completion_tokens_details.image_tokens"),
        (Part(Search), "server_tool_use_details.web_search_requests num_search_queries \
                        server_tool_use.web_search_requests"),
    ]},
    // OpenAI's responses, images, transcriptions and realtime.
    Dialect { markers: &["input_tokens_details", "input_token_details"], fields: &[
        (Prompt, "input_tokens"),
        (Answer, "output_tokens"),
        (Total, "total_tokens"),
        (Part(Cached), "input_tokens_details.cached_tokens input_token_details.cached_tokens \
                        input_tokens_details.cache_read_input_tokens"),
        (Part(CacheWrite), "input_tokens_details.cache_write_tokens"),
        (Part(AudioInput), "input_tokens_details.audio_tokens input_token_details.audio_tokens"),
        (Part(ImageInput), "input_tokens_details.image_tokens input_token_details.image_tokens"),
        (Part(CachedAudio), "input_token_details.cached_tokens_details.audio_tokens"),
        (Part(CachedImage), "input_token_details.cached_tokens_details.image_tokens"),
        (Part(AudioOutput), "output_tokens_details.audio_tokens output_token_details.audio_tokens"),
        (Part(ImageOutput), "output_tokens_details.image_tokens"),
        (Part(Search), "tool_calls_details.search_web.invocation"),
    ]},
    // Gemini.
    Dialect { markers: &["promptTokenCount", "candidatesTokenCount", "totalTokenCount"], fields: &[
        (Prompt, "promptTokenCount"),
        (Prompt, "toolUsePromptTokenCount"),
        (Answer, "candidatesTokenCount responseTokenCount"),
        (Answer, "thoughtsTokenCount"),
        (Total, "totalTokenCount"),
        (Part(Cached), "cachedContentTokenCount"),
        (Part(AudioInput), "promptTokensDetails.AUDIO.tokenCount \
                            promptTokenDetails.AUDIO.tokenCount"),
        (Part(AudioInput), "toolUsePromptTokensDetails.AUDIO.tokenCount"),
        (Part(ImageInput), "promptTokensDetails.IMAGE.tokenCount \
                            promptTokenDetails.IMAGE.tokenCount"),
        (Part(ImageInput), "promptTokensDetails.DOCUMENT.tokenCount"),
        (Part(CachedAudio), "cacheTokensDetails.AUDIO.tokenCount"),
        (Part(CachedImage), "cacheTokensDetails.IMAGE.tokenCount"),
        (Part(CachedImage), "cacheTokensDetails.DOCUMENT.tokenCount"),
        (Part(AudioOutput), "candidatesTokensDetails.AUDIO.tokenCount \
                             responseTokensDetails.AUDIO.tokenCount"),
        (Part(ImageOutput), "candidatesTokensDetails.IMAGE.tokenCount"),
    ]},
    // Gemini's interactions.
    Dialect { markers: &["total_input_tokens", "total_output_tokens"], fields: &[
        (Prompt, "total_input_tokens"),
        (Prompt, "total_tool_use_tokens"),
        (Answer, "total_output_tokens"),
        (Answer, "total_thought_tokens total_reasoning_tokens"),
        (Total, "total_tokens"),
        (Part(Cached), "total_cached_tokens"),
        (Part(AudioInput), "input_tokens_by_modality.AUDIO.tokens"),
        (Part(ImageInput), "input_tokens_by_modality.IMAGE.tokens"),
        (Part(CachedAudio), "cached_tokens_by_modality.AUDIO.tokens"),
        (Part(AudioOutput), "output_tokens_by_modality.AUDIO.tokens"),
        (Part(ImageOutput), "output_tokens_by_modality.IMAGE.tokens"),
    ]},
    // Bedrock's Converse API, and Amazon's own models.
    Dialect { markers: &["inputTokens", "outputTokens"], fields: &[
        (Prompt, "inputTokens"),
        (Prompt, "cacheReadInputTokens cacheReadInputTokenCount"),
        (Prompt, "cacheWriteInputTokens cacheWriteInputTokenCount"),
        (Answer, "outputTokens"),
        (Part(Cached), "cacheReadInputTokens cacheReadInputTokenCount"),
        (Part(CacheWrite), "cacheWriteInputTokens cacheWriteInputTokenCount"),
        (Part(CacheWrite1h), "cacheDetails.1H.inputTokens"),
    ]},
    // Cohere.
    Dialect { markers: &["billed_units"], fields: &[
        (Prompt, "billed_units.input_tokens"),
        (Answer, "billed_units.output_tokens"),
    ]},
    // Anthropic, whose `input_tokens` leaves out the cache. Any other usage object is read so too.
    Dialect { markers: &[], fields: &[
        (Prompt, "input_tokens"),
        (Prompt, "cache_read_input_tokens"),
        (Prompt, "cache_creation_input_tokens"),
        (Answer, "output_tokens"),
        (Total, "total_tokens"),
        (Part(Cached), "cache_read_input_tokens"),
        (Part(CacheWrite), "cache_creation_input_tokens"),
        (Part(CacheWrite1h), "cache_creation.ephemeral_1h_input_tokens"),
        (Part(Search), "server_tool_use.web_search_requests"),
        (Part(Second), "seconds"),
    ]},
];
