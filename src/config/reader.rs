//! Walks the YAML tree and collects every error and warning.
//!
//! A problem names a line and a key. It never quotes a value, because any value may be a secret
//! that was written in the wrong place.
//!
//! A method that finds an invalid value records the error and returns `None`, so the caller can go
//! on to find further errors.

use std::any::{Any, type_name};
use std::cell::{OnceCell, RefCell};
use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::files::ConfigSnapshot;
use super::yaml::{YamlNode, YamlValue};
use super::{ConfigProblem, ConfigScope, values};
use crate::clock::Millis;
use crate::credential::vault::Fetcher;
use crate::secret::Digest;

/// The state that all fields share while one config is read.
pub struct ReadContext<'a> {
    /// The folder of the config file. Relative paths are resolved against it.
    pub folder: &'a Path,
    pub files: &'a ConfigSnapshot,
    pub need: ConfigScope,
    /// Whether a worker is loading the config in order to serve it.
    pub is_worker: bool,
    /// Fetches `{vault: …}` secrets. It is set once the `vault` section has been read.
    pub vault: OnceCell<Fetcher>,
    pub problems: RefCell<Vec<ConfigProblem>>,
    pub warnings: RefCell<Vec<ConfigProblem>>,
    /// Collects the entries of `Config::certificates`.
    pub certificates: RefCell<Vec<(String, Millis)>>,
    pub shared: RefCell<HashMap<Digest, Arc<dyn Any + Send + Sync>>>,
}

impl ReadContext<'_> {
    /// Returns the one `T` that all callers with the same `key` share. Routes use this to share the
    /// state of a login that they have in common.
    pub fn shared<T: Any + Default + Send + Sync>(&self, key: &[&str]) -> Arc<T> {
        let key = Digest::of(format!("{} {key:?}", type_name::<T>()).as_bytes());
        let mut all = self.shared.borrow_mut();
        let entry = all.entry(key).or_insert_with(|| Arc::new(T::default()));
        entry.clone().downcast().expect("the key includes the type")
    }
}

/// A value in the config, with its location for error messages.
#[derive(Clone)]
pub struct Field<'a> {
    pub context: &'a ReadContext<'a>,
    pub node: &'a YamlNode,
    /// The path of keys that leads to the value, such as `routes.api.upstream[0]`.
    pub key: String,
    line: usize,
}

/// A mapping that has been checked for unknown and repeated keys.
pub struct Section<'a> {
    pub field: Field<'a>,
    entries: Vec<(&'a str, Field<'a>)>,
}

/// Reads the environment variable `name`, without trailing line breaks. An empty variable counts as
/// unset. The caller must replace `NAME` in an error message with the variable's name.
pub fn read_variable(name: &str) -> Result<String, &'static str> {
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err("write the name of an environment variable, with no $");
    }
    match std::env::var(name) {
        Ok(text) if !text.is_empty() => Ok(text.trim_end_matches(['\r', '\n']).into()),
        Err(std::env::VarError::NotUnicode(_)) => Err("the environment variable NAME is not UTF-8"),
        _ => Err("the environment variable NAME is not set; set it"),
    }
}

impl<'a> Field<'a> {
    pub fn root(context: &'a ReadContext<'a>, node: &'a YamlNode) -> Self {
        Self { context, node, key: String::new(), line: node.line }
    }

    fn problem(&self, message: impl Display) -> ConfigProblem {
        let is_read = self.node.from_env.get().is_some_and(Result::is_ok);
        let message = match self.node.variable().filter(|_| is_read) {
            Some(name) => format!("{message} (in the environment variable {name})"),
            None => message.to_string(),
        };
        ConfigProblem { line: self.line, key: self.key.clone(), message, is_passing: false }
    }

    /// Records an error about this field and returns `None`.
    pub fn fail<T>(&self, message: impl Display) -> Option<T> {
        self.context.problems.borrow_mut().push(self.problem(message));
        None
    }

