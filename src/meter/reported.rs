//! Collects what a response reports about its call, and turns a usage object into a `Cost`.

use serde_json::Value;

use super::cost::{Cost, Item};
use super::dialects::{DIALECTS, Fact, Role, TIER_KEYS};
use super::estimate::BYTES_PER_TOKEN;
use crate::quantity::LARGEST_COUNT;

/// The most keys that are kept in one object of the merged usage.
const MAX_KEYS: usize = 256;

/// The facts that a response has reported so far.
#[derive(Debug, Default, PartialEq)]
pub struct Reported {
    /// The usage objects of a stream, merged into one. For a `header` or `json` meter, the number.
    usage: Value,
    /// These four hold JSON text. A stream repeats them in every event, so they are decoded only
    /// once, at the end.
    model: Vec<u8>,
    tier: Vec<u8>,
    id: Vec<u8>,
    status: Vec<u8>,
    /// The searches among the output items, and the length of the longest list of searches.
    searches: [u64; 2],
    /// The bytes of generated text.
    pub text: u64,
    /// How much of `text` came before the latest usage object.
    reported_text: u64,
    pub duration: Option<u64>,
    pub has_error: bool,
}

/// The part of a call that one model ran. `model` is `None` for the model that answered.
#[derive(Debug, PartialEq)]
pub struct Step<'a> {
    pub model: Option<&'a str>,
    pub cost: Cost,
}

/// Reads a JSON number or numeric string as a count. Rounds up, and rejects negative numbers.
fn count(value: &Value) -> Option<u64> {
    let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())?;
    (number >= 0.0).then(|| (number.ceil() as u64).min(LARGEST_COUNT))
}

/// Returns the count at a path from the table of dialects.
fn count_at(value: &Value, path: &str) -> Option<u64> {
    let Some((step, rest)) = path.split_once('.') else { return count(value.get(path)?) };
    let Some(elements) = value.as_array() else { return count_at(value.get(step)?, rest) };
    let is_selected = |element: &&Value| {
        let values = element.as_object().into_iter().flat_map(|fields| fields.values());
        values.filter_map(Value::as_str).any(|word| word.eq_ignore_ascii_case(step))
    };
    Some(elements.iter().filter(is_selected).filter_map(|element| count_at(element, rest)).sum())
}

fn is_blank(value: &Value) -> bool {
    value.is_null() || count(value) == Some(0)
}

/// Reads a usage object in whichever dialect it is. Returns `None` if it has no known field.
fn cost_of(usage: &Value) -> Option<Cost> {
    use Item::*;
    let dialect =
        DIALECTS.iter().find(|dialect| dialect.markers.iter().any(|key| !is_blank(&usage[key])));
    // An object whose numbers are all 0 has no marker, but it still reports a cost.
    let is_zero = || DIALECTS.iter().flat_map(|all| all.markers).any(|key| usage[key] == 0);
    let (mut prompt, mut answer, mut total, mut parts) = (0, 0, 0, Cost::default());
    let mut is_known = false;
    for (role, paths) in dialect.or(DIALECTS.last())?.fields {
        let counts = paths.split(' ').filter_map(|path| count_at(usage, path));
        let Some(count) = counts.max() else { continue };
        is_known = true;
        *match role {
            Role::Prompt => &mut prompt,
            Role::Answer => &mut answer,
            Role::Total => &mut total,
            Role::Part(item) => &mut parts[*item],
        } += count;
    }
    if !is_known && !is_zero() {
        return None;
    }
    // Some embedding APIs report only a total.
    if prompt + answer == 0 {
        prompt = total;
    }
    let mut cost = Cost::of([(Input, prompt), (Output, answer.max(total.saturating_sub(prompt)))]);
    let mut split_off = |from: Item, item: Item, count: u64| {
        cost[item] = count.min(cost[from]);
        cost[from] -= cost[item];
        cost[item]
    };
    split_off(Input, Cached, parts[Cached]);
    split_off(Input, CacheWrite, parts[CacheWrite].max(parts[CacheWrite1h]));
    split_off(CacheWrite, CacheWrite1h, parts[CacheWrite1h]);
    for (item, cached_item) in [(AudioInput, CachedAudio), (ImageInput, CachedImage)] {
        let cached = split_off(Cached, cached_item, parts[cached_item]);
        split_off(Input, item, parts[item].saturating_sub(cached));
    }
    split_off(Output, AudioOutput, parts[AudioOutput]);
    split_off(Output, ImageOutput, parts[ImageOutput]);
    (cost[Search], cost[Second]) = (parts[Search], parts[Second]);
    Some(cost)
}

/// Copies `new` over `old`, field by field. A null replaces nothing, and neither does a 0 unless
/// `takes_zeros` is set.
fn merge(old: &mut Value, new: &Value, takes_zeros: bool) {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            for (key, value) in new {
                if old.len() < MAX_KEYS {
                    merge(old.entry(key).or_insert(Value::Null), value, takes_zeros);
                }
            }
        }
        (_, Value::Null) => {}
        (old, new) if old.is_null() || takes_zeros || !is_blank(new) => *old = new.clone(),
        _ => {}
    }
}

/// Whether a string of a stream is audio or an image in base64, and so is not generated text.
fn is_base64(text: &[u8]) -> bool {
    text.len() >= 128
        && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"+/=".contains(byte))
}

fn decoded(name: &[u8]) -> Option<String> {
    serde_json::from_slice(name).ok().filter(|name: &String| !name.is_empty())
}

