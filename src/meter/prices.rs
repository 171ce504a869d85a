//! Finds the price of a model among a route's prices.

use std::sync::Arc;

use super::endpoint::Naming;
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
        model
            .and_then(|model| self.listed(model).or_else(|| self.listed(without_version(model))))
            .map(|model| model.limits)
            .unwrap_or_default()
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

    fn exact(&self, model: Option<&str>) -> Option<&Price> {
        self.named.iter().find(|(name, _)| Some(name.as_str()) == model).map(|(_, price)| price)
    }

    /// Returns the price that is set for a model or for one of its other names, in that order.
    fn own(&self, model: &str, alias: Option<&str>) -> Option<&Price> {
        let names = [Some(model), alias, Some(without_version(model))];
        names.iter().find_map(|name| self.exact(*name)).or_else(|| self.specific(&names))
    }

    /// Returns the price of the model that a request names.
    pub fn find(&self, model: Option<&str>) -> Option<&Price> {
        model.and_then(|model| self.own(model, None)).or(self.default.as_ref())
    }

    /// Returns each price that a call for `model` may be charged. A name without a price of its own
    /// may be an alias for any of the named models.
    pub fn possible(&self, model: Option<&str>) -> impl Iterator<Item = &Price> {
        let own = model.and_then(|model| self.own(model, None));
        let others = self.named.iter().map(|(_, price)| price).chain(&self.default);
        own.into_iter().chain(others.filter(move |_| own.is_none()))
    }

    /// Returns the price of the model that answered.
    pub fn find_answered(
        &self,
        answered: Option<&str>,
        requested: Option<&str>,
        naming: Naming,
    ) -> Option<&Price> {
        let answered = answered.map(|name| name.strip_prefix("models/").unwrap_or(name));
        let as_requested = match naming {
            Naming::Model => None,
            Naming::Deployment => self.exact(requested),
            Naming::Product => requested.and_then(|model| self.own(model, None)),
        };
        let is_same = naming != Naming::Model
            || requested.map(without_version) == answered.map(without_version);
        let as_answered = || self.own(answered?, requested.filter(|_| is_same));
        let default = || answered.and(self.default.as_ref());
        as_requested.or_else(as_answered).or_else(default).or_else(|| self.find(requested))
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
        for (requested, answered, naming, expected) in [
            ("small-2026-01-31", None, Naming::Model, "small"),
            ("big-us", Some("small"), Naming::Product, "big*"),
            ("small", None, Naming::Model, "small"),
            ("small", Some("big"), Naming::Model, "big"),
            ("small", Some("small-2024-08-06"), Naming::Model, "small"),
            ("small", Some("small-2025-01-31"), Naming::Model, "small-2025-01-31"),
            ("small", Some("big-20250101"), Naming::Model, "big"),
            ("small", Some("models/big-mini"), Naming::Model, "big*"),
            ("small", Some("other"), Naming::Model, "*"),
            ("mine", Some("big"), Naming::Deployment, "mine"),
            ("theirs", Some("big"), Naming::Deployment, "big"),
        ] {
            let found = prices.find_answered(answered, Some(requested), naming).unwrap();
            assert_eq!(names[found.bands[0].above as usize], expected, "{answered:?}");
        }
        assert_eq!(["small-001", "auto"].map(|name| prices.possible(Some(name)).count()), [1, 6]);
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
