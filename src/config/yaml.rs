//! Parses YAML into a tree that records line numbers and keeps every scalar as text.
//!
//! Values such as `0123`, `1e3`, `no` and `null` stay exactly as they were typed, because any of
//! them could be a password.

use std::cell::OnceCell;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use saphyr_parser::{Event, Parser, ScalarStyle, Span};

/// The maximum nesting depth, including nesting through aliases. The limit bounds recursion, and is
/// several times what a real config needs.
const MAX_DEPTH: usize = 32;

/// The maximum number of values after aliases are expanded. Even the largest allowed file cannot
/// reach this limit without aliases. The limit keeps nested aliases from making a small file very
/// slow to read.
const MAX_VALUES: usize = 4 << 20;

pub struct YamlNode {
    pub line: usize,
    pub value: YamlValue,
    pub quoted: bool,
    /// The cached result of looking up the environment variable, if this node is `{env: NAME}`.
    pub from_env: OnceCell<Result<String, &'static str>>,
    /// The number of levels in this node, which is 1 for a scalar.
    depth: usize,
    /// The number of values in this node, including itself. An aliased value counts once for each
    /// use.
    size: usize,
}

pub enum YamlValue {
    /// A scalar. `clipped` is true if YAML treated part of the typed text as an anchor or a
    /// comment, so that `text` may be incomplete.
    Text {
        text: String,
        clipped: bool,
    },
    List(Vec<Rc<YamlNode>>),
    Map(Vec<YamlEntry>),
}

#[derive(Clone)]
pub struct YamlEntry {
    pub key: String,
    pub line: usize,
    pub node: Rc<YamlNode>,
}

/// A line number and an error message. The message never quotes the file, which may contain
/// secrets.
pub type SyntaxError = (usize, String);

const TOO_MANY_VALUES: &str = "the aliases here expand to too many values";

const SYNTAX_HINT: &str =
    "check the indentation (spaces, not tabs), and put a value with punctuation in 'single quotes'";

/// Builds the tree from the parser's events.
struct Builder<I> {
    events: I,
    /// The lines of the file. They are split into characters because the parser counts columns in
    /// characters.
    lines: Vec<Vec<char>>,
    /// The total number of entries that merge keys (`<<`) have copied so far.
    merged_entries: usize,
    anchors: HashMap<usize, Rc<YamlNode>>,
}

/// Parses `text`, which must contain exactly one non-empty document, and returns its root node.
pub fn parse(text: &str) -> Result<Rc<YamlNode>, SyntaxError> {
    let events = Parser::new_from_str(text).map(|event| {
        event.map_err(|error| {
            // The parser's message may quote the file, so it is cut at the first quotation mark.
            let reason = error
                .info()
                .split(['`', '\'', '"'])
                .next()
                .unwrap_or_default()
                .trim_end_matches([':', ' ']);
            // Tabs and non-breaking spaces are invisible in an editor, so they get their own
            // message. The parser may report the line before or after the faulty line.
            let has_hidden_whitespace = |line: &str| {
                line.trim_start_matches(' ').starts_with('\t') || line.contains(":\u{a0}")
            };
            match text
                .lines()
                .position(has_hidden_whitespace)
                .filter(|index| (index + 1).abs_diff(error.marker().line()) <= 1)
            {
                Some(index) => (
                    index + 1,
                    "this line has a tab or a non-breaking space where YAML needs a plain space"
                        .into(),
                ),
                None => {
                    (error.marker().line(), format!("not valid YAML ({reason}); {SYNTAX_HINT}"))
                }
            }
        })
    });
    let lines = text.lines().map(|line| line.chars().collect()).collect();
    let mut builder = Builder { events, lines, merged_entries: 0, anchors: HashMap::new() };
    let mut root: Option<Rc<YamlNode>> = None;
    loop {
        match builder.next()? {
            (Event::StreamEnd, _) => {
                return root.ok_or((1, "the file is empty; it needs at least routes".into()));
            }
            (Event::DocumentStart(_), span) => {
                let node = builder.child(0)?.filter(|node| !node.is_empty());
                if node.is_some() && root.is_some() {
                    return Err((
                        span.start.line(),
                        "a second document starts here; remove the ---".into(),
                    ));
                }
                root = root.or(node);
            }
            _ => {}
        }
    }
}

