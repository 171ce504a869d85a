//! One model's prices, for each item, service tier and length of input.

use super::cost::{Cost, Item, PerItem};
use crate::quantity::Money;

/// The prices that apply in one service tier, to calls with more than `above` input tokens.
#[derive(Clone, Default)]
pub struct Band {
    /// `None` for the standard tier.
    pub tier: Option<String>,
    pub above: u64,
    /// The price of a million of each item, where this band sets it.
    pub rates: PerItem<Option<Money>>,
}

#[derive(Clone, Default)]
pub struct Price {
    pub bands: Vec<Band>,
    /// Whether the vendor bills one search for a call, however many queries the call ran.
    pub bills_one_search: bool,
}

impl Price {
    /// Returns the price of a million of `item`, if a band that applies to the call sets it.
    fn stated_rate(&self, item: Item, tier: Option<&str>, input: u64) -> Option<Money> {
        let find = |tier: Option<&str>, is_long: bool| {
            let applies = |band: &&Band| {
                band.tier.as_deref() == tier
                    && if is_long { (1..input).contains(&band.above) } else { band.above == 0 }
            };
            let bands = self.bands.iter().filter(applies);
            Some(bands.filter_map(|band| Some((band.above, band.rates[item]?))).max()?.1)
        };
        let (base, long) = (find(None, false), find(None, true));
        let in_tier = |is_long| find(Some(tier?), is_long);
        // Vendors apply a tier's factor and a long context's factor together.
        let combined = || in_tier(false)?.scaled(base?, long?);
        in_tier(true).or_else(combined).or_else(|| in_tier(false).max(long)).or(base)
    }

    /// Returns the price of a million of `item`, in a call with `input` input tokens. An item that
    /// has no price of its own costs as much as the more general item.
    pub fn rate(&self, item: Item, tier: Option<&str>, input: u64) -> Money {
        use Item::*;
        let rate = |general| self.rate(general, tier, input);
        self.stated_rate(item, tier, input).unwrap_or_else(|| match item {
            Input => self.stated_rate(Output, tier, input).unwrap_or_default(),
            Cached | CacheWrite | AudioInput | ImageInput | Output => rate(Input),
            CacheWrite1h => rate(CacheWrite),
            CachedAudio | CachedImage => rate(Cached),
            AudioOutput | ImageOutput => rate(Output),
            Character => rate(Input).max(rate(Output)),
            Second => rate(AudioInput),
            Search => Money::default(),
        })
    }

    pub fn of(&self, mut cost: Cost, tier: Option<&str>) -> Money {
        if self.bills_one_search {
            cost[Item::Search] = cost[Item::Search].min(1);
        }
        let used = Item::ALL.into_iter().filter(|item| cost[*item] > 0);
        used.map(|item| self.rate(item, tier, cost.input()).for_units(cost[item]))
            .fold(Money::default(), Money::plus)
    }

    /// Whether the price depends on more of the response than its usage object.
    pub fn needs_details(&self) -> bool {
        self.bands.iter().any(|band| band.tier.is_some() || band.rates[Item::Search].is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::Item::*;
    use super::*;

    fn band(tier: Option<&str>, above: u64, rates: &[(Item, &str)]) -> Band {
        let mut band = Band { tier: tier.map(String::from), above, ..Band::default() };
        rates.iter().for_each(|(item, rate)| band.rates[*item] = rate.parse().ok());
        band
    }

    #[test]
    fn a_rate_follows_the_tier_and_the_length_of_the_input() {
        let bands = vec![
            band(None, 0, &[(Input, "2"), (Output, "10"), (Cached, "0.2")]),
            band(None, 100, &[(Input, "4"), (Output, "15")]),
            band(None, 200, &[(Input, "8")]),
            band(Some("flex"), 0, &[(Input, "1"), (Output, "5")]),
            band(Some("flex"), 100, &[(Output, "6")]),
        ];
        let price = Price { bands, ..Price::default() };
        for (item, tier, input, expected) in [
            (Input, None, 100, "2"),
            (Input, None, 101, "4"),
            (CacheWrite1h, None, 201, "8"),
            (Output, None, 201, "15"),
            (Input, Some("unknown"), 1, "2"),
            (AudioOutput, Some("flex"), 1, "5"),
            (Input, Some("flex"), 101, "2"),
            (Output, Some("flex"), 101, "6"),
            (CachedAudio, Some("flex"), 101, "0.2"),
            (Search, None, 1, "0"),
        ] {
            let rate = price.rate(item, tier, input);
            assert_eq!(rate.to_string(), expected, "{item:?} {tier:?} {input}");
        }
    }
}
