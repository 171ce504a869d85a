//! The operator's prices, by model.

use super::Cost;
use crate::quantity::Money;
use crate::text;

/// Each for a million units.
#[derive(Clone, Copy)]
pub struct Price {
    pub input: Money,
    pub cached: Money,
    pub output: Money,
}

impl Price {
    pub fn of(self, cost: Cost) -> Money {
        let input = self.input.for_units(cost.input).plus(self.cached.for_units(cost.cached));
        input.plus(self.output.for_units(cost.output))
    }

    /// The most that a call within `bound` can cost, whichever part of its input is cached.
    pub fn most(self, bound: Cost) -> Money {
        Self { input: self.input.max(self.cached), ..self }.of(bound)
    }
}

#[derive(Default)]
pub struct Prices(Vec<(String, Price)>);

impl Prices {
    /// An exact name wins, and then the pattern with the most text.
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

    /// A call whose model is not known has a price only if all have the same.
    pub fn find(&self, model: Option<&str>) -> Option<Price> {
        let fits = |name| model.map_or(!self.differ_by_model(), |model| text::matches(name, model));
        self.0.iter().find(|(name, _)| fits(name)).map(|(_, price)| *price)
    }
}
