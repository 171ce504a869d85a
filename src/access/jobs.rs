//! Stores background jobs, and charges them to their grants. `meter/job.rs` describes such jobs.

use super::Gate;
use crate::clock::{self, Now};
use crate::meter::Charge;
use crate::meter::budget::{Reservation, write_until_confirmed};
use crate::meter::job::{AcceptedJob, FinishedJob, overdue_charge};
use crate::store::{Job, Usage, Write};

/// The most overdue jobs that are read from the store at once.
const DUE_BATCH: usize = 200;

impl Gate {
    pub fn start_job(
        &self,
        accepted: AcceptedJob,
        reservation: Option<Reservation>,
        grant: &str,
        route: &str,
    ) {
        let hold = reservation.map(Reservation::hand_over);
        let job = accepted.into_job(grant, route, hold, Now::read().steady);
        write_until_confirmed(&self.store, Write::StartJob(job.into()), self.unsettled.clone());
    }

    /// Charges the job that a response shows as finished, if that job has not been charged yet. If
    /// the store cannot be read now, a later poll or the deadline charges the job.
    pub fn finish_job(&'static self, finished: Box<FinishedJob>, route: &str) {
        let (id, unsettled) = (finished.id(route), self.unsettled.clone());
        tokio::spawn(async move {
            if let Ok(Ok(Some(job))) = self.store.call(false, move |store| store.job(&id)).await {
                let charge = finished.charge(&job, Now::read().steady);
                write_until_confirmed(&self.store, self.end_job(job, charge), unsettled);
            }
        });
    }

    /// Charges each job that has passed its deadline. Every node does this, and the store lets only
    /// one of them charge a job.
    pub(super) async fn charge_overdue_jobs(&self) {
        let now = Now::read().steady;
        let read = || self.reports.call(false, move |store| store.due_jobs(now, DUE_BATCH));
        while let Ok(Ok(due)) = read().await
            && !due.is_empty()
        {
            for job in due {
                let charge = overdue_charge(&job);
                if self.store.write(self.end_job(job, charge)).await.is_err() {
                    return;
                }
            }
        }
    }

    fn end_job(&self, job: Job, charge: Charge) -> Write {
        let budget = self.mirror.grant(&job.grant).and_then(|grant| grant.budget.clone());
        let shares = budget.map(|budget| budget.shares(charge.amount())).unwrap_or_default();
        let rows = Usage::in_each_grain(clock::now(), &job.grant, &job.route, charge.tally());
        Write::EndJob(
            job.into(),
            shares,
            if self.ledger.is_some() { rows.into() } else { Vec::new() },
        )
    }
}
