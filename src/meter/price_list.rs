//! Reads a price list in LiteLLM's format, which is a JSON object with one entry for each model.

use std::collections::{BTreeMap, HashMap};

use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::cost::Item;
use super::price::{Band, Price};
use crate::quantity::Money;

/// The fields that hold the price of one unit. A field's name may go on with a length of input and
/// then a tier, as in `input_cost_per_token_above_200k_tokens_priority`. A name comes before any
/// shorter name that it starts with.
const FIELDS: [(&str, Item); 14] = [
    ("input_cost_per_token_cache_hit", Item::Cached),
    ("input_cost_per_token", Item::Input),
    ("output_cost_per_token", Item::Output),
    ("cache_read_input_token_cost", Item::Cached),
    ("cache_creation_input_token_cost_above_1hr", Item::CacheWrite1h),
    ("cache_creation_input_token_cost", Item::CacheWrite),
    ("input_cost_per_audio_token", Item::AudioInput),
    ("cache_read_input_audio_token_cost", Item::CachedAudio),
    ("input_cost_per_image_token", Item::ImageInput),
    ("cache_read_input_image_token_cost", Item::CachedImage),
    ("output_cost_per_audio_token", Item::AudioOutput),
    ("output_cost_per_image_token", Item::ImageOutput),
    ("input_cost_per_character", Item::Character),
    ("input_cost_per_second", Item::Second),
];

/// The providers whose prefix in the list is not a label of their API's host name.
const PROVIDERS: [(&str, &str); 4] = [
    ("generativelanguage.", "gemini"),
    ("aiplatform.", "vertex_ai"),
    ("bedrock-runtime.", "bedrock"),
    ("api.x.ai", "xai"),
];

/// A model's limits in tokens, where they are known.
#[derive(Clone, Copy, Default)]
pub struct ModelLimits {
    pub input: Option<u64>,
    pub output: Option<u64>,
}

#[derive(Clone)]
pub struct ListedModel {
    /// `None` if the list prices the model only in a way that a meter cannot count, such as by the
    /// image.
    pub price: Option<Price>,
    pub limits: ModelLimits,
}

pub struct PriceList(HashMap<String, ListedModel>);

/// Splits a field's name into its item, its length of input and its tier.
fn parse_field(name: &str) -> Option<(Item, u64, Option<&str>)> {
    let (item, rest) =
        FIELDS.iter().find_map(|(start, item)| Some((*item, name.strip_prefix(start)?)))?;
    let (above, rest) = match rest.strip_prefix("_above_") {
        Some(rest) => {
            let (thousands, rest) = rest.split_once("k_tokens")?;
            (u64::from(thousands.parse::<u32>().ok()?) * 1000, rest)
        }
        None => (0, rest),
    };
    match rest {
        "" => Some((item, above, None)),
        "_batches" => Some((item, above, Some("batch"))),
        _ => rest.strip_prefix('_').map(|tier| (item, above, Some(tier))),
    }
}

fn rate(name: &str, value: &Value) -> Result<Money, String> {
    let rate = value.as_f64().and_then(Money::per_million);
    rate.ok_or_else(|| format!("{name} must be a number from 0 to 1000"))
}

/// Adds the prices among `fields`. They apply to calls with more than `from` input tokens.
fn add_rates(price: &mut Price, fields: &Map<String, Value>, from: u64) -> Result<(), String> {
    for (name, value) in fields.iter().filter(|(_, value)| !value.is_null()) {
        let Some((item, above, tier)) = parse_field(name) else { continue };
        let above = above.max(from);
        let is_same = |band: &Band| band.above == above && band.tier.as_deref() == tier;
        let at = price.bands.iter().position(is_same).unwrap_or_else(|| {
            price.bands.push(Band { tier: tier.map(String::from), above, ..Band::default() });
            price.bands.len() - 1
        });
        price.bands[at].rates[item] = Some(rate(name, value)?);
    }
    Ok(())
}