    /// Like `fail`, for an error that is not the config's fault and may go away by itself.
    pub fn fail_for_now<T>(&self, message: impl Display) -> Option<T> {
        self.context
            .problems
            .borrow_mut()
            .push(ConfigProblem { is_passing: true, ..self.problem(message) });
        None
    }

    /// Records `message` as an error unless `is_valid` is true.
    pub fn check(&self, is_valid: bool, message: impl Display) {
        if !is_valid {
            self.fail::<()>(message);
        }
    }

    pub fn warn(&self, message: impl Display) {
        self.context.warnings.borrow_mut().push(self.problem(message));
    }

    /// Whether this is a mapping other than `{env: NAME}`, which stands for a single value.
    pub fn is_map(&self) -> bool {
        self.is_reference() && self.node.variable().is_none()
    }

    /// Whether this is a mapping of any kind. For a secret, a mapping is a reference such as
    /// `{file: PATH}` rather than the literal text.
    pub fn is_reference(&self) -> bool {
        matches!(self.node.value, YamlValue::Map(_))
    }

    fn variable(&self) -> Option<Result<&'a str, &'static str>> {
        let name = self.node.variable()?;
        let value = self.node.from_env.get_or_init(|| read_variable(name));
        Some(value.as_deref().map_err(|why| *why))
    }

    /// Whether the value is `off`, `false` or `no`, in any letter case.
    pub fn is_off(&self) -> bool {
        let text = match &self.node.value {
            YamlValue::Text { text, .. } => Some(text.as_str()),
            _ => self.variable().and_then(Result::ok),
        };
        text.is_some_and(|text| values::flag(text) == Ok(false))
    }

    /// Returns the text of a non-empty scalar, or the value of the variable in `{env: NAME}`.
    pub fn text(&self) -> Option<&'a str> {
        match &self.node.value {
            YamlValue::Text { text, .. } if text.is_empty() => {
                self.fail("give this a value, or remove it")
            }
            YamlValue::Text { text, .. } => Some(text),
            _ if let Some((name, value)) = self.node.variable().zip(self.variable()) => {
                // An operator's shell seldom has all of the service's variables. A command that
                // needs only the store therefore ignores missing variables in other sections.
                let is_needed = self.context.need != ConfigScope::Store
                    || ["store", "redis", "vault"].iter().any(|key| self.key.starts_with(key));
                value.map_err(|why| self.check(!is_needed, why.replace("NAME", name))).ok()
            }
            _ => self.fail("write a single value, in 'single quotes' if it starts with { or ["),
        }
    }

    pub fn parse<T, E: Display>(&self, parse: impl FnOnce(&'a str) -> Result<T, E>) -> Option<T> {
        parse(self.text()?).map_or_else(|why| self.fail(why), Some)
    }

    /// Returns the items of a list. A single value is treated as a list with one item.
    pub fn list(&self) -> Vec<Self> {
        let YamlValue::List(items) = &self.node.value else { return vec![self.clone()] };
        self.check(!items.is_empty(), "list at least one item, or remove this");
        let item = |(index, node): (usize, &'a std::rc::Rc<YamlNode>)| Self {
            context: self.context,
            node,
            key: format!("{}[{index}]", self.key),
            line: node.line,
        };
        items.iter().enumerate().map(item).collect()
    }

    /// Returns the entries of a mapping that may have any keys, and reports repeated keys.
    pub fn entries(&self) -> Vec<(&'a str, Self)> {
        let YamlValue::Map(entries) = &self.node.value else {
            self.check(
                self.node.is_empty(),
                "write indented `key: value` lines here, with a space after each colon",
            );
            return Vec::new();
        };
        let mut seen = HashSet::new();
        let mut fields = Vec::new();
        for entry in entries {
            // A key that is not a plain name is hidden in messages. It may contain a secret, as in
            // `password:hunter2` with no space after the colon.
            let name = if crate::route::pattern::is_name(&entry.key) { &entry.key } else { "…" };
            let key =
                if self.key.is_empty() { name.into() } else { format!("{}.{name}", self.key) };
            let field = Self { context: self.context, node: &entry.node, key, line: entry.line };
            match seen.insert(&entry.key) {
                true => fields.push((entry.key.as_str(), field)),
                false => field.check(false, "this key is repeated; keep one"),
            }
        }
        fields
    }

    /// Reads a mapping, and reports every key that is not in `known`.
    pub fn section(&self, known: &[&str]) -> Section<'a> {
        let (entries, unknown): (Vec<_>, Vec<_>) =
            self.entries().into_iter().partition(|(key, _)| known.contains(key));
        for (key, mut field) in unknown {
            let suggestion = known.iter().find(|name| {
                strsim::damerau_levenshtein(name, &key.to_lowercase()) <= name.len() / 3
            });
            // An unknown key may be a password that YAML parsed as a key, as in `{hunter2}`. If the
            // key has no value, or stands where a secret is expected, the error names the parent
            // key instead.
            if suggestion.is_none() && (field.node.is_empty() || known.contains(&"env")) {
                field.key.clone_from(&self.key);
            }
            field.fail::<()>(match suggestion {
                _ if key.starts_with(char::is_whitespace) => {
                    "this line is indented with non-breaking spaces; use plain ones".into()
                }
                None if key.contains(':') => "put a space after the colon".into(),
                Some(suggestion) => format!("unknown key; did you mean {suggestion}?"),
                None => format!("unknown key; the keys here are {}", known.join(", ")),
            });
        }
        Section { field: self.clone(), entries }
    }

    /// Returns the value as a path, resolved against the config file's folder.
    pub fn path(&self) -> Option<PathBuf> {
        self.text().map(|text| self.context.folder.join(text))
    }

    /// Returns the contents of the file that the value names.
    pub fn file(&self) -> Option<Vec<u8>> {
        if self.text()?.contains("-----BEGIN") {
            return self.fail("write the path of a file, not its content");
        }
        let path = self.path()?;
        self.context
            .files
            .read(&path)
            .map_or_else(|why| self.fail(format!("cannot read {}: {why}", path.display())), Some)
    }
}

