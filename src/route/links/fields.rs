//! The `link_fields` setting, which confines the rewriting of JSON to named fields.
//!
//! A value's location is written as `$`, followed by a dot and a key for each object around it, as
//! in `$.meta.next`. Arrays add nothing, except that a document which is an array starts with
//! `$.[]`.

use std::sync::Arc;

use crate::message::target::below;
use crate::text;

/// One item of `link_fields`.
pub struct FieldRule {
    /// The pattern for a location, split at each `*`.
    pieces: Vec<String>,
    /// Whether a matching field is left unchanged, whatever the other rules say.
    is_exception: bool,
    /// The rule applies only to requests at or below this path within the route.
    path: String,
}

impl FieldRule {
    /// Parses a rule such as `next`, `$.links.*`, `!config.url` or `$.more in /statements`.
    pub fn parse(text: &str) -> Result<Arc<Self>, &'static str> {
        let (field, path) = text.split_once(" in ").unwrap_or((text, "/"));
        let (field, path) = (field.trim(), path.trim());
        let name = field.strip_prefix('!').unwrap_or(field);
        if name.is_empty()
            || name.contains([',', '['])
            || name.starts_with('/')
            || !path.starts_with('/')
        {
            return Err(
                "write a key or a dotted path, such as next, $.links.* or $.more in /statements",
            );
        }
        let pattern = if name.starts_with("$.") { name.into() } else { format!("*.{name}") };
        Ok(Arc::new(Self {
            pieces: pattern.split('*').map(String::from).collect(),
            is_exception: name != field,
            path: path.trim_end_matches('/').into(),
        }))
    }
}

/// The rules that apply to one request.
#[derive(Clone, Default)]
pub struct LinkFields(Vec<Arc<FieldRule>>);

impl LinkFields {
    /// Selects the rules for a request. `rest` is the request's path within its route. Returns
    /// `None` if the route has no rules, in which case rewriting is not confined.
    pub fn select(rules: &[Arc<FieldRule>], rest: &[u8]) -> Option<Self> {
        let applies = |rule: &&Arc<FieldRule>| {
            rule.path.is_empty() || below(rest, rule.path.as_bytes()).is_some()
        };
        (!rules.is_empty()).then(|| Self(rules.iter().filter(applies).cloned().collect()))
    }

    pub fn names_nothing(&self) -> bool {
        self.0.iter().all(|rule| rule.is_exception)
    }

    pub fn contains(&self, location: &[u8]) -> bool {
        let mut matching =
            self.0.iter().filter(|rule| text::matches_pieces(&rule.pieces, location)).peekable();
        matching.peek().is_some() && matching.all(|rule| !rule.is_exception)
    }
}

/// Tracks the location of the current value while a JSON document streams.
pub struct Location {
    text: Vec<u8>,
    /// For each open object, the length of `text` before that object's key.
    objects: Vec<usize>,
}

impl Location {
    /// A longer location is cut off here, and matches no rule.
    const MAX_LENGTH: usize = 1024;

    pub fn new() -> Self {
        Self { text: b"$".into(), objects: Vec::new() }
    }

    pub fn open_top_array(&mut self) {
        self.text = b"$.[]".into();
    }

    pub fn open_object(&mut self) {
        self.objects.push(self.text.len());
    }

    pub fn close_object(&mut self) {
        self.text.truncate(self.objects.pop().unwrap_or(1));
    }

    pub fn start_key(&mut self) {
        self.text.truncate(self.objects.last().copied().unwrap_or(1));
        self.push(b'.');
    }

    pub fn push(&mut self, byte: u8) {
        if self.text.len() < Self::MAX_LENGTH {
            self.text.push(byte);
        }
    }

    pub fn is_among(&self, fields: &LinkFields) -> bool {
        self.text.len() < Self::MAX_LENGTH && fields.contains(&self.text)
    }
}
