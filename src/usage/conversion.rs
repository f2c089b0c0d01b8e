//! Moves the daily rollups of release 0.1.0 into the totals. Reports read both, so it can run
//! beside them, and stop at any point.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::fold::report_failure;
use super::ingest::UsageStore;
use crate::model::names::WorkspaceId;
use crate::store::Result;

const RETRY_INTERVAL: Duration = Duration::from_secs(5);
/// A replica of 0.1.0 that was cut off may come back and store its spool.
const RECHECK_INTERVAL: Duration = Duration::from_secs(600);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

pub enum Conversion {
    Done {
        days: u64,
    },
    /// A replica of 0.1.0 is running, and its reports would be empty.
    PutOff,
}

impl UsageStore {
    /// Runs for as long as it is polled.
    pub(super) async fn keep_converting(&self) {
        loop {
            let pause = match self.convert_old_days(true).await {
                Ok(Conversion::Done { .. }) => RECHECK_INTERVAL,
                Ok(Conversion::PutOff) => RETRY_INTERVAL,
                Err(error) => {
                    report_failure(&error, "usage could not be converted");
                    RETRY_INTERVAL
                }
            };
            sleep(pause).await;
        }
    }

    /// Logs its progress. With `is_paced` it rests for as long as it works.
    pub async fn convert_old_days(&self, is_paced: bool) -> Result<Conversion> {
        let mut tx = self.store.write().await?;
        if tx.has_reader_of_old_days().await? {
            return Ok(Conversion::PutOff);
        }
        let total = tx.count_old_days().await?;
        tx.commit().await?;
        if total == 0 {
            return Ok(Conversion::Done { days: 0 });
        }
        tracing::info!(total, "converting the daily usage of an earlier release");
        let mut converted = 0;
        let mut after = None;
        let mut logged_at = Instant::now();
        loop {
            let began = Instant::now();
            let mut tx = self.store.write().await?;
            tx.join_ingest().await?;
            // An outage may have let its lease run out.
            if tx.has_reader_of_old_days().await? {
                return Ok(Conversion::PutOff);
            }
            let step = tx.convert_old_days(None, after.as_ref()).await?;
            tx.commit().await?;
            converted += step.converted;
            after = step.last;
            if after.is_none() {
                tracing::info!(converted, "the daily usage is converted");
                return Ok(Conversion::Done { days: converted });
            }
            if logged_at.elapsed() >= PROGRESS_INTERVAL {
                tracing::info!(converted, total, "converting the daily usage");
                logged_at = Instant::now();
            }
            if is_paced {
                sleep(began.elapsed()).await;
            }
        }
    }

    /// Whatever replicas are running.
    pub(super) async fn convert_workspace(&self, workspace: WorkspaceId) -> Result<()> {
        let mut after = None;
        loop {
            let mut tx = self.store.write().await?;
            tx.exclude_ingest().await?;
            let step = tx.convert_old_days(Some(workspace), after.as_ref()).await?;
            tx.commit().await?;
            after = step.last;
            if after.is_none() {
                return Ok(());
            }
        }
    }
}
