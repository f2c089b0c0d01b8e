//! Quotas: what a request is charged, the counters that it is charged to, and what the client is told.

mod charge;
mod counter;
mod descriptor;
mod journal;
mod local;
mod remote;
mod result;
mod script;

use std::time::Duration;

use tokio_util::sync::CancellationToken;

pub use self::charge::{Charge, Payer};
pub use self::descriptor::Descriptor;
use self::journal::Journal;
use self::local::LocalCounters;
use self::remote::RemoteCounters;
use self::result::Readings;
pub use self::result::{QuotaResult, WindowState};
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;
use crate::redis::Redis;
use crate::store::{Store, StoreError};
use crate::telemetry::METRICS;

/// With the time that a save takes, well inside the five seconds that a crash may lose.
const SAVE_EVERY: Duration = Duration::from_secs(2);
const SAVES_PER_SWEEP: u32 = 30;

pub struct Limiter {
    /// With Redis, these count only while it is away.
    local: LocalCounters,
    remote: Option<RemoteCounters>,
    journal: Option<Journal>,
}

impl Limiter {
    pub async fn new(redis: Option<Redis>, saved_in: Option<Store>) -> Result<Self, StoreError> {
        let local = LocalCounters::default();
        let journal = match saved_in {
            Some(store) => Some(Journal::restore(store, &local, Timestamp::now()).await?),
            None => None,
        };
        Ok(Self {
            local,
            remote: redis.map(RemoteCounters::new),
            journal,
        })
    }

    /// Uses the charge's cost in every one of its windows, or in none. While Redis is away, a `fails_closed` charge fails and
    /// any other falls back on this replica's own counters.
    pub async fn spend(
        &self,
        charge: &Charge,
        fails_closed: bool,
        now: Timestamp,
    ) -> Result<QuotaResult, Problem> {
        Ok(QuotaResult::new(
            charge,
            &self.readings(charge, fails_closed, now).await?,
        ))
    }

    async fn readings(
        &self,
        charge: &Charge,
        fails_closed: bool,
        now: Timestamp,
    ) -> Result<Readings, Problem> {
        if let Some(remote) = self.remote.as_ref().filter(|_| !charge.rules.is_empty()) {
            match remote.spend(charge).await {
                Some(readings) => return Ok(readings),
                None if fails_closed => {
                    METRICS.refused_without_redis.inc();
                    return Err(Code::Unavailable
                        .because("The quota cannot be checked. Try again shortly."));
                }
                None => METRICS.counted_locally.inc(),
            }
        }
        Ok(self.local.spend(charge, now))
    }

    /// The state of each window. It uses nothing.
    pub async fn window_states(
        &self,
        charge: &Charge,
        now: Timestamp,
    ) -> Result<Vec<WindowState>, Problem> {
        Ok(self
            .spend(
                &Charge {
                    cost: 0,
                    ..charge.clone()
                },
                true,
                now,
            )
            .await?
            .windows
            .into_vec())
    }

    /// The refusal that the charge would get. It uses nothing.
    pub async fn would_refuse(
        &self,
        charge: &Charge,
        now: Timestamp,
    ) -> Result<Option<Problem>, Problem> {
        let mut readings = self
            .readings(
                &Charge {
                    cost: 0,
                    ..charge.clone()
                },
                false,
                now,
            )
            .await?;
        readings.admitted = result::admits(charge, &readings.counters, readings.now);
        Ok(QuotaResult::new(charge, &readings)
            .problem()
            .filter(|_| !readings.admitted))
    }

    /// Does the counters' background work until `stop`.
    pub async fn maintain(&self, stop: CancellationToken) {
        let sending = async {
            if let Some(remote) = &self.remote {
                stop.run_until_cancelled(remote.run()).await;
            }
        };
        tokio::join!(sending, self.keep_saved(&stop));
    }

    /// Saves the counters and drops those that have expired, until `stop`, and then saves them once more.
    async fn keep_saved(&self, stop: &CancellationToken) {
        for round in (0..SAVES_PER_SWEEP).cycle() {
            let stopping = stop
                .run_until_cancelled(tokio::time::sleep(SAVE_EVERY))
                .await
                .is_none();
            if round == SAVES_PER_SWEEP - 1 {
                self.local.sweep(Timestamp::now());
            }
            match &self.journal {
                Some(journal) => {
                    if let Err(error) = journal.save(&self.local, stopping).await {
                        tracing::error!(%error, "the quota counters could not be saved");
                    }
                }
                None => drop(self.local.take_changed(false)),
            }
            if stopping {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests;
