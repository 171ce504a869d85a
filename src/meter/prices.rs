//! The operator's prices, by model.

use super::{Cost, Item};
use crate::quantity::Money;
use crate::text;

/// One model's prices. Each is the price of a million units.
#[derive(Clone, Copy)]
pub struct Price {
    pub input: Money,
    pub cached: Money,
    pub output: Money,
}

impl Price {
    pub fn of(self, cost: Cost) -> Money {
        let input = self.input.for_units(cost.units() - cost.output() - cost[Item::Cached]);
        input
            .plus(self.cached.for_units(cost[Item::Cached]))
            .plus(self.output.for_units(cost.output()))
    }

    /// Returns the highest price of a call that uses at most the units in `bound`. The result holds
    /// however much of the input is billed at the `cached` price.
    pub fn max_for(self, bound: Cost) -> Money {
        Self { input: self.input.max(self.cached), ..self }.of(bound)
    }
}

/// Model name patterns with their prices, in order of precedence.
#[derive(Default)]
pub struct Prices(Vec<(String, Price)>);

impl Prices {
    /// Sorts the prices by precedence: exact names first, then the patterns with the most literal
    /// text.
    pub fn new(mut prices: Vec<(String, Price)>) -> Self {
        prices.sort_by_key(|(name, _)| {
            (name.contains('*'), std::cmp::Reverse(name.replace('*', "").len()))
        });
        Self(prices)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn differ_by_model(&self) -> bool {
        self.0.iter().any(|(name, _)| name != "*")
    }

    /// Returns the price for `model`. If `model` is `None`, a price is returned only if all models
    /// have the same price, under the single pattern `*`.
    pub fn find(&self, model: Option<&str>) -> Option<Price> {
        let matches =
            |name| model.map_or(!self.differ_by_model(), |model| text::matches(name, model));
        self.0.iter().find(|(name, _)| matches(name)).map(|(_, price)| *price)
    }
}