impl YamlNode {
    pub fn get(&self, key: &str) -> Option<&Self> {
        let YamlValue::Map(entries) = &self.value else { return None };
        entries.iter().find(|entry| entry.key == key).map(|entry| &*entry.node)
    }

    /// Whether this node is a mapping with `key`, or a list that contains such a mapping.
    pub fn mentions(&self, key: &str) -> bool {
        match &self.value {
            YamlValue::List(items) => items.iter().any(|item| item.mentions(key)),
            _ => self.get(key).is_some(),
        }
    }

    /// Returns `NAME` if this node is `{env: NAME}`.
    pub fn variable(&self) -> Option<&str> {
        let YamlValue::Map(entries) = &self.value else { return None };
        let [YamlEntry { key, node, .. }] = &entries[..] else { return None };
        let YamlValue::Text { text, .. } = &node.value else { return None };
        (key == "env").then_some(text)
    }

    pub fn is_empty(&self) -> bool {
        matches!(&self.value, YamlValue::Text { text, .. } if text.is_empty())
    }
}

impl<'a, I: Iterator<Item = Result<(Event<'a>, Span), SyntaxError>>> Builder<I> {
    fn next(&mut self) -> Result<(Event<'a>, Span), SyntaxError> {
        self.events
            .next()
            .unwrap_or_else(|| Err((self.lines.len(), "the file ends too soon".into())))
    }

    /// Reads the next node. Returns `None` at the end of the enclosing list, mapping or document.
    fn child(&mut self, level: usize) -> Result<Option<Rc<YamlNode>>, SyntaxError> {
        let (event, span) = self.next()?;
        let line = span.start.line();
        let fail = |why: &str| Err((line, why.to_owned()));
        if level > MAX_DEPTH {
            return fail("this is nested too deeply");
        }
        let quoted = matches!(
            event,
            Event::Scalar(_, ScalarStyle::SingleQuoted | ScalarStyle::DoubleQuoted, ..)
        );
        let (value, anchor) = match event {
            Event::Scalar(.., Some(tag)) if !(tag.is_yaml_core_schema() && tag.suffix == "str") => {
                return fail("YAML reads a leading ! as a tag; put the value in 'single quotes'");
            }
            Event::Scalar(text, style, anchor, _) => {
                let plain = style == ScalarStyle::Plain;
                let clipped = plain && (anchor != 0 || self.has_comment_without_space(span));
                // The parser reports an omitted value as `~`, even if the file has no `~` there.
                let omitted =
                    plain && text == "~" && !self.rest_of_line(span.start).starts_with(&['~']);
                (
                    YamlValue::Text {
                        text: if omitted { String::new() } else { text.into() },
                        clipped,
                    },
                    anchor,
                )
            }
            Event::SequenceStart(anchor, _) => {
                let items = std::iter::from_fn(|| self.child(level + 1).transpose());
                (YamlValue::List(items.collect::<Result<_, _>>()?), anchor)
            }
            Event::MappingStart(anchor, _) => (YamlValue::Map(self.entries(level + 1)?), anchor),
            Event::Alias(anchor) => {
                return self
                    .anchors
                    .get(&anchor)
                    .cloned()
                    .map_or_else(|| fail("this alias refers to itself"), |node| Ok(Some(node)));
            }
            _ => return Ok(None),
        };
        let children: Vec<&Rc<YamlNode>> = match &value {
            YamlValue::Text { .. } => Vec::new(),
            YamlValue::List(items) => items.iter().collect(),
            YamlValue::Map(entries) => entries.iter().map(|entry| &entry.node).collect(),
        };
        let depth = 1 + children.iter().map(|child| child.depth).max().unwrap_or(0);
        let size = 1 + children.iter().map(|child| child.size).sum::<usize>();
        if size > MAX_VALUES {
            return fail(TOO_MANY_VALUES);
        }
        if depth > MAX_DEPTH {
            return fail("this is nested too deeply");
        }
        let node =
            Rc::new(YamlNode { line, value, quoted, from_env: OnceCell::new(), depth, size });
        if anchor != 0 {
            self.anchors.insert(anchor, node.clone());
        }
        Ok(Some(node))
    }

