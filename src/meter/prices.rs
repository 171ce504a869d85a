//! Finds the price of a model among a route's prices.

use std::sync::Arc;

use super::price::Price;
use super::price_list::{ListedModel, ModelLimits, PriceList};
use crate::text;

#[derive(Default)]
pub struct Prices {
    /// Model names and patterns with their prices, in order of precedence.
    named: Vec<(String, Price)>,
    /// The price under the pattern `*`.
    default: Option<Price>,
    list: Option<Arc<PriceList>>,
    /// The prefix of this upstream's models in `list`.
    provider: Option<String>,
    needs_details: bool,
}

/// Removes a version from the end of a model's name, as in `-2024-08-06`, `-001` or `-latest`.
/// Vendors answer a request for an alias with the name of a version.
fn without_version(name: &str) -> &str {
    let strip = |name, lengths: &[usize]| {
        let (rest, last) = str::rsplit_once(name, ['-', '@'])?;
        let is_number = last.bytes().all(|byte| byte.is_ascii_digit());
        (is_number && lengths.contains(&last.len())).then_some(rest)
    };
    let date = || strip(strip(strip(name, &[2])?, &[2])?, &[4]);
    date().or_else(|| strip(name, &[3, 4, 8])).or(name.strip_suffix("-latest")).unwrap_or(name)
}

impl Prices {
    /// Sorts the prices by precedence: exact names first, then the patterns with the most literal
    /// text.
    pub fn new(mut named: Vec<(String, Price)>) -> Self {
        let needs_details = named.iter().any(|(name, price)| name != "*" || price.needs_details());
        let default = named.iter().position(|(name, _)| name == "*").map(|at| named.remove(at).1);
        named.sort_by_key(|(name, _)| {
            (name.contains('*'), std::cmp::Reverse(name.replace('*', "").len()))
        });
        Self { named, default, needs_details, ..Self::default() }
    }

    /// Adds a price list, for the models that have no price of their own.
    pub fn with_list(self, list: Arc<PriceList>, provider: Option<String>) -> Self {
        Self { list: Some(list), provider, needs_details: true, ..self }
    }

    fn listed(&self, model: &str) -> Option<&ListedModel> {
        self.list.as_ref()?.find(self.provider.as_deref(), model)
    }

    pub fn limits(&self, model: Option<&str>) -> ModelLimits {
        model.and_then(|model| self.listed(model)).map(|model| model.limits).unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.default.is_none() && !self.differ_by_model()
    }

    pub fn differ_by_model(&self) -> bool {
        !self.named.is_empty() || self.list.is_some()
    }

    /// Whether a price can depend on more of the response than its usage object.
    pub fn needs_details(&self) -> bool {
        self.needs_details
    }

    /// Returns the price that is set for one of these names of a model, and not for all models.
    fn specific(&self, names: &[Option<&str>]) -> Option<&Price> {
        let names = || names.iter().flatten();
        let named =
            |name: &&str| self.named.iter().find(|(pattern, _)| text::matches(pattern, name));
        let own = names().find_map(named).map(|(_, price)| price);
        own.or_else(|| names().find_map(|name| self.listed(name)?.price.as_ref()))
    }

    /// Returns the price of the model that a request names.
    pub fn find(&self, model: Option<&str>) -> Option<&Price> {
        self.specific(&[model]).or(self.default.as_ref())
    }

    /// Returns the price of the model that answered. `is_deployment` says that the requested name
    /// is the operator's own name for a model, which the response does not repeat.
    pub fn find_answered(
        &self,
        answered: Option<&str>,
        requested: Option<&str>,
        is_deployment: bool,
    ) -> Option<&Price> {
        let Some(answered) = answered else { return self.find(requested) };
        let answered = answered.strip_prefix("models/").unwrap_or(answered);
        let alias = without_version(answered);
        let exact = |model| self.named.iter().find(|(name, _)| name == model);
        let is_same = is_deployment || requested.map(without_version) == Some(alias);
        let as_requested = requested.filter(|_| is_same);
        let own = as_requested.filter(|_| is_deployment).and_then(exact);
        let own = own.or_else(|| exact(answered)).or_else(|| exact(as_requested?));
        let own = own.or_else(|| exact(alias)).map(|(_, price)| price);
        own.or_else(|| self.specific(&[Some(answered), as_requested, Some(alias)]))
            .or(self.default.as_ref())
            .or_else(|| self.find(requested))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::meter::price::Band;

    #[test]
    fn the_model_that_answered_sets_the_price() {
        let names = ["*", "small", "small-2025-01-31", "big", "big*", "mine"];
        let price =
            |above| Price { bands: vec![Band { above, ..<_>::default() }], ..<_>::default() };
        let prices = Prices::new(
            names.iter().zip(0..).map(|(&name, at)| (name.into(), price(at))).collect(),
        );
        for (requested, answered, is_deployment, expected) in [
            ("small", None, false, "small"),
            ("small", Some("big"), false, "big"),
            ("small", Some("small-2024-08-06"), false, "small"),
            ("small", Some("small-2025-01-31"), false, "small-2025-01-31"),
            ("small", Some("big-20250101"), false, "big"),
            ("small", Some("models/big-mini"), false, "big*"),
            ("small", Some("other"), false, "*"),
            ("mine", Some("big"), true, "mine"),
            ("theirs", Some("big"), true, "big"),
        ] {
            let found = prices.find_answered(answered, Some(requested), is_deployment).unwrap();
            assert_eq!(names[found.bands[0].above as usize], expected, "{answered:?}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn only_a_version_is_removed(
            name in "[a-zé]{1,5}(-[0-9][a-z.]?){0,3}",
            version in "|-latest|-00[0-9]|[-@]20[0-9]{6}|-20[0-9]{2}-[0-9]{2}-[0-9]{2}",
        ) {
            let versioned = format!("{name}{version}");
            prop_assert_eq!(without_version(&versioned), name);
        }
    }
}
