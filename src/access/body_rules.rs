//! Checks a JSON request body against a grant's `--require` and `--tool` rules. The `--tool` rules
//! are for MCP (Model Context Protocol), through which AI agents call tools.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use serde_json::value::RawValue;

use super::sources::{CheckedFields, MCP_METHOD, MCP_NAME};
use crate::message::json::{self, Object, fold};
use crate::message::refusal::Refusal;
use crate::meter::request::fallback_models;
use crate::store::Terms;
use crate::text;

/// The maximum length of a checked value, in bytes. A longer value is refused, which also bounds
/// the size of each value in `CheckedValues`.
const LONGEST_VALUE: usize = 4096;

pub struct BodyRules {
    /// The allowed value patterns for each required field, by the field's dotted path.
    fields: BTreeMap<String, Vec<String>>,
    /// The patterns of the tool names that an AI agent may call through MCP (Model Context
    /// Protocol). An empty list allows every tool.
    tools: Vec<String>,
}

/// The values that the rules read from one body. They are kept so that a call in progress can be
/// checked again if the grant's rules change.
#[derive(Default)]
pub struct CheckedValues {
    /// The values of each required field. If the body is a batch (a JSON array of calls), a field
    /// has one value for each call.
    fields: BTreeMap<String, Vec<String>>,
    /// The names of the tools that the body calls. It is `None` if the grant had no `--tool` rule,
    /// because the names are then not read.
    tools: Option<Vec<String>>,
}

/// Parses a `--require` rule such as `model=small,medium-*` into its field and its value patterns.
pub fn parse_rule(rule: &str) -> Result<(&str, Vec<&str>), &'static str> {
    const FORM: &str =
        "write a field and its values, such as model=small,medium-* or options.size=1";
    let (field, values) = rule.split_once('=').ok_or(FORM)?;
    let values: Vec<_> = values.split(',').map(str::trim).collect();
    let is_valid = field.split('.').all(|key| !fold(key).is_empty())
        && field.split('.').count() <= 16
        && !values.contains(&"")
        && !rule.contains(text::is_unprintable);
    if is_valid { Ok((field.trim(), values)) } else { Err(FORM) }
}

/// Whether every value matches at least one pattern. Values that were not read (`None`) never
/// match.
fn all_match(patterns: &[String], values: Option<&Vec<String>>) -> bool {
    let matches = |value: &String| patterns.iter().any(|pattern| text::matches(pattern, value));
    values.is_some_and(|values| values.iter().all(matches))
}

/// Returns the text of a JSON scalar, or `None` if the value is missing, too long or not a scalar.
fn scalar_text(found: Option<&RawValue>) -> Option<String> {
    json::scalar(found.filter(|found| found.get().len() <= LONGEST_VALUE)?)
}

impl BodyRules {
    /// Parses a grant's rules. Returns `None` if it has no `--require` or `--tool` rules.
    pub fn of(terms: &Terms) -> Option<Self> {
        let mut fields: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for rule in &terms.require {
            // A stored rule that cannot be parsed gets no patterns, so it refuses every body.
            let (field, values) = parse_rule(rule).unwrap_or_default();
            fields.entry(field.into()).or_default().extend(values.into_iter().map(String::from));
        }
        (!fields.is_empty() || !terms.tools.is_empty())
            .then(|| Self { fields, tools: terms.tools.clone() })
    }

    /// Whether the rules require any field. Tool rules alone accept a request that has no body.
    pub fn needs_body(&self) -> bool {
        !self.fields.is_empty()
    }

    /// Whether `model` is the only field that the rules read.
    pub fn checks_only_model(&self) -> bool {
        self.tools.is_empty() && self.fields.keys().eq(["model"])
    }

    pub fn checked_fields(&self) -> CheckedFields {
        let mut checked = CheckedFields::default();
        checked.add(self.fields.keys().map(String::as_str));
        checked.add(["method", "params"].into_iter().filter(|_| !self.tools.is_empty()));
        checked.needs_json = true;
        checked
    }

    /// Refuses a request whose headers disagree with `call`, the JSON message in its body. MCP
    /// (Model Context Protocol) repeats some fields of the message in headers such as `Mcp-Method`.
    fn check_mcp_headers(&self, call: &Object, headers: &HeaderMap) -> Result<(), Refusal> {
        for (name, header_value) in headers {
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
                && scalar_text(found).map(String::into_bytes)
                    != Some(decode_mcp_header(header_value.as_bytes()))
            {
                return Err(Refusal::BODY_SPELLING);
            }
        }
        Ok(())
    }

    /// Checks a body against the rules. If it passes, returns the values that the rules read from
    /// it. If the body is a batch (a JSON array of calls), every call must pass.
    pub fn check(&self, body: &RawValue, headers: &HeaderMap) -> Result<CheckedValues, Refusal> {
        let mut values = CheckedValues {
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
                let value = scalar_text(call.at(path)?).ok_or(Refusal::BODY_FIELD)?;
                values.fields.entry(path.clone()).or_default().push(value);
            }
            if let Some(models) = values.fields.get_mut("model") {
                models.extend(fallback_models(&call)?);
            }
            if let Some(tools) = &mut values.tools {
                tools.extend(called_tool(&call)?);
            }
        }
        self.check_values(&values).map(|()| values)
    }

    /// Checks values that were read from a body against these rules.
    pub fn check_values(&self, values: &CheckedValues) -> Result<(), Refusal> {
        if !self.fields.iter().all(|(path, patterns)| all_match(patterns, values.fields.get(path)))
        {
            return Err(Refusal::BODY_FIELD);
        }
        match self.tools.is_empty() || all_match(&self.tools, values.tools.as_ref()) {
            true => Ok(()),
            false => Err(Refusal::BODY_TOOL),
        }
    }
}

/// Decodes the value of an header of MCP (Model Context Protocol), which writes a value that is not
/// plain ASCII as `=?base64?…?=`.
fn decode_mcp_header(header_value: &[u8]) -> Vec<u8> {
    let encoded = header_value.strip_prefix(b"=?base64?").and_then(|rest| rest.strip_suffix(b"?="));
    encoded
        .and_then(|text| BASE64_STANDARD.decode(text).ok())
        .unwrap_or_else(|| header_value.into())
}

/// Returns the name of the tool that an MCP (Model Context Protocol) message calls. Returns `None`
/// if the message's method is not `tools/call`.
fn called_tool(message: &Object) -> Result<Option<String>, Refusal> {
    let Some(method) = message.get("method")? else { return Ok(None) };
    if fold(&scalar_text(Some(method)).ok_or(Refusal::BODY_TOOL)?) != "toolscall" {
        return Ok(None);
    }
    scalar_text(message.at("params.name")?).ok_or(Refusal::BODY_TOOL).map(Some)
}