impl<'a> Section<'a> {
    pub fn get(&self, key: &str) -> Option<&Field<'a>> {
        self.entries.iter().find(|(name, _)| *name == key).map(|(_, field)| field)
    }

    /// Returns the value of `key`, unless it is absent or turned off.
    pub fn enabled(&self, key: &str) -> Option<&Field<'a>> {
        self.get(key).filter(|field| !field.is_off())
    }

    /// Returns the value of `key`, and records an error if it is missing.
    pub fn require(&self, key: &str) -> Option<&Field<'a>> {
        // If the section is not a mapping, that error has been reported already.
        let is_map_or_empty = self.field.is_reference() || self.field.node.is_empty();
        let missing = self.get(key).is_none() && is_map_or_empty;
        self.field.check(!missing, format_args!("{key} is missing; add it"));
        self.get(key)
    }

    pub fn parse<T, E: Display>(
        &self,
        key: &str,
        parse: impl FnOnce(&'a str) -> Result<T, E>,
    ) -> Option<T> {
        self.get(key)?.parse(parse)
    }

    pub fn list<T, E: Display>(
        &self,
        key: &str,
        parse: impl Fn(&'a str) -> Result<T, E>,
    ) -> Vec<T> {
        let items = self.get(key).map(Field::list).unwrap_or_default();
        items.iter().filter_map(|item| item.parse(&parse)).collect()
    }

    /// Returns the section under `key`, or an empty section if the key is absent.
    pub fn section(&self, key: &str, known: &[&str]) -> Self {
        let empty = || Self { field: self.field.clone(), entries: Vec::new() };
        self.get(key).map_or_else(empty, |field| field.section(known))
    }

    /// Returns the section's only entry. Records `remedy` as an error unless there is exactly one.
    pub fn single_entry(mut self, remedy: &str) -> Option<(&'a str, Field<'a>)> {
        if self.entries.len() == 1 { self.entries.pop() } else { self.field.fail(remedy) }
    }
}
