//! Reads a route's `meter` and `prices`.

use super::reader::{Field, Section};
use super::values;
use crate::meter::{Meter, Price, Prices, UsageSource};
use crate::quantity::{LARGEST_COUNT, Money};

const FORM: &str = "write openai, anthropic, gemini, {header: NAME} or {json: dotted.path}";

pub fn read(route: &Section) -> Option<Box<Meter>> {
    let Some(field) = route.enabled("meter") else {
        return route.get("prices")?.fail("prices need a meter on the same route; add one");
    };
    let prices = route.get("prices").map(Field::entries).unwrap_or_default();
    let prices = prices.iter().filter_map(|(model, field)| Some(((*model).into(), price(field)?)));
    let prices = Prices::new(prices.collect());
    if !field.is_map() {
        let source = field.parse(|name| match &*name.to_ascii_lowercase() {
            "openai" => Ok(UsageSource::OpenAi),
            "anthropic" => Ok(UsageSource::Anthropic),
            "gemini" => Ok(UsageSource::Gemini),
            _ => Err(FORM),
        });
        return Some(Meter { source: source?, max_cost: None, prices }.into());
    }
    let section = field.section(&["header", "json", "max_cost"]);
    let max_cost = section.parse("max_cost", values::number(1..=LARGEST_COUNT));
    let source = match (section.get("header"), section.get("json")) {
        (Some(name), None) => UsageSource::Header(name.parse(values::header_name)?),
        (None, Some(path)) => path.parse(json_source)?,
        _ => return field.fail(FORM),
    };
    Some(Meter { source, max_cost, prices }.into())
}

/// Parses a dotted JSON path, such as `meta.credits`.
fn json_source(path: &str) -> Result<UsageSource, &'static str> {
    match path.split('.').any(|key| key.is_empty() || key == "$" || key.contains(['[', '"', '\\']))
    {
        true => Err("write the keys that lead to the number, such as meta.credits"),
        false => Ok(UsageSource::json(path)),
    }
}

/// Reads one model's prices. `cached` and `output` default to the `input` price. If `input` is
/// omitted, it defaults to the `output` price.
fn price(field: &Field) -> Option<Price> {
    let section = field.section(&["input", "cached", "output"]);
    let [input, cached, output] =
        ["input", "cached", "output"].map(|key| section.parse(key, Money::parse));
    if section.get("output").is_none() {
        section.require("input");
    }
    let input = input.or(output)?;
    Some(Price { input, cached: cached.unwrap_or(input), output: output.unwrap_or(input) })
}
