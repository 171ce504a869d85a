//! Background jobs that a vendor has accepted, and that have not been charged yet.

use serde::{Deserialize, Serialize};

use super::hold::Hold;
use crate::clock::{HOUR, Millis};
use crate::quantity::Money;

/// How long a job's reservation outlasts the job's deadline, so that a worker charges the job
/// first.
const HOLD_MARGIN: Millis = HOUR;

/// Its serialised form is part of the stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Job {
    /// The route's name, and a digest of the vendor's id for the job.
    pub id: String,
    pub grant: String,
    pub route: String,
    /// The id of the job's reservation, if its grant has a budget.
    pub hold: Option<String>,
    /// When the job was started, and when it is charged its reservation if its cost is still
    /// unknown. Both are on the steady clock, which ignores brief jumps.
    pub started_at: Millis,
    pub due_at: Millis,
    /// The model and the service tier that the request named.
    pub model: Option<String>,
    pub tier: Option<String>,
    /// The estimate of the request's input tokens.
    pub input: u64,
    /// The most that the job can cost. `spend` is `None` if the model has no price.
    pub units: u64,
    pub spend: Option<Money>,
}

impl Job {
    pub fn hold(&self) -> Option<Hold> {
        Some(Hold { grant: self.grant.clone(), id: self.hold.clone()? })
    }

    pub(super) fn held_until(&self) -> Millis {
        self.due_at + HOLD_MARGIN
    }
}
