//! Spends charges on Redis or on this process's counters, and does their background work.

use std::time::Duration;

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::charge::Charge;
use super::journal::Journal;
use super::local::{LocalCounters, WindowsToSave};
use super::reading::{self, Readings};
use super::redis::RedisCounters;
use super::result::{QuotaResult, WindowState};
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;
use crate::redis::Redis;
use crate::store::{Store, StoreError};
use crate::telemetry::METRICS;

/// With the time that a save takes, well inside the five seconds that a crash may lose.
const SAVE_INTERVAL: Duration = Duration::from_secs(2);
const SAVES_PER_SWEEP: u32 = 30;

pub struct Limiter {
    /// With Redis, these count only while it is down.
    local: LocalCounters,
    redis: Option<RedisCounters>,
    journal: Option<Journal>,
}

impl Limiter {
    /// The local counters are restored from `journal_store`, and saved there.
    pub async fn new(
        redis: Option<Redis>,
        journal_store: Option<Store>,
    ) -> Result<Self, StoreError> {
        let local = LocalCounters::default();
        let journal = match journal_store {
            Some(store) => Some(Journal::restore(store, &local, Timestamp::now()).await?),
            None => None,
        };
        Ok(Self {
            local,
            redis: redis.map(RedisCounters::new),
            journal,
        })
    }

    /// Spends the charge's cost in every one of its windows, or in none. Being over the limit is no
    /// error.
    ///
    /// While Redis is down, a charge that `fails_closed` is an error, and any other falls back on
    /// this replica's own counters. `now` is used only by those: Redis has its own clock.
    pub async fn spend(
        &self,
        charge: &Charge,
        fails_closed: bool,
        now: Timestamp,
    ) -> Result<QuotaResult, Problem> {
        let readings = self.spend_on_counters(charge, fails_closed, now).await?;
        Ok(QuotaResult::new(charge, &readings))
    }

    async fn spend_on_counters(
        &self,
        charge: &Charge,
        fails_closed: bool,
        now: Timestamp,
    ) -> Result<Readings, Problem> {
        if let Some(redis) = &self.redis
            && !charge.rules.is_empty()
        {
            if let Some(readings) = redis.spend(charge).await {
                return Ok(readings);
            }
            if fails_closed {
                METRICS.refused_without_redis.inc();
                return Err(
                    Code::Unavailable.because("The quota cannot be checked. Try again shortly.")
                );
            }
            METRICS.counted_locally.inc();
        }
        Ok(self.local.spend(charge, now))
    }

    /// The state of each window. It spends nothing, and fails while Redis is down.
    pub async fn window_states(
        &self,
        charge: &Charge,
        now: Timestamp,
    ) -> Result<Vec<WindowState>, Problem> {
        let fails_closed = true;
        let result = self.spend(&charge.at_no_cost(), fails_closed, now).await?;
        Ok(result.windows.into_vec())
    }

    /// The refusal that the charge would get. It spends nothing.
    pub async fn would_refuse(
        &self,
        charge: &Charge,
        now: Timestamp,
    ) -> Result<Option<Problem>, Problem> {
        let fails_closed = false;
        let mut readings = self
            .spend_on_counters(&charge.at_no_cost(), fails_closed, now)
            .await?;
        if reading::admits(charge, &readings.counters, readings.now) {
            return Ok(None);
        }
        readings.admitted = false;
        Ok(QuotaResult::new(charge, &readings).problem())
    }

    /// Does the counters' background work until `stop`. That includes sending the queued charges to
    /// Redis, so with Redis, `spend` returns only while this runs.
    pub async fn maintain(&self, stop: CancellationToken) {
        let sending = async {
            if let Some(redis) = &self.redis {
                stop.run_until_cancelled(redis.send_batches()).await;
            }
        };
        tokio::join!(sending, self.save_periodically(&stop));
    }

    /// Saves the counters and drops those that have expired, until `stop`, and then saves them once
    /// more.
    async fn save_periodically(&self, stop: &CancellationToken) {
        let mut saves: u32 = 0;
        while stop
            .run_until_cancelled(sleep(SAVE_INTERVAL))
            .await
            .is_some()
        {
            saves = saves.wrapping_add(1);
            if saves.is_multiple_of(SAVES_PER_SWEEP) {
                self.local.sweep(Timestamp::now());
            }
            self.save(WindowsToSave::LongWindows).await;
        }
        self.save(WindowsToSave::AllWindows).await;
    }

    async fn save(&self, windows: WindowsToSave) {
        let Some(journal) = &self.journal else {
            // The lists of changed counters would otherwise grow without end.
            self.local.take_changed(WindowsToSave::LongWindows);
            return;
        };
        if let Err(error) = journal.save(&self.local, windows).await {
            tracing::error!(%error, "the quota counters could not be saved");
        }
    }
}
