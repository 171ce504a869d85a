//! Turns what a call used into the amount that it is charged.

use super::Meter;
use super::budget::Amount;
use super::reported::{Reported, Step};
use super::request::MeteredRequest;
use crate::quantity::Money;
use crate::store::Tally;

/// The amount that a call is charged.
#[derive(Clone, Copy)]
pub struct Charge {
    pub units: u64,
    /// `None` if the model has no price.
    pub spend: Option<Money>,
    /// Whether the cost was estimated, because it could not be read from the response.
    pub is_estimate: bool,
}

impl Charge {
    /// Prices each step for the model that ran it.
    pub fn of(
        meter: &Meter,
        request: &MeteredRequest,
        steps: &[Step],
        reported: Option<&Reported>,
        is_estimate: bool,
    ) -> Self {
        let (answered, tier) =
            (reported.and_then(Reported::model), reported.and_then(Reported::tier));
        let MeteredRequest { model: requested, naming, .. } = request;
        let spend_of = |step: &Step| {
            let model = step.model.or(answered.as_deref());
            let price = meter.prices.find_answered(model, requested.as_deref(), *naming)?;
            // A requested tier that the response does not confirm can only raise the price.
            let unconfirmed = request.tier.as_deref().filter(|_| tier.is_none());
            let as_requested = unconfirmed.map(|tier| price.of(step.cost, Some(tier)));
            Some(price.of(step.cost, tier.as_deref()).max(as_requested.unwrap_or_default()))
        };
        Self {
            units: steps.iter().map(|step| step.cost.units()).sum(),
            spend: steps
                .iter()
                .try_fold(Money::default(), |sum, step| Some(sum.plus(spend_of(step)?))),
            is_estimate,
        }
    }

    pub fn is_unpriced(self) -> bool {
        self.units > 0 && self.spend.is_none()
    }

    /// Returns what the charge adds to the usage records.
    pub fn tally(self) -> Tally {
        Tally {
            units: self.units,
            spend: self.spend.unwrap_or_default(),
            estimated: self.is_estimate.into(),
            unpriced: self.is_unpriced().into(),
            ..Tally::default()
        }
    }

    pub fn amount(self) -> Amount {
        Amount { units: self.units, spend: self.spend.unwrap_or_default() }
    }
}
