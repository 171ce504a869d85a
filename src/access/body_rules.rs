//! A grant's `--require` and `--tool` rules.

use std::collections::BTreeMap;

use http::HeaderMap;
use serde_json::value::RawValue;

use crate::message::json::{self, Object, fold};
use crate::message::query;
use crate::refusal::Refusal;
use crate::store::Terms;
use crate::text;

/// No allowed value is longer, so none that is gets remembered.
const LONGEST_VALUE: usize = 4096;

pub struct BodyRules {
    /// The patterns for each dotted field.
    fields: BTreeMap<String, Vec<String>>,
    tools: Vec<String>,
}

/// What a body said, so that a later revision of the rules can judge a call that is under way.
#[derive(Default)]
pub struct Said {
    fields: BTreeMap<String, Vec<String>>,
    /// `None` if no rule asked.
    tools: Option<Vec<String>>,
}

/// Such as `model=small,medium-*`.
pub fn parse_rule(rule: &str) -> Result<(&str, Vec<&str>), &'static str> {
    const FORM: &str =
        "write a field and its values, such as model=small,medium-* or options.size=1";
    let (field, values) = rule.split_once('=').ok_or(FORM)?;
    let values: Vec<_> = values.split(',').map(str::trim).collect();
    let is_sound = field.split('.').all(|key| !fold(key).is_empty())
        && field.split('.').count() <= 16
        && !values.contains(&"")
        && !rule.contains(text::is_unprintable);
    if is_sound { Ok((field.trim(), values)) } else { Err(FORM) }
}

fn all_match(patterns: &[String], values: Option<&Vec<String>>) -> bool {
    let matches = |value: &String| patterns.iter().any(|pattern| text::matches(pattern, value));
    values.is_some_and(|values| values.iter().all(matches))
}

fn value(found: Option<&RawValue>) -> Option<String> {
    json::scalar(found.filter(|found| found.get().len() <= LONGEST_VALUE)?)
}

impl BodyRules {
    pub fn of(terms: &Terms) -> Option<Self> {
        let mut fields: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for rule in &terms.require {
            // A stored rule that cannot be read allows nothing.
            let (field, values) = parse_rule(rule).unwrap_or_default();
            fields.entry(field.into()).or_default().extend(values.into_iter().map(String::from));
        }
        (!fields.is_empty() || !terms.tools.is_empty())
            .then(|| Self { fields, tools: terms.tools.clone() })
    }

    pub fn needs_body(&self) -> bool {
        !self.fields.is_empty()
    }

    /// Many frameworks merge the query's parameters with the body's fields.
    pub fn check_query(&self, query: Option<&[u8]>) -> Result<(), Refusal> {
        let first = |path: &str| fold(path.split(['.', '[']).next().unwrap_or_default());
        let of_tools = ["method", "params"].into_iter().filter(|_| !self.tools.is_empty());
        let checked: Vec<_> =
            self.fields.keys().map(String::as_str).chain(of_tools).map(first).collect();
        let mut names =
            query.into_iter().flat_map(query::loose_pairs).flat_map(form_urlencoded::parse);
        match names.any(|(name, _)| checked.contains(&first(&name))) {
            true => Err(Refusal::BODY_SPELLING),
            false => Ok(()),
        }
    }

    /// Reads what the rules ask about, in each call of a batch, and judges it.
    pub fn check(&self, body: &RawValue, headers: &HeaderMap) -> Result<Said, Refusal> {
        let mut said = Said { tools: (!self.tools.is_empty()).then(Vec::new), ..Said::default() };
        for call in json::batch(body)? {
            let call = Object::new(call)?;
            for path in self.fields.keys() {
                let value = value(call.at(path)?).ok_or(Refusal::BODY_FIELD)?;
                said.fields.entry(path.clone()).or_default().push(value);
            }
            if let Some(tools) = &mut said.tools {
                tools.extend(called_tool(&call, headers)?);
            }
        }
        self.judge(&said).map(|()| said)
    }

    pub fn judge(&self, said: &Said) -> Result<(), Refusal> {
        if !self.fields.iter().all(|(path, patterns)| all_match(patterns, said.fields.get(path))) {
            return Err(Refusal::BODY_FIELD);
        }
        match self.tools.is_empty() || all_match(&self.tools, said.tools.as_ref()) {
            true => Ok(()),
            false => Err(Refusal::BODY_TOOL),
        }
    }
}

/// `None` for any other message. MCP repeats the method and the name in headers, for routers.
fn called_tool(message: &Object, headers: &HeaderMap) -> Result<Option<String>, Refusal> {
    let method = message
        .get("method")?
        .map(|method| value(Some(method)).ok_or(Refusal::BODY_TOOL))
        .transpose()?;
    let is_call = |method: &str| fold(method) == "toolscall";
    let said =
        |name| headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
    if !method.as_deref().is_some_and(is_call) {
        return if said("mcp-method").any(|method| is_call(&method)) {
            Err(Refusal::BODY_SPELLING)
        } else {
            Ok(None)
        };
    }
    let name = value(message.at("params.name")?).ok_or(Refusal::BODY_TOOL)?;
    match said("mcp-name").all(|own| own == name || !name.is_ascii()) {
        true => Ok(Some(name)),
        false => Err(Refusal::BODY_SPELLING),
    }
}