fn read_model(entry: &Value) -> Result<ListedModel, String> {
    let fields = entry.as_object().ok_or("it must be an object")?;
    let mut price = Price { bands: vec![Band::default()], bills_one_search: false };
    add_rates(&mut price, fields, 0)?;
    for range in entry["tiered_pricing"].as_array().into_iter().flatten() {
        let from = range["range"][0].as_f64().unwrap_or(0.0) as u64;
        range.as_object().map_or(Ok(()), |fields| add_rates(&mut price, fields, from))?;
    }
    let search = &entry["search_context_cost_per_query"]["search_context_size_medium"];
    if !search.is_null() {
        price.bands[0].rates[Item::Search] = Some(rate("search_context_cost_per_query", search)?);
        let provider = entry["litellm_provider"].as_str().unwrap_or_default();
        let is_google = ["gemini", "vertex_ai-language-models"].contains(&provider);
        let unit = entry["web_search_billing_unit"].as_str();
        price.bills_one_search = unit.map_or(is_google, |unit| unit == "per_prompt");
    }
    let rates = &mut price.bands[0].rates;
    let counted = [Item::Input, Item::Output, Item::Character, Item::Second];
    let dearest = counted.iter().filter_map(|item| rates[*item]).max();
    // A price of zero for tokens does not make a model free if it has a price for something else.
    let has_other_cost = fields.iter().any(|(name, value)| {
        name.contains("cost") && value.as_f64().is_some_and(|cost| cost > 0.0)
    });
    let is_priced = dearest.is_some_and(|rate| rate > Money::default() || !has_other_cost);
    // An image model's output is all images, whether or not its usage says so.
    rates[Item::Output] = rates[Item::Output].or(rates[Item::ImageOutput]);
    let limit = |name| entry[name].as_f64().filter(|limit| *limit >= 1.0).map(|limit| limit as u64);
    let limits =
        ModelLimits { input: limit("max_input_tokens"), output: limit("max_output_tokens") };
    // These are factors on the prices of tokens, for a region or for a fast mode.
    for (tier, factor) in entry["provider_specific_entry"].as_object().into_iter().flatten() {
        let Some(factor) = factor.as_f64().and_then(Money::per_million) else { continue };
        let mut band = Band { tier: Some(tier.clone()), ..Band::default() };
        for item in Item::ALL.into_iter().filter(|item| *item != Item::Search) {
            let one = Money::per_million(1.0);
            band.rates[item] =
                price.bands[0].rates[item].and_then(|rate| rate.scaled(one?, factor));
        }
        price.bands.push(band);
    }
    price.bands.shrink_to_fit();
    Ok(ListedModel { price: is_priced.then_some(price), limits })
}

/// Gives each of one provider's models that has no price for a search the provider's most common
/// one. Vendors price their search tool for all models, but the list omits it for some.
fn share_search_price(models: &mut HashMap<String, ListedModel>, names: &[String]) {
    let mut counts = BTreeMap::<Money, usize>::new();
    for name in names {
        let rate = models[name].price.as_ref().and_then(|price| price.bands[0].rates[Item::Search]);
        rate.into_iter().for_each(|rate| *counts.entry(rate).or_default() += 1);
    }
    let usual = counts.into_iter().max_by_key(|(_, count)| *count).map(|(rate, _)| rate);
    for name in names {
        if let Some(price) = models.get_mut(name).and_then(|model| model.price.as_mut()) {
            let rate = &mut price.bands[0].rates[Item::Search];
            *rate = rate.or(usual);
        }
    }
}

