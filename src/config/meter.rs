//! Reads a route's `meter`, its prices, and the other keys that tune the meter.

use std::sync::{Arc, OnceLock};

use super::reader::{Field, Section};
use super::values;
use crate::meter::{Band, Item, Meter, OnHangup, Price, PriceList, Prices, UsageSource};
use crate::quantity::{LARGEST_COUNT, Money};

const FORM: &str = "write openai, anthropic, gemini, {header: NAME} or {json: dotted.path}";

/// The keys of a route that have a meaning only with a meter.
const METER_KEYS: &[&str] = &["prices", "price_list", "max_output", "ask_usage", "on_hangup"];

/// `host` is the upstream's host name, which selects among the entries of a price list.
pub fn read(route: &Section, host: &str) -> Option<Box<Meter>> {
    let Some(field) = route.enabled("meter") else {
        let key = METER_KEYS.iter().find_map(|key| route.get(key))?;
        return key.fail("this needs a meter on the same route; add one");
    };
    let prices = route.get("prices").map(Field::entries).unwrap_or_default();
    let prices = prices.iter().map(|(model, field)| ((*model).into(), price(field)));
    let mut prices = Prices::new(prices.collect());
    if let Some(list) = route.get("price_list").and_then(price_list) {
        let is_gemini =
            !field.is_map() && field.text().is_some_and(|name| name.eq_ignore_ascii_case("gemini"));
        let provider = list.provider_of(host).or(is_gemini.then(|| "gemini".into()));
        prices = prices.with_list(list, provider);
    }
    let max_output = route.parse("max_output", values::number(1..=LARGEST_COUNT));
    let ask_usage = route.parse("ask_usage", values::flag).unwrap_or(true);
    let choices = [("cancel", OnHangup::Cancel), ("finish", OnHangup::Finish)];
    let on_hangup = route.parse("on_hangup", values::one_of(&choices)).unwrap_or_default();
    let meter = |source, max_cost| {
        Some(Box::new(Meter { source, max_cost, prices, max_output, ask_usage, on_hangup }))
    };
    if !field.is_map() {
        let source = field.parse(|name| match &*name.to_ascii_lowercase() {
            "openai" => Ok(UsageSource::OpenAi),
            "anthropic" => Ok(UsageSource::Anthropic),
            "gemini" => Ok(UsageSource::Gemini),
            _ => Err(FORM),
        });
        return meter(source?, None);
    }
    for key in ["max_output", "ask_usage"].iter().filter_map(|key| route.get(key)) {
        key.check(false, "this needs the meter openai, anthropic or gemini");
    }
    let section = field.section(&["header", "json", "max_cost"]);
    let max_cost = section.parse("max_cost", values::number(1..=LARGEST_COUNT));
    let source = match (section.get("header"), section.get("json")) {
        (Some(name), None) => UsageSource::Header(name.parse(values::header_name)?),
        (None, Some(path)) => path.parse(json_source)?,
        _ => return field.fail(FORM),
    };
    meter(source, max_cost)
}

/// Reads a price list. Routes that name the same file share one copy.
fn price_list(field: &Field) -> Option<Arc<PriceList>> {
    let path = field.path()?;
    if field.text()?.contains("://") {
        return field.fail("download the list, and write the path of the file");
    }
    let shared = field
        .context
        .shared::<OnceLock<Result<Arc<PriceList>, String>>>(&[&path.to_string_lossy()]);
    let read = shared.get_or_init(|| {
        let file = field.context.files.read_large(&path).map_err(|why| why.to_string())?;
        PriceList::parse(&file).map(Arc::new)
    });
    read.clone()
        .map_or_else(|why| field.fail(format!("cannot read {}: {why}", path.display())), Some)
}

/// Parses a dotted JSON path, such as `meta.credits`.
fn json_source(path: &str) -> Result<UsageSource, &'static str> {
    match path.split('.').any(|key| key.is_empty() || key == "$" || key.contains(['[', '"', '\\']))
    {
        true => Err("write the keys that lead to the number, such as meta.credits"),
        false => Ok(UsageSource::json(path)),
    }
}

/// The keys of the prices that are for a million.
const RATES: [(&str, Item); 9] = [
    ("input", Item::Input),
    ("cached", Item::Cached),
    ("output", Item::Output),
    ("cache_write", Item::CacheWrite),
    ("cache_write_1h", Item::CacheWrite1h),
    ("audio_input", Item::AudioInput),
    ("audio_output", Item::AudioOutput),
    ("image_input", Item::ImageInput),
    ("image_output", Item::ImageOutput),
];

/// Reads one model's prices.
fn price(field: &Field) -> Price {
    let mut bands = Vec::new();
    read_bands(field, Band::default(), &mut bands);
    Price { bands, bills_one_search: false }
}

/// Reads the prices of `band`, and the bands under its `tiers` and `above`.
fn read_bands(field: &Field, band: Band, bands: &mut Vec<Band>) {
    let is_base = band.tier.is_none() && band.above == 0;
    let mut keys: Vec<_> = RATES.iter().map(|(key, _)| *key).chain(["search"]).collect();
    keys.extend(is_base.then_some("tiers"));
    keys.extend((band.above == 0).then_some("above"));
    let section = field.section(&keys);
    if is_base && section.get("output").is_none() {
        section.require("input");
    }
    let mut priced = band.clone();
    for (key, item) in RATES {
        priced.rates[item] = section.parse(key, Money::parse);
    }
    priced.rates[Item::Search] =
        section.parse("search", Money::parse).map(|of_one| of_one.times(1_000_000));
    bands.push(priced);
    for (tier, field) in section.get("tiers").map(Field::entries).unwrap_or_default() {
        read_bands(&field, Band { tier: Some(tier.to_ascii_lowercase()), ..band.clone() }, bands);
    }
    for (tokens, field) in section.get("above").map(Field::entries).unwrap_or_default() {
        match values::number(1..=LARGEST_COUNT)(tokens) {
            Ok(above) => read_bands(&field, Band { above, ..band.clone() }, bands),
            Err(_) => {
                field.check(false, "write a number of input tokens as the key, such as 200000")
            }
        }
    }
}
