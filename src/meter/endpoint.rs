//! Recognises which endpoint of a language model's API a call is for, from its upstream path.

use crate::message::target::{decode, segments};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Endpoint {
    /// OpenAI's chat completions.
    Chat,
    /// OpenAI's older completions.
    Completions,
    Responses,
    /// Anthropic's messages.
    Messages,
    /// Gemini's `generateContent`.
    Generate,
    /// Gemini's interactions.
    Interactions,
    /// Bedrock's Converse API.
    Converse,
    Embeddings,
    Speech,
    Transcription,
    Images,
    /// A WebSocket on which a model answers in turns.
    Realtime,
    /// A stored conversation. At OpenAI this only stores messages, but at Mistral it runs a model.
    Conversation,
    /// One stored response, or an operation such as `responses/compact`. `for_method` tells which.
    Stored,
    /// Reads or cancels one stored response, which may be the result of a background job.
    Job,
    /// An endpoint that vendors do not bill.
    Free,
    /// A path that is not in `ENDPOINTS`.
    #[default]
    Other,
    /// A path that servers could read as different endpoints.
    Unclear,
}

impl Endpoint {
    /// Whether a call to this endpoint can start a background job.
    pub fn has_jobs(self) -> bool {
        matches!(self, Self::Responses | Self::Interactions | Self::Unclear)
    }
}

/// Each endpoint's last path segments. `*` stands for one segment, and a `:method` counts as a
/// segment. The first match is used.
const ENDPOINTS: &[(&str, Endpoint)] = &[
    ("chat/completions", Endpoint::Chat),
    ("completions", Endpoint::Completions),
    ("responses", Endpoint::Responses),
    ("responses/input_tokens", Endpoint::Free),
    ("responses/*", Endpoint::Stored),
    ("responses/*/cancel", Endpoint::Job),
    ("interactions", Endpoint::Interactions),
    ("interactions/*", Endpoint::Stored),
    ("interactions/*/cancel", Endpoint::Job),
    ("threads", Endpoint::Free),
    ("threads/*/messages", Endpoint::Free),
    ("messages", Endpoint::Messages),
    ("generateContent", Endpoint::Generate),
    ("streamGenerateContent", Endpoint::Generate),
    ("converse", Endpoint::Converse),
    ("converse-stream", Endpoint::Converse),
    ("embeddings", Endpoint::Embeddings),
    ("embedContent", Endpoint::Embeddings),
    ("batchEmbedContents", Endpoint::Embeddings),
    ("audio/speech", Endpoint::Speech),
    ("audio/transcriptions", Endpoint::Transcription),
    ("audio/translations", Endpoint::Transcription),
    ("images/generations", Endpoint::Images),
    ("images/edits", Endpoint::Images),
    ("images/variations", Endpoint::Images),
    ("realtime", Endpoint::Realtime),
    ("conversations", Endpoint::Conversation),
    ("conversations/*", Endpoint::Conversation),
    ("conversations/*/items", Endpoint::Conversation),
    ("messages/count_tokens", Endpoint::Free),
    ("models/*/countTokens", Endpoint::Free),
    ("models/*/computeTokens", Endpoint::Free),
    ("models/count-tokens/rawPredict", Endpoint::Free),
    ("model/*/count-tokens", Endpoint::Free),
    ("tokenize", Endpoint::Free),
    ("moderations", Endpoint::Free),
    ("files", Endpoint::Free),
    ("uploads", Endpoint::Free),
    ("uploads/*/parts", Endpoint::Free),
    ("uploads/*/complete", Endpoint::Free),
    ("cancel", Endpoint::Free),
];

/// Splits a path into decoded segments, with a last `:method` as a segment of its own.
fn steps(path: &[u8]) -> Vec<String> {
    let decoded = segments(path).filter(|name| !name.is_empty()).map(decode);
    let mut steps: Vec<_> =
        decoded.map(|name| String::from_utf8_lossy(&name).into_owned()).collect();
    if let Some(last) = steps.pop() {
        steps.extend(last.splitn(2, ':').map(String::from));
    }
    steps
}

fn endpoint(steps: &[String]) -> Endpoint {
    let matches = |ending: &str| {
        let mut steps = steps.iter().rev();
        let is_next =
            |name| steps.next().is_some_and(|step| name == "*" || step.eq_ignore_ascii_case(name));
        ending.rsplit('/').all(is_next)
    };
    let found = ENDPOINTS.iter().find(|(ending, _)| matches(ending));
    // A server that routes by prefix would run a model for `/completions/files`.
    let runs_model = |step: &String| {
        let step = step.to_ascii_lowercase();
        ["completions", "embeddings", "generatecontent"].iter().any(|name| step.ends_with(name))
    };
    match found.map_or(Endpoint::Other, |(_, found)| *found) {
        Endpoint::Free | Endpoint::Job | Endpoint::Stored | Endpoint::Conversation
            if steps.iter().any(runs_model) =>
        {
            Endpoint::Unclear
        }
        found => found,
    }
}