    fn rest_of_line(&self, at: saphyr_parser::Marker) -> &[char] {
        let line = self.lines.get(at.line().wrapping_sub(1));
        line.and_then(|line| line.get(at.col()..)).unwrap_or_default()
    }

    /// Whether the scalar at `span` is followed by a comment with no space after the `#`. In
    /// `abc #x`, the `#x` is more likely the rest of a password than a comment.
    fn has_comment_without_space(&self, span: Span) -> bool {
        matches!(self.rest_of_line(span.end), [' ', '#', next, ..] if !next.is_whitespace())
    }

    /// Reads the entries of a mapping and expands merge keys (`<<`). An explicit key overrides a
    /// merged key.
    fn entries(&mut self, level: usize) -> Result<Vec<YamlEntry>, SyntaxError> {
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        while let Some(key) = self.child(level)? {
            let (YamlValue::Text { text, .. }, Some(node)) = (&key.value, self.child(level)?)
            else {
                return Err((key.line, format!("a key must be plain text; {SYNTAX_HINT}")));
            };
            if text != "<<" {
                entries.push(YamlEntry { key: text.clone(), line: key.line, node });
                continue;
            }
            let sources =
                if let YamlValue::List(items) = &node.value { items.clone() } else { vec![node] };
            for source in sources {
                let YamlValue::Map(inherited) = &source.value else {
                    return Err((key.line, "<< needs an alias of a mapping".into()));
                };
                self.merged_entries += inherited.len();
                if self.merged_entries > MAX_VALUES {
                    return Err((key.line, TOO_MANY_VALUES.into()));
                }
                merged.extend(inherited.iter().cloned());
            }
        }
        if !merged.is_empty() {
            let mut keys: HashSet<_> = entries.iter().map(|entry| entry.key.clone()).collect();
            entries.extend(merged.into_iter().filter(|entry| keys.insert(entry.key.clone())));
        }
        Ok(entries)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn value(yaml: &str) -> Option<(String, bool)> {
        let root = parse(yaml).ok()?;
        let YamlValue::Map(entries) = &root.value else { return None };
        let YamlValue::Text { text, clipped } = &entries.last()?.node.value else { return None };
        Some((text.clone(), *clipped))
    }

    #[test]
    fn scalars_are_not_interpreted() {
        for typed in
            ["0123", "1e3", "0x1F", "null", "~", "no", "1_000", "pa$1w$HOME", "a:b#c", "1.10", ""]
        {
            assert_eq!(value(&format!("key: {typed}\n")), Some((typed.into(), false)));
        }
    }

    #[test]
    fn explicit_keys_override_merged_keys() {
        let root = parse("a: &a {x: 1, y: 2}\nb: {<<: *a, x: 3}").unwrap();
        let YamlValue::Map(top) = &root.value else { panic!() };
        let YamlValue::Map(merged) = &top[1].node.value else { panic!() };
        let lines: Vec<_> = merged.iter().map(|entry| (entry.key.as_str(), entry.line)).collect();
        assert_eq!(lines, [("x", 2), ("y", 1)]);
    }

    #[test]
    fn deep_nesting_is_refused() {
        assert!(parse(&"[".repeat(100_000)).is_err());
        assert!(parse(&"- ".repeat(100_000)).is_err());
    }

    #[test]
    fn aliases_cannot_multiply_without_bound() {
        let level = |n: usize| format!("l{n}: &l{n} [{}]\n", format!("*l{}, ", n - 1).repeat(10));
        let billion_laughs = format!("l0: &l0 a\n{}", (1..9).map(level).collect::<String>());
        assert_eq!(parse(&billion_laughs).err(), Some((8, TOO_MANY_VALUES.into())));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn unquoted_text_is_read_as_typed_or_flagged(
            typed in "[a-z!&*#%@`\\[\\]{},:?~é][a-z!&*#%@`\\[\\]{},:?~é|>'\"]{0,6}",
        ) {
            if let Some((text, false)) = value(&format!("key: {typed}\n")) {
                prop_assert!(text == typed || text.is_empty(), "{}", text);
            }
        }

        #[test]
        fn quoted_text_is_read_as_typed(typed in "[ -~é]{0,12}") {
            let quoted = format!("key: '{}'\n", typed.replace('\'', "''"));
            prop_assert_eq!(value(&quoted), Some((typed, false)));
        }
    }
}