impl Reported {
    /// Takes the JSON text of one fact.
    pub fn note(&mut self, fact: Fact, json: &[u8]) {
        if json == b"null" {
            return;
        }
        match fact {
            Fact::Usage => {
                if let Ok(usage @ Value::Object(_)) = serde_json::from_slice(json) {
                    self.note_usage(usage);
                }
            }
            Fact::Number => {
                if let Ok(number @ (Value::Number(_) | Value::String(_))) =
                    serde_json::from_slice(json)
                {
                    self.usage = number;
                }
            }
            Fact::Model | Fact::Tier | Fact::Id | Fact::Status
                if !(3..=1024).contains(&json.len()) => {}
            Fact::Model => json.clone_into(&mut self.model),
            Fact::Tier => json.clone_into(&mut self.tier),
            Fact::Id => json.clone_into(&mut self.id),
            Fact::Status => json.clone_into(&mut self.status),
            Fact::Text => {
                let text = json.strip_prefix(b"\"").unwrap_or_default();
                let text = text.strip_suffix(b"\"").unwrap_or(text);
                if !text.is_empty() && !is_base64(text) {
                    // However short it is, each piece of a stream is at least one token.
                    self.text += BYTES_PER_TOKEN.max(text.len() as u64);
                }
            }
            Fact::Duration => {
                self.duration = serde_json::from_slice(json).ok().as_ref().and_then(count)
            }
            Fact::Error => self.has_error |= matches!(json, [b'{' | b'"', _, _, ..]),
            // OpenAI's search tool also opens pages and searches in them. Those actions are free.
            Fact::OutputType => match json {
                br#""web_search_call""# => self.searches[0] += 1,
                br#""open_page""# | br#""find""# | br#""find_in_page""# => {
                    self.searches[0] = self.searches[0].saturating_sub(1);
                }
                _ => {}
            },
            Fact::Searches => {
                let queries: Vec<String> = serde_json::from_slice(json).unwrap_or_default();
                let count = queries.iter().filter(|query| !query.is_empty()).count();
                self.searches[1] = self.searches[1].max(count as u64);
            }
        }
    }

    /// A stream reports running totals, so a later number replaces an earlier number. But some
    /// vendors send 0 for a number that they have already reported. A 0 is therefore believed only
    /// if no tokens are lost by it, as when they have moved from the input to the cache.
    fn note_usage(&mut self, usage: Value) {
        self.reported_text = self.text;
        let Some(before) = cost_of(&self.usage) else { return self.usage = usage };
        let mut believed = self.usage.clone();
        merge(&mut believed, &usage, true);
        let loses_nothing =
            |after: Cost| after.input() >= before.input() && after.output() >= before.output();
        match cost_of(&believed).is_some_and(loses_nothing) {
            true => self.usage = believed,
            false => merge(&mut self.usage, &usage, false),
        }
    }

    pub fn has_usage(&self) -> bool {
        cost_of(&self.usage).is_some()
    }

    /// Whether more text has come since the latest usage object than that object accounts for. The
    /// stream has then ended before its final usage.
    pub fn is_usage_stale(&self) -> bool {
        let late_tokens = (self.text - self.reported_text) / BYTES_PER_TOKEN;
        late_tokens > 0
            && cost_of(&self.usage).is_some_and(|cost| late_tokens > 2 * cost.output().max(8))
    }

    pub fn id(&self) -> Option<String> {
        decoded(&self.id)
    }

    pub fn status(&self) -> Option<String> {
        decoded(&self.status)
    }

    pub fn model(&self) -> Option<String> {
        decoded(&self.model)
    }

    /// Returns the service tier in lower case. A tier other than the standard one takes precedence.
    pub fn tier(&self) -> Option<String> {
        let in_usage =
            TIER_KEYS.iter().filter_map(|key| self.usage[key].as_str().map(String::from));
        let names = in_usage.chain(decoded(&self.tier)).map(|name| name.to_ascii_lowercase());
        let names = names.map(|name| name.trim_start_matches("on_demand_").to_owned());
        names.min_by_key(|name| {
            ["standard", "default", "on_demand", "global", "not_available"].contains(&&**name)
        })
    }

    /// Returns the reported cost, or an empty list if there is none.
    ///
    /// Anthropic lists `iterations` when a call compacts its context or asks another model. The
    /// top-level numbers then leave those steps out, and each step is priced on its own.
    pub fn steps(&self) -> Vec<Step<'_>> {
        let bare_number = || Some(Cost::of([(Item::Input, count(&self.usage)?)]));
        let Some(whole) = bare_number().or_else(|| cost_of(&self.usage)) else { return Vec::new() };
        let iterations = self.usage["iterations"].as_array().into_iter().flatten();
        let mut steps: Vec<_> = iterations
            .filter_map(|each| Some(Step { model: each["model"].as_str(), cost: cost_of(each)? }))
            .collect();
        if steps.iter().map(|step| step.cost.units()).sum::<u64>() < whole.units().max(1) {
            steps = vec![Step { model: None, cost: whole }];
        }
        steps[0].cost[Item::Search] =
            whole[Item::Search].max(self.searches[0]).max(self.searches[1]);
        steps
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(usages: &[Value]) -> Cost {
        let mut reported = Reported::default();
        usages.iter().for_each(|usage| reported.note(Fact::Usage, usage.to_string().as_bytes()));
        let mut sum = Cost::default();
        for step in reported.steps() {
            Item::ALL.into_iter().for_each(|item| sum[item] += step.cost[item]);
        }
        sum
    }

    #[test]
    fn each_fixture_gives_its_items() {
        for line in include_str!("../../tests/fixtures/usage.jsonl").lines() {
            let case: Value = serde_json::from_str(line).unwrap();
            let cost = read(case["usage"].as_array().unwrap());
            let used = Item::ALL.into_iter().filter(|item| cost[*item] > 0);
            let items = Value::from_iter(used.map(|item| (format!("{item:?}"), cost[item])));
            assert_eq!(items, case["items"], "{}", case["case"]);
        }
    }
}
