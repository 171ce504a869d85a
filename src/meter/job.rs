//! Background jobs: calls that the vendor accepts at once and runs later.
//!
//! The first response has no usage, so the call is stored as a `Job` together with its reservation.
//! The job is charged when Keyward sees a response that shows it finished, such as the answer to
//! the client's poll. If no such response passes by the deadline, the job is charged its
//! reservation.

use super::cost::{Cost, Item};
use super::reported::{Reported, Step};
use super::request::MeteredRequest;
use super::{Charge, Meter, estimate};
use crate::clock::{HOUR, Millis};
use crate::secret::Digest;
use crate::store::Job;

const DEADLINE: Millis = 2 * HOUR;

/// Whether a status is that of a job that can cost no more.
pub(super) fn is_finished(status: &str) -> bool {
    ["completed", "incomplete", "failed", "cancelled", "requires_action"].contains(&status)
}

/// The id includes the route, so that a response on another route cannot settle the job.
fn stored_id(route: &str, vendor_id: &str) -> String {
    format!("{route} {}", Digest::of(vendor_id.as_bytes()))
}

/// Returns the charge of a job whose cost was not seen in time.
pub fn overdue_charge(job: &Job) -> Charge {
    Charge { units: job.units, spend: job.spend, is_estimate: true }
}

/// A job that the vendor has just accepted.
pub struct AcceptedJob {
    pub(super) vendor_id: String,
    pub(super) model: Option<String>,
    pub(super) tier: Option<String>,
    pub(super) input: u64,
    pub(super) worst_case: Charge,
}

impl AcceptedJob {
    /// `now` is on the steady clock.
    pub fn into_job(self, grant: &str, route: &str, hold: Option<String>, now: Millis) -> Job {
        Job {
            id: stored_id(route, &self.vendor_id),
            grant: grant.into(),
            route: route.into(),
            hold,
            started_at: now,
            due_at: now + DEADLINE,
            model: self.model,
            tier: self.tier,
            input: self.input,
            units: self.worst_case.units,
            spend: self.worst_case.spend,
        }
    }
}

/// A response that shows a finished job, or a stored response that never was a job.
pub struct FinishedJob {
    pub(super) meter: &'static Meter,
    pub(super) reported: Reported,
}

impl FinishedJob {
    pub fn id(&self, route: &str) -> String {
        stored_id(route, &self.reported.id().unwrap_or_default())
    }

    /// Returns the charge for `job`. `now` is on the steady clock.
    pub fn charge(&self, job: &Job, now: Millis) -> Charge {
        let (model, tier) = (job.model.clone(), job.tier.clone());
        let request = MeteredRequest { model, tier, ..MeteredRequest::unknown(&<_>::default()) };
        let price = |steps: &[Step], is_estimate| {
            Charge::of(self.meter, &request, steps, Some(&self.reported), is_estimate)
        };
        let reported = price(&self.reported.steps(), false);
        match self.reported.status().as_deref() {
            _ if reported.units > 0 => reported,
            Some("failed") => reported,
            Some("cancelled") => {
                let output = estimate::tokens_in(now.saturating_sub(job.started_at));
                let cost = Cost::of([(Item::Input, job.input), (Item::Output, output)]);
                let estimate = price(&[Step { model: None, cost }], true);
                if estimate.units < job.units { estimate } else { overdue_charge(job) }
            }
            _ => overdue_charge(job),
        }
    }
}