fn position(steps: &[String], name: &str) -> Option<usize> {
    steps.iter().position(|step| step.eq_ignore_ascii_case(name))
}

fn model(steps: &[String]) -> Option<String> {
    if let Some(at) =
        [position(steps, "models"), position(steps, "deployments")].into_iter().flatten().min()
    {
        return Some(steps.get(at + 1)?.split(':').next()?.to_owned());
    }
    // Bedrock's path is `/model/ID/METHOD`, and its ID may contain a colon or an encoded slash.
    let (method, id) = steps[position(steps, "model")? + 1..].split_last()?;
    let method = method.to_ascii_lowercase();
    (!id.is_empty() && (method.starts_with("invoke") || method.starts_with("converse")))
        .then(|| id.join("/"))
}

/// What kind of name a request has for its model.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Naming {
    #[default]
    Model,
    /// The name that the operator gave to an Azure deployment.
    Deployment,
    /// A Bedrock id. It has its own price, which depends on the region as well as on the model.
    Product,
}

/// What the upstream path reveals about a call, considering every reading (interpretation) of it.
#[derive(Clone, Default)]
pub struct ApiPath {
    pub endpoint: Endpoint,
    /// The model named in the path. Azure and Gemini use this name, and ignore a model in the body.
    /// `None` if the path names no model, and `Some(None)` if the readings do not agree on a model.
    pub model: Option<Option<String>>,
    pub naming: Naming,
    /// Whether the path has the segment `openai`, as at Azure.
    pub names_openai: bool,
    /// Whether the path may be OpenAI's completions or chat completions endpoint. Their streams
    /// report usage only if the request asks for it.
    pub has_optional_usage: bool,
}

impl ApiPath {
    /// Settles what the path alone leaves open. `is_read` says that the request has no content.
    pub fn for_method(self, is_read: bool) -> Self {
        match self.endpoint {
            Endpoint::Stored if is_read => Self { endpoint: Endpoint::Job, ..self },
            Endpoint::Stored => Self { endpoint: Endpoint::Other, ..self },
            _ => self,
        }
    }

    /// Examines all the readings of the upstream path.
    pub fn of<'a>(paths: impl Iterator<Item = &'a [u8]>) -> Self {
        let read = |path| {
            let steps = steps(path);
            let endpoint = endpoint(&steps);
            Self {
                endpoint,
                model: model(&steps).map(Some),
                naming: match (position(&steps, "deployments"), position(&steps, "model")) {
                    (Some(_), _) => Naming::Deployment,
                    (_, Some(_)) => Naming::Product,
                    _ => Naming::Model,
                },
                names_openai: position(&steps, "openai").is_some(),
                has_optional_usage: matches!(endpoint, Endpoint::Chat | Endpoint::Completions),
            }
        };
        let agree = |one: Self, other: Self| Self {
            endpoint: if one.endpoint == other.endpoint { one.endpoint } else { Endpoint::Unclear },
            model: if one.model == other.model { other.model } else { Some(None) },
            has_optional_usage: one.has_optional_usage || other.has_optional_usage,
            ..one
        };
        paths.map(read).reduce(agree).unwrap_or(Self {
            endpoint: Endpoint::Unclear,
            model: Some(None),
            has_optional_usage: true,
            ..Self::default()
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Endpoint::*;
    use super::*;

    fn read(paths: &[&str]) -> ApiPath {
        ApiPath::of(paths.iter().map(|path| path.as_bytes()))
    }

    #[test]
    fn a_path_names_its_endpoint_and_its_model() {
        for (path, endpoint, model) in [
            ("/v1beta/openai/chat/completions/", Chat, None),
            ("/openai/deployments/mine/completions", Completions, Some("mine")),
            ("/v1beta/models/m:streamGenerateContent", Generate, Some("m")),
            ("/v1beta/models/m%3AcountTokens", Free, Some("m")),
            ("/v1beta/models/files:generateContent", Generate, Some("files")),
            ("/model/vendor.m-v1%3A0/invoke", Other, Some("vendor.m-v1:0")),
            ("/model/arn:profile%2Fm/converse", Converse, Some("arn:profile/m")),
            ("/v1/responses/compact", Stored, None),
            ("/v1/responses/resp_1/cancel", Job, None),
            ("/v1/messages/batches", Other, None),
            ("/v1/threads/t/messages", Free, None),
            ("/v1/model/info", Other, None),
            ("/v1/chat/completions/files", Unclear, None),
        ] {
            let found = read(&[path]);
            assert_eq!(
                (found.endpoint, found.model.flatten().as_deref()),
                (endpoint, model),
                "{path}"
            );
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_call_is_free_only_in_every_reading(start in "(/(model|models|files|cancel|[a:%]{0,3})){0,4}") {
            let both = read(&[&format!("{start}/files"), &format!("{start}/chat/completions")]);
            prop_assert!(both.endpoint == Unclear && both.has_optional_usage);
        }
    }
}