impl PriceList {
    pub fn parse(file: &[u8]) -> Result<Self, String> {
        let file = file.strip_prefix(b"\xef\xbb\xbf").unwrap_or(file);
        if file.starts_with(b"\xff\xfe") || file.starts_with(b"\xfe\xff") {
            return Err("it is saved as UTF-16; save it as UTF-8".into());
        }
        let entries: HashMap<String, &RawValue> = serde_json::from_slice(file).map_err(|why| {
            // The message of a wrong type would quote the file, which may be the wrong file.
            match why.is_data() {
                true => "it must be a JSON object with an entry for each model".into(),
                false => format!("it is not valid JSON: {why}"),
            }
        })?;
        let (mut models, mut aliases) = (HashMap::new(), Vec::new());
        let mut providers = HashMap::<String, Vec<String>>::new();
        for (name, entry) in entries.into_iter().filter(|(name, _)| name != "sample_spec") {
            let entry: Value = serde_json::from_str(entry.get()).unwrap_or_default();
            let model =
                read_model(&entry).map_err(|why| format!("in the entry {name:?}, {why}"))?;
            if let Some(target) = entry["alias_of"].as_str().filter(|_| model.price.is_none()) {
                aliases.push((name.clone(), target.to_owned()));
            }
            if let Some(provider) = entry["litellm_provider"].as_str() {
                providers.entry(provider.into()).or_default().push(name.clone());
            }
            models.insert(name, model);
        }
        providers.values().for_each(|names| share_search_price(&mut models, names));
        for (name, target) in aliases {
            models.get(&target).cloned().and_then(|model| models.insert(name, model));
        }
        match models.values().any(|model| model.price.is_some()) {
            true => Ok(Self(models)),
            false => Err("no entry has a price such as input_cost_per_token".into()),
        }
    }

    /// Returns the prefix, such as `azure`, under which the list has the models of the API at
    /// `host`.
    pub fn provider_of(&self, host: &str) -> Option<String> {
        if let Some((_, provider)) = PROVIDERS.iter().find(|(part, _)| host.contains(part)) {
            return Some((*provider).into());
        }
        let domain = host.rsplit('.').nth(1)?;
        let mut prefixes = self.0.keys().filter_map(|name| Some(name.split_once('/')?.0));
        prefixes
            .find(|prefix| prefix.trim_end_matches("_ai") == domain && *prefix != "azure_ai")
            .map(String::from)
    }

    /// Looks a model up, first with the provider's prefix and then without it.
    pub fn find(&self, provider: Option<&str>, model: &str) -> Option<&ListedModel> {
        let prefixed = provider.and_then(|provider| self.0.get(&format!("{provider}/{model}")));
        prefixed.or_else(|| self.0.get(model))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_host_selects_its_providers_entries() {
        let entry = |price| serde_json::json!({"input_cost_per_token": price});
        let names = ["m", "azure/m", "azure_ai/m", "together_ai/m", "gemini/m"];
        let file = Value::from_iter(names.into_iter().zip(1..).map(|(name, at)| (name, entry(at))));
        let list = PriceList::parse(file.to_string().as_bytes()).unwrap();
        for (host, expected) in [
            ("api.openai.com", "1"),
            ("localhost", "1"),
            ("mine.openai.azure.com", "2"),
            ("api.together.xyz", "4"),
            ("generativelanguage.googleapis.com", "5"),
        ] {
            let model = list.find(list.provider_of(host).as_deref(), "m").unwrap();
            let rate = model.price.as_ref().unwrap().rate(Item::Input, None, 1);
            assert_eq!(rate.for_units(1).to_string(), expected, "{host}");
        }
    }

    #[test]
    fn zero_is_a_price_only_for_a_free_model_and_a_region_has_its_factor() {
        let list = br#"{"free": {"input_cost_per_token": 0},
            "rerank": {"input_cost_per_token": 0, "input_cost_per_query": 0.002},
            "m": {"input_cost_per_token": 5e-6, "provider_specific_entry": {"us": 1.1}}}"#;
        let list = PriceList::parse(list).unwrap();
        let rate = |model| {
            let price = list.find(None, model)?.price.as_ref()?;
            Some(price.rate(Item::Input, Some("us"), 1).to_string())
        };
        assert_eq!(["free", "rerank", "m"].map(rate), [Some("0".into()), None, Some("5.5".into())]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_field_name_gives_its_parts(at in 0..FIELDS.len(), above in 0..999u64, tier in "(_flex|_priority)?") {
            let (start, item) = FIELDS[at];
            let length = if above > 0 { format!("_above_{above}k_tokens") } else { String::new() };
            let name = format!("{start}{length}{tier}");
            prop_assert_eq!(parse_field(&name), Some((item, above * 1000, tier.strip_prefix('_'))));
        }
    }
}
