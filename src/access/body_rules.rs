//! A grant's `--require` and `--tool` rules.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use serde_json::value::RawValue;

use super::sources::{CheckedFields, MCP_METHOD, MCP_NAME};
use crate::message::json::{self, Object, fold};
use crate::message::refusal::Refusal;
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
pub struct CheckedValues {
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

    pub fn checked_fields(&self) -> CheckedFields {
        let mut checked = CheckedFields::default();
        checked.add(self.fields.keys().map(String::as_str));
        checked.add(["method", "params"].into_iter().filter(|_| !self.tools.is_empty()));
        checked.needs_json = true;
        checked
    }

    /// Refuses a header in which MCP repeats a field of `call`, unless the two agree.
    fn check_mcp_headers(&self, call: &Object, headers: &HeaderMap) -> Result<(), Refusal> {
        for (name, stated) in headers {
            let paths: Vec<_> = match name.as_str() {
                MCP_METHOD => vec!["method"],
                MCP_NAME => vec!["params.name", "params.uri", "params.taskId"],
                other => {
                    let repeats = |path: &&str| {
                        let argument =
                            path.strip_prefix("params.").and_then(|rest| rest.rsplit('.').next());
                        argument.is_some_and(|key| fold(other) == fold(&format!("mcp-param-{key}")))
                    };
                    self.fields.keys().map(String::as_str).filter(repeats).collect()
                }
            };
            let found = paths.iter().find_map(|path| call.at(path).transpose()).transpose()?;
            if !paths.is_empty()
                && value(found).map(String::into_bytes) != Some(mcp_text(stated.as_bytes()))
            {
                return Err(Refusal::BODY_SPELLING);
            }
        }
        Ok(())
    }

    /// Reads what the rules ask about, in each call of a batch, and judges it.
    pub fn check(&self, body: &RawValue, headers: &HeaderMap) -> Result<CheckedValues, Refusal> {
        let mut said = CheckedValues {
            tools: (!self.tools.is_empty()).then(Vec::new),
            ..CheckedValues::default()
        };
        let covers_mcp = self.checked_fields().covers_mcp();
        for call in json::batch(body)? {
            let call = Object::new(call)?;
            if covers_mcp {
                self.check_mcp_headers(&call, headers)?;
            }
            for path in self.fields.keys() {
                let value = value(call.at(path)?).ok_or(Refusal::BODY_FIELD)?;
                said.fields.entry(path.clone()).or_default().push(value);
            }
            if let Some(tools) = &mut said.tools {
                tools.extend(called_tool(&call)?);
            }
        }
        self.judge(&said).map(|()| said)
    }

    pub fn judge(&self, said: &CheckedValues) -> Result<(), Refusal> {
        if !self.fields.iter().all(|(path, patterns)| all_match(patterns, said.fields.get(path))) {
            return Err(Refusal::BODY_FIELD);
        }
        match self.tools.is_empty() || all_match(&self.tools, said.tools.as_ref()) {
            true => Ok(()),
            false => Err(Refusal::BODY_TOOL),
        }
    }
}

/// MCP writes a header's value as `=?base64?…?=` if it is not plain ASCII.
fn mcp_text(stated: &[u8]) -> Vec<u8> {
    let encoded = stated.strip_prefix(b"=?base64?").and_then(|rest| rest.strip_suffix(b"?="));
    encoded.and_then(|text| BASE64_STANDARD.decode(text).ok()).unwrap_or_else(|| stated.into())
}

/// `None` for any other message than a call of a tool.
fn called_tool(message: &Object) -> Result<Option<String>, Refusal> {
    let Some(method) = message.get("method")? else { return Ok(None) };
    if fold(&value(Some(method)).ok_or(Refusal::BODY_TOOL)?) != "toolscall" {
        return Ok(None);
    }
    value(message.at("params.name")?).ok_or(Refusal::BODY_TOOL).map(Some)
}
